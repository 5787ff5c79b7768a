"""Everything that `jaxcbm optimize` works out about a study, as numbers on the host."""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxcbm as cbm
from jaxcbm._adaptive import AdaptiveOptimum, best_adaptive
from jaxcbm._analysis.yardsticks import prepare_yardsticks
from jaxcbm._errors import InputError, LimitError
from jaxcbm._model.adaptive import AdaptivePolicy
from jaxcbm._model.evidence import WearModel
from jaxcbm._model.policy import has_repairs, strategy_of
from jaxcbm._model.study import Study
from jaxcbm._numerics.devices import in_float64
from jaxcbm._postoptimal.surface import by_age
from jaxcbm._postoptimal.uncertainty import rival_range
from jaxcbm._runtime.threads import threads

# Inspecting must save more than this share to be preferred. Less is within the optimiser's tolerance.
_TIE = {8: 1e-6, 4: 1e-4}


def costs_no_more(simpler: Any, rival: Any) -> bool:
    """Whether the simpler option's cost rate at least ties with a rival's, in the rival's NumPy precision."""
    return bool(simpler <= float(rival) * (1 + _TIE[np.asarray(rival).itemsize]))


class Option(NamedTuple):
    """One way to run the unit.

    Attributes:
        key: One of `wording.OPTIONS`.
        allowed: Whether it keeps within the limit on risk.
        optimum: The `Optimum` that a search for a fixed policy found, if that is what it is.
    """

    key: str
    cost_rate: float
    p_cm: float
    allowed: bool
    policy: Any = None
    optimum: Any = None


@dataclasses.dataclass(frozen=True)
class Answer:
    """Thresholds are wear, as in the study's problem.

    Attributes:
        periodic: The optimum among evenly spaced policies, with its strategies.
        best: The best inspection policy: `periodic`, or the optimum of the kind that `schedule` names.
        adaptive: The best adaptive policy, if one was asked for, and `table` its form for people. The rest
            is then as for a periodic search.
        in_use: The evaluation of the study's own policy.
        sensitivity: Of the recommended option's cost.
        uncertainty: Of the cost of `best`, for a fitted study; or else the reason why it cannot be given. Its
            range also covers the `rival_ranges`, one for each rival model, or else the reason why not.
    """

    study: Study
    method: str
    schedule: str
    periodic: Any
    best: Any
    yardsticks: Any
    in_use: Any
    sensitivity: dict[str, float] = dataclasses.field(default_factory=dict)
    uncertainty: Any = None
    rival_ranges: tuple[tuple[float, float] | str, ...] = ()
    adaptive: AdaptiveOptimum | None = None
    table: AdaptiveOptimum | None = None

    @property
    def strategy(self) -> str:
        return strategy_of(float(self.periodic.policy.m))

    @property
    def rivals(self) -> list[tuple[WearModel, tuple[float, float] | str]]:
        """Each rival model, with the cost's range under it or the reason why there is none."""
        models = [rival.model for rival in self.study.evidence.rivals] if self.study.evidence else []
        return list(zip(models, self.rival_ranges, strict=False))

    @property
    def repairing_pays(self) -> bool:
        """Whether the recommendation makes repairs, and beats every inspection policy that makes none."""
        winner, unrepaired = self.recommended, self.options.get("unrepaired")
        if winner.policy is None or unrepaired is None:
            return False
        return winner.cost_rate < unrepaired.cost_rate or not unrepaired.allowed

    @cached_property
    def options(self) -> dict[str, Option]:
        limit, sticks = self.study.search.max_failure_probability or 1.0, self.yardsticks
        optima = dict(self.periodic.strategies)
        if self.schedule != "periodic":
            optima[self.schedule] = self.best
        if has_repairs(self.periodic.policy):
            optima["unrepaired"] = self.periodic.unrepaired
        rows = [(key, best.cost_rate, best.evaluation.p_cm, best.policy) for key, best in optima.items()]
        best = self.adaptive
        if best and isinstance(best.policy, AdaptivePolicy) and best.policy.decide().kind >= 0:
            rows.append(("adaptive", best.cost_rate, best.p_cm, best.policy))
        rows.append(("age", sticks.age_cost_rate, sticks.age_p_cm, None))
        rows.append(("run_to_failure", sticks.run_to_failure, 1.0, None))
        if self.in_use is not None:
            rows.append(("in_use", self.in_use.cost_rate, self.in_use.p_cm, self.study.policy_in_use))
        return {
            key: Option(
                key, float(rate), float(p_cm), bool(p_cm <= limit * (1 + 1e-3)), policy, optima.get(key)
            )
            for key, rate, p_cm, policy in rows
            if math.isfinite(rate)
        }

    @property
    def allowed_rates(self) -> dict[str, float]:
        """The cost rate of each option within the limit on risk."""
        return {key: option.cost_rate for key, option in self.options.items() if option.allowed}

    @property
    def adapts(self) -> bool:
        """Whether the recommendation is an adaptive policy."""
        return self.recommended.key == "adaptive"

    @cached_property
    def recommended(self) -> Option:
        """The cheapest option within the limit on risk. A tie goes to the simpler one."""
        options = self.options
        inspecting = self.strategy if self.schedule == "periodic" else self.schedule
        rivals = [options[key] for key in ("run_to_failure", "age", inspecting, "adaptive") if key in options]
        rivals = [option for option in rivals if option.allowed] or [options[inspecting]]
        least = self.best.cost_rate.dtype.type(min(option.cost_rate for option in rivals))
        return next(option for option in rivals if costs_no_more(option.cost_rate, least))


def recommendation(
    study: Study,
    method: str = "exact",
    announce: Callable[[str], None] = lambda task: None,
    on_optimum: Callable[[], None] = lambda: None,
) -> Answer:
    """Optimise the study within its `search`.

    `announce` hears of each task as it starts, and `on_optimum` is called once the search has succeeded.
    """
    problem, arguments, schedule = study.problem, study.search_arguments(), _schedule(study, method)
    limit = study.search.max_failure_probability
    in_use = None if study.policy is None else cbm.evaluate(problem, study.policy_in_use, method=method)
    announce("Searching for the best policy")
    prepare_yardsticks(problem, limit)
    search, adaptive = partial(cbm.optimize, problem, method=method, **arguments), None
    if schedule == "adaptive":
        with threads(1) as beside:
            searching, schedule = beside.submit(search), "periodic"
            adaptive = _adaptive(study, searching.result, announce)
            best = periodic = searching.result()
    else:
        best = periodic = search()
    on_optimum()
    if schedule != "periodic":
        announce(f"Refining a {schedule} schedule")
        best = cbm.optimize_schedule(problem, kind=schedule, periodic=periodic, **arguments)
    announce("Comparing with no inspection")
    yardsticks = cbm.yardsticks(problem, max_failure_probability=limit)
    found = Answer(study, method, schedule, *jax.device_get((periodic, best, yardsticks, in_use)))
    return dataclasses.replace(found, adaptive=adaptive)


def _adaptive(study: Study, periodic: Callable[[], Any], announce: Callable[[str], None]) -> AdaptiveOptimum:
    search = study.search
    problem = study.problem.replace(repair=None) if search.repairs == [0] else study.problem
    with in_float64():
        problem = jax.tree.map(np.float64, problem)
        return best_adaptive(problem, search.strategy, search.max_failure_probability, periodic, announce)


def answer(
    study: Study,
    method: str = "exact",
    announce: Callable[[str], None] = lambda task: None,
    on_optimum: Callable[[], None] = lambda: None,
) -> Answer:
    """The `recommendation`, with what its cost depends on, and how sure that cost is."""
    found = recommendation(study, method, announce, on_optimum)
    announce("Finding what matters")
    if found.adaptive is not None and found.adapts:
        with threads(1) as beside:
            table = beside.submit(found.adaptive.rounded, float(study.start), study.direction)
            found = _explained(found, announce)
            announce("Putting the policy in round numbers")
            return dataclasses.replace(found, table=table.result())
    return _explained(found, announce)


def _explained(found: Answer, announce: Callable[[str], None]) -> Answer:
    problem, limit, method = found.study.problem, found.study.search.max_failure_probability, found.method
    subject = (
        by_age(problem, found.yardsticks.age) if found.recommended.key == "age" else (problem, found.best)
    )
    sensitivity = jax.device_get(cbm.sensitivity(*subject, method=method, max_failure_probability=limit))
    announce("Carrying the fit's uncertainty to the cost")
    return _with_uncertainty(dataclasses.replace(found, sensitivity=sensitivity))


def _with_uncertainty(found: Answer) -> Answer:
    study, policy, method = found.study, found.best.policy, found.method
    if study.fit is None:
        return found
    try:
        own = cbm.uncertainty(
            study.problem,
            policy,
            *study.fit,
            optimum=found.periodic,
            method=method,
            **study.search_arguments(),
        )
    except LimitError as error:
        return dataclasses.replace(found, uncertainty=str(error))
    ranges: list[tuple[float, float] | str] = []
    for rival in study.evidence.rivals if study.evidence else ():
        try:
            ranges.append(ends := rival_range(study.problem, policy, rival, method))
            own = dataclasses.replace(own, low=min(own.low, ends[0]), high=max(own.high, ends[1]))
        except (LimitError, InputError) as error:  # the pairwise method does not take every model
            ranges.append(str(error))
    return dataclasses.replace(found, uncertainty=own, rival_ranges=tuple(ranges))


def _schedule(study: Study, method: str) -> str:
    """The kind of schedule to look for. Gauges call for stages, where the rest of the search permits."""
    search = study.search
    obstacles: list[str] = [name for name in ("tau", "d_pm", "m") if name in search.given()]
    obstacles += [] if method == "exact" else [f"the {method} method"]
    if search.schedule == "adaptive":
        obstacles += [] if search.repairs in (None, [0]) else ["a number of repairs"]
    elif study.problem.repair is not None:
        obstacles.append("a repair")
    if search.schedule is None:
        return "staged" if study.problem.gauges and not obstacles else "periodic"
    if search.schedule == "staged" and not study.problem.gauges:
        raise InputError("a staged schedule needs a further kind of inspection; add [[gauges]] or --gauge")
    if search.schedule != "periodic" and obstacles:
        article = "an" if search.schedule == "adaptive" else "a"
        raise InputError(
            f"{article} {search.schedule} schedule cannot go with {obstacles[0]}; leave out one of the two"
        )
    return search.schedule
