"""What the optimisers return."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import jax

from jaxcbm._model.display import Displayed
from jaxcbm._model.exporting import exportable

if TYPE_CHECKING:
    from jaxtyping import Array

    from jaxcbm._analysis.evaluate import Evaluation
    from jaxcbm._model.policy import AnyPolicy


@exportable
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Optimum(Displayed):
    """The best policy found. If its cost rate cannot be vouched for, that and the policy are NaN.

    Attributes:
        policy: The policy.
        cost_rate: Its cost for each unit of time.
        converged: Whether the refinement ended at a minimum, within any limit on risk.
        evaluation: What `evaluate` says of the policy.
        tau_bound: -1 if tau is the least that was allowed, 1 if it is the greatest, and otherwise 0. Unless
            the user set it, the greatest means never inspecting.
        d_pm_bound: The same for the threshold. Unless the user set it, the least means replacing whatever the
            reading.
        strategies: The optimum of each strategy that was searched, by name.
        repairs_bound: 1 if the number of repairs is the greatest that was allowed, and finite, and otherwise
            0. None if the problem has no repair.
        unrepaired: If the problem has a repair, the optimum among the policies that make none.

    Example:
        >>> best = cbm.optimize(cbm.example("blade").problem)
        >>> {name: round(float(each.cost_rate)) for name, each in best.strategies.items()}
        {'S0': 6986, 'SA': 6926, 'SB': 6886}
    """

    policy: AnyPolicy
    cost_rate: Array
    converged: Array
    evaluation: Evaluation
    tau_bound: Array
    d_pm_bound: Array
    strategies: dict[str, Optimum] = dataclasses.field(default_factory=dict)
    repairs_bound: Any = None
    unrepaired: Optimum | None = None
