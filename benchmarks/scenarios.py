"""The scenarios of the sweeps' benchmark, and how closely a sweep on tables agrees with the engine.

`python -m benchmarks.scenarios` prints that agreement for seeded problems of the whole range.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from scipy.stats import qmc

import jaxcbm as cbm

_BLADE = cbm.example("blade").problem
_MOMENTS = (*_BLADE.process.moments(), 1.0)
# Each is a problem, and keywords of its search.
VARIANTS: dict[str, tuple[cbm.Problem, dict[str, Any]]] = {
    "gamma wear": (_BLADE, {}),
    "inverse Gaussian wear": (_BLADE.replace(process=cbm.InverseGaussianProcess.from_moments(*_MOMENTS)), {}),
    "Wiener wear": (_BLADE.replace(process=cbm.WienerProcess.from_moments(*_MOMENTS)), {}),
    "a spread of 0.3": (_BLADE.replace(spread=0.3), {}),
    "a limit on risk of 2 %": (_BLADE, {"max_failure_probability": 0.02}),
}


def _standard(steadiness: float, sigma: float, exponent: float = 1.0, **more: Any) -> cbm.Problem:
    wear = cbm.GammaProcess(steadiness, steadiness, exponent)
    return cbm.Problem(wear, 1, cbm.GaussianNoise(sigma), cbm.Costs(0.01, 0.025, 1, 4)).replace(more)


CASES = VARIANTS | {
    "the example": (cbm.example("example").problem, {}),
    "the laser": (cbm.example("laser").problem, {}),
    "the laser, with a limit on risk": (cbm.example("laser").problem, {"max_failure_probability": 1e-4}),
    "erratic wear": (_standard(3, 0.15), {}),
    "very steady wear": (_standard(1500, 0.02), {}),
    "wear that slows down": (_standard(60, 0.05, 0.7), {}),
    "wear that speeds up": (_standard(30, 0.1, 2.5), {}),
    "interest and hidden failures": (_standard(23, 0.08, interest=0.3, **{"costs.downtime": 20}), {}),
    "a biased gauge, confirmed": (_standard(23, 0.08, **{"noise.bias": 0.04}), {"confirm": True}),
    "an exponential clock": (_standard(23, 0.08, clock=cbm.ExponentialClock(1)), {}),
    "bounds": (_BLADE, {"tau": (5.5, 12), "d_pm": (12, 15.5), "m": [2, 4, 8]}),
}


def points(problem: cbm.Problem, kind: str, count: int, factor: float = 2) -> dict[str, np.ndarray]:
    """Sobol points over the "prices", or over "all" the numbers but the exponent. Each spans this factor."""
    kept = ("costs.",) if kind == "prices" else ("costs.", "process.", "noise.", "d_cm")
    numbers = {
        name: x for name, x, _ in problem.numbers() if name.startswith(kept) and "exponent" not in name
    }
    shares = qmc.Sobol(len(numbers), seed=0).random_base2((count - 1).bit_length())[:count]
    return {
        name: x * factor ** (share - 0.5) for (name, x), share in zip(numbers.items(), shares.T, strict=True)
    }


class Agreement(NamedTuple):
    """Relative differences, by (scenario, strategy).

    Attributes:
        loss: How much more the sweep's policy costs than that of `optimize`, both by the engine.
        error: How far the sweep's cost is from the engine's for the same policy.
        estimate: The sum of the two costs' own estimates of their errors.
        p_cm: The chance that a unit fails under the sweep's policy, by the engine.
    """

    loss: np.ndarray
    error: np.ndarray
    estimate: np.ndarray
    p_cm: np.ndarray


def agreement(problem: cbm.Problem, options: dict[str, Any], data: xr.Dataset, scenarios: Any) -> Agreement:
    """That of some scenarios of a paired sweep."""
    rows = []
    for index in scenarios:
        point = data.isel(scenario=index)
        own = problem.replace(
            {name: float(point[name]) for name, _, _ in problem.numbers() if name in point.coords}
        )
        for name, best in cbm.optimize(own, **options).strategies.items():
            found = point.sel(strategy=name)
            d_pm = -1e3 * own.d_cm if found["always_replace"] else float(found["d_pm"])
            policy = cbm.Policy(float(found["tau"]), d_pm, float(found["m"]), confirm=best.policy.confirm)
            exact = jax.device_get(cbm.evaluate(own, policy))
            loss, error = exact.cost_rate / best.cost_rate - 1, abs(found["cost_rate"] / exact.cost_rate - 1)
            rows.append([loss, error, found["error"] + exact.error, exact.p_cm])
    return Agreement(*np.array(rows, float).T.reshape(4, len(scenarios), -1))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("| problem | greatest loss | greatest gain | greatest error |\n| --- | --- | --- | --- |")
    for name, (problem, options) in CASES.items():
        data = cbm.sweep(problem, points(problem, "prices", 512, 6), paired=True, progress=False, **options)
        found = agreement(problem, options, data, range(24))
        print(
            f"| {name} | {found.loss.max():.0e} | {-found.loss.min():.0e} | {found.error.max():.0e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
