"""What a policy costs as it is really run, by the simulator."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

from jaxcbm._analysis.simulate import simulate
from jaxcbm._errors import LimitError
from jaxcbm._solvers.lanes import BATCH, LANES, LONGEST_ENDLESS_CYCLE

if TYPE_CHECKING:
    from jaxcbm._adaptive.planning import Scores
    from jaxcbm._model.adaptive import AdaptivePolicy
    from jaxcbm._model.policy import AnyPolicy
    from jaxcbm._model.problem import Problem

# The standard error of a simulated cost rate, as a share of it.
PRECISION = 2e-4
# About three minutes of one core. A simulation that this stops short reports its larger error.
_MOST_WAITS = 2e8
# Under a limit on risk, a simulation is long enough to see so many failures at the limit.
_FAILURES = 1000
# No simulation can show that a lower limit is kept.
LEAST_LIMIT = 1e-5
# The longest of a million cycles has about this many times their mean number of waits.
_LONGEST_OVER_MEAN = 14


class Trial(NamedTuple):
    """A policy with its figures. `cycles` is how many were simulated, and infinite if none had to be."""

    policy: AdaptivePolicy | AnyPolicy
    cost_rate: float
    standard_error: float
    p_cm: float
    scores: Scores | None = None
    cycles: float = math.inf

    def _margin(self, limit: float) -> float:
        """The standard error of the share that fail, if the true one is the limit."""
        return math.sqrt(limit * (1 - limit) / self.cycles)

    def keeps_within(self, limit: float | None) -> bool:
        return limit is None or self.p_cm <= limit - 2 * self._margin(limit)

    def is_near(self, limit: float) -> bool:
        """Whether too little of the limit is unused to be worth another plan."""
        return self.p_cm >= 0.97 * limit - 6 * self._margin(limit)

    def correction(self, limit: float) -> float:
        """The factor on the risk that would bring it just within the limit."""
        aim = max(0.99 * limit - 4 * self._margin(limit), 0.1 * limit)
        return min(aim / max(self.p_cm, 1 / self.cycles), 2)


def tried(
    problem: Problem,
    policy: AdaptivePolicy | AnyPolicy,
    limit: float | None = None,
    precision: float = PRECISION,
    waits: float = 0,
) -> Trial:
    """A short simulation tells how long the real one must be. `waits` is a cycle's mean number, if known."""
    if waits * _LONGEST_OVER_MEAN > LONGEST_ENDLESS_CYCLE:
        raise LimitError(f"a cycle holds {waits:,.0f} inspections on average, which is too many to simulate")
    cycles = BATCH if waits < 30 else 2 * LANES
    for key in range(4):
        found = simulate(problem, policy, key=key, cycles=cycles)
        excess = found.standard_error / (precision * found.cost_rate) if found.cost_rate else 0
        most = int(_MOST_WAITS / (1 + found.n_imperfect + found.n_perfect))
        least = 0 if limit is None else min(_FAILURES / limit, most / 10)
        if (excess <= 1 and cycles >= least) or cycles >= most:
            break
        cycles = min(math.ceil(max(1.05 * cycles * excess**2, least)), most)
    return Trial(policy, float(found.cost_rate), float(found.standard_error), found.p_cm, None, found.cycles)
