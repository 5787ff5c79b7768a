"""The blade's S0 beside RePyability's simulation of it. The peer is used if it is installed."""

import time
from collections.abc import Iterator

import jaxcbm as cbm
from benchmarks.timing import Row, seconds

_MONTHS, _HISTORIES = 40_000.0, 40


def measure() -> Iterator[Row]:
    work = "the blade's best S0 against RePyability"
    try:
        import repyability
        from surpyval.degradation.process_models import GammaProcessModel
    except ImportError:
        yield work, "skipped: it is not installed"
        return
    problem, policy = cbm.example("blade").problem, cbm.Policy(5.9242, 15.8276, 0)
    costs = problem.costs
    blade = {
        "reliability": GammaProcessModel(problem.process.shape, problem.process.rate, problem.d_cm),
        "repairability": "instant",
        "repair_cost": costs.corrective,
        "preventive": {
            "policy": "condition",
            "interval": policy.tau,
            "level": policy.d_pm,
            "cost": costs.preventive,
            "inspection_cost": costs.perfect,
        },
    }
    system = repyability.RepairableRBD([("in", "blade"), ("blade", "out")], {"blade": blade})
    system.cost(t_simulation=100.0, mc_samples=2, seed=0)
    start = time.perf_counter()
    run = system.cost(t_simulation=_MONTHS, mc_samples=_HISTORIES, seed=1)
    # Its time is scaled to a standard error of 0.1 %, as the baseline's is.
    theirs = (time.perf_counter() - start) * (run.mean_se / run.mean / 1e-3) ** 2
    ours = seconds(lambda: cbm.cost_rate(problem, policy))
    exact = float(cbm.cost_rate(problem, policy))
    values = f"{exact:.1f} against {run.cost_rate:.0f} ± {run.mean_se / _MONTHS:.0f}"
    yield (
        f"{work} {repyability.__version__} at 0.1 %",
        f"{theirs / ours:,.0f} times as fast; cost rate {values}",
    )
