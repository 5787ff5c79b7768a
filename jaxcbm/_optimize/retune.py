"""The optimum of a problem that differs a little from one already solved, by a few dozen evaluations.

A whole search takes thousands. This one follows the optimum that it is given, and looks for no other basin.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcbm._model.policy import Policy

# The cost rate and the chance of failure of a policy.
Judge = Callable[[Policy], tuple[float, float]]

# The first steps in log tau and in d_pm / d_cm, over which the cost is still close to quadratic.
_STEPS = np.array([0.008, 0.006])
_STENCIL = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, -1)])
_REACH = 3
_MESH = np.mgrid[-_REACH:_REACH:121j, -_REACH:_REACH:121j].reshape(2, -1).T
_LAST_GAIN, _MOST_ROUNDS = 5e-5, 12


def retuned_cost(judge: Judge, policy: Policy, d_cm: float, search: dict[str, Any]) -> float:
    """The least cost rate near `policy`, with its m or the next ones, within the keywords of `optimize`."""
    cost, policy = _descend(judge, policy, d_cm, search)
    allowed = search.get("m")
    for m in (policy.m - 1, policy.m + 1) if 0 < policy.m < math.inf else ():
        is_range = isinstance(allowed, tuple) and len(allowed) == 2
        if m > 0 and (
            allowed is None or (allowed[0] <= m <= allowed[1] if is_range else m in np.ravel(allowed))
        ):
            # The neighbour's basin keeps the age at the first perfect inspection.
            neighbour = policy.replace(m=m, tau=policy.tau * (policy.m + 1) / (m + 1))
            cost = min(cost, _descend(judge, neighbour, d_cm, search)[0])
    return cost


def _descend(judge: Judge, policy: Policy, d_cm: float, search: dict[str, Any]) -> tuple[float, Policy]:
    """Fit quadratics to the log cost and the log risk, and move to their best allowed point, a few times."""
    taus, thresholds, limit = (search.get(name) for name in ("tau", "d_pm", "max_failure_probability"))
    low, high = (
        np.array(
            [
                far if taus is None else np.log(end(taus)),
                far if thresholds is None else end(thresholds) / d_cm,
            ]
        )
        for end, far in ((np.min, -np.inf), (np.max, np.inf))
    )

    def at(point: np.ndarray) -> Policy:
        return policy.replace(tau=math.exp(point[0]), d_pm=point[1] * d_cm)

    point, steps, best = (
        np.clip([math.log(policy.tau), policy.d_pm / d_cm], low, high),
        _STEPS,
        (math.inf, policy),
    )
    for _ in range(_MOST_ROUNDS):
        seen = np.log(np.maximum([judge(at(point + steps * offset)) for offset in _STENCIL], 1e-300))
        moves = (np.clip(point + steps * _MESH, low, high) - point) / steps
        cost, risk = (_quadratic(moves) @ np.linalg.solve(_quadratic(_STENCIL), seen)).T
        excess = np.zeros_like(risk) if limit is None else np.maximum(risk - math.log(limit), 0)
        # The last term keeps the point still on a plateau.
        chosen = np.argmin(cost + 10 * excess + 1e-7 * (moves**2).sum(axis=1))
        if limit is None or seen[0, 1] <= math.log(limit):
            best = min(best, (math.exp(seen[0, 0]), at(point)), key=lambda pair: pair[0])
        point, is_near = point + steps * moves[chosen], np.abs(moves[chosen]).max() <= 1
        if excess[chosen] == 0 and abs(seen[0, 0] - cost[chosen]) < _LAST_GAIN:
            return min(best[0], math.exp(cost[chosen])), at(point)
        steps = steps / 2 if is_near else steps
    return best


def _quadratic(points: np.ndarray) -> np.ndarray:
    x, y = points.T
    return np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], axis=1)
