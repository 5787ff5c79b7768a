"""Checks of the arguments that several questions share."""

from typing import Any

import jax
import numpy as np

from jaxcbm._errors import InputError, LimitError
from jaxcbm._model.adaptive import AdaptivePolicy
from jaxcbm._model.policy import AnyPolicy, Policy, Schedule, has_repairs, require_repair, require_single
from jaxcbm._model.problem import Problem
from jaxcbm._model.record import Constraint, Real, Record, known, require
from jaxcbm._numerics.special import is_double
from jaxcbm._solvers.methods import method_named
from jaxcbm._state.resolution import Resolution

PROBABILITY = Constraint("a probability above 0, and at most 1", lambda x: (x > 0) & (x <= 1))


def _check_record(record: Record, batch: bool) -> None:
    record.check()
    if not batch:
        require_single(record, ": for many values, use jax.vmap, grid or sweep")


def check_problem(
    problem: Any, method: str = "exact", resolution: Any = None, *, batch: bool = False
) -> None:
    """Raise InputError unless these are a problem (or a `batch`), a method's name, and any resolution."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, not {type(problem).__name__}")
    _check_record(problem, batch)
    method_named(method)
    if resolution is not None and not isinstance(resolution, Resolution):
        raise InputError(f"resolution must be a Resolution from choose_resolution, not {resolution!r}")


def check_policy(policy: Any, problem: Problem) -> None:
    """Raise InputError unless this is one policy that the problem has the gauges and the repair for."""
    if isinstance(policy, AdaptivePolicy):
        raise InputError("the exact method does not take an adaptive policy; simulate does")
    if not isinstance(policy, Policy | Schedule):
        raise InputError(f"policy must be a Policy or a Schedule, not {type(policy).__name__}")
    _check_record(policy, False)
    require_repair(problem, policy)
    if policy.stages is not None and len(policy.stages) != len(problem.gauges):
        raise InputError(
            f"stages must hold one count for each of the problem's {len(problem.gauges)} gauges,"
            f" not {len(policy.stages)}"
        )


def without_idle_repair(problem: Problem, policy: AnyPolicy) -> tuple[Problem, AnyPolicy]:
    """The pair with no trace of a repair if the policy makes none, so that it runs as a plain one does."""
    if not has_repairs(policy):
        problem = problem if problem.repair is None else problem.replace(repair=None)
        return problem, policy if policy.repairs is None else policy.replace(repairs=None)
    return problem, policy


def checked_repairs(problem: Problem, repairs: Any) -> tuple[Problem, Real | None]:
    """The like of `without_idle_repair` for one number of repairs, which is checked."""
    check_policy(like := Policy(1, 1, 1, repairs=repairs), problem)
    problem, policy = without_idle_repair(problem, like)
    return problem, as_floats(policy.repairs)


def check_limit(limit: Real | None) -> None:
    """Raise unless this is None, or one limit on risk that the precision can resolve."""
    if limit is None:
        return
    require("max_failure_probability", limit, PROBABILITY)
    if np.ndim(limit):
        raise InputError("max_failure_probability must be one number: for many, use risk_curve")
    least, precision = (1e-8, "float64") if is_double() else (1e-3, "float32")
    if (seen := known(limit)) is not None and seen < least:
        raise LimitError(f"max_failure_probability is {seen:g}, and the least in {precision} is {least:g}")


def as_floats(tree: Any) -> Any:
    """The same pytree with leaves of one type, so that how a number was written causes no new compilation."""
    kind = jax.dtypes.canonicalize_dtype(np.float64)
    return jax.tree.map(lambda x: x.astype(kind) if isinstance(x, jax.Array) else np.asarray(x, kind), tree)
