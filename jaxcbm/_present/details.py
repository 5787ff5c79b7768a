"""The further numbers behind an answer. Each is worked out when it is first asked for."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Future
from functools import cached_property
from typing import Any

import jax

import jaxcbm as cbm
from jaxcbm._model.endings import Endings
from jaxcbm._model.study import Study
from jaxcbm._postoptimal.surface import RoundPolicy, Surface, rounded_age, surface
from jaxcbm._present.answer import Answer


def risk_curve_of(study: Study, method: str) -> Any:
    """The best evenly spaced policy with no repair for each limit on risk, within the study's search."""
    search = study.search_arguments()
    for name in "max_failure_probability", "repairs":
        search.pop(name, None)
    curve = cbm.risk_curve(study.problem.replace(repair=None), best_only=True, method=method, **search)
    return jax.device_get(curve)


@dataclasses.dataclass
class Details:
    """`curve_under_way` is the `risk_curve_of` the study, if another thread has begun it."""

    answer: Answer
    announce: Callable[[str], None] = lambda task: None
    curve_under_way: Future[Any] | None = None

    @cached_property
    def surface(self) -> Surface:
        self.announce("Mapping the cost around the optimum")
        return surface(self.answer.study, self.answer.periodic.policy, self.answer.method)

    @cached_property
    def rounded(self) -> RoundPolicy | None:
        """For replacement by age, its `tau` is the age."""
        if (key := self.answer.recommended.key) == "age":
            return rounded_age(self.answer.study, self.answer.yardsticks.age)
        return None if key == "run_to_failure" else self.surface.rounded

    @cached_property
    def endings(self) -> Endings:
        self.announce("Finding how cycles end")
        answer = self.answer
        return jax.device_get(cbm.endings(answer.study.problem, answer.best.policy, method=answer.method))

    @cached_property
    def risk_curve(self) -> Any:
        self.announce("Tracing cost against risk")
        if self.curve_under_way:
            return self.curve_under_way.result()
        return risk_curve_of(self.answer.study, self.answer.method)
