"""Which of the blade's numbers decide its least cost? Sobol's indices, from sweeps of listed points.

It needs SciPy, which the `dev` extra has.
"""

import jax
import numpy as np
from scipy import stats

import jaxcbm as cbm

jax.config.update("jax_enable_x64", True)
BLADE = cbm.example("blade")
NAMES = "process.shape", "costs.imperfect", "costs.perfect", "costs.preventive", "costs.corrective"


def least_cost(points: np.ndarray) -> np.ndarray:
    optima = cbm.sweep(BLADE, dict(zip(NAMES, points, strict=True)), paired=True)
    return optima["cost_rate"].min("strategy", skipna=False).values


def main(samples: int = 1024) -> dict[str, float]:
    """The total index of each number, if each is uncertain by a quarter either way."""
    laws = [stats.uniform(0.75 * BLADE.values()[name], 0.5 * BLADE.values()[name]) for name in NAMES]
    found = stats.sobol_indices(func=least_cost, n=samples, dists=laws, rng=np.random.default_rng(0))
    for name, first, total in zip(NAMES, found.first_order, found.total_order, strict=True):
        print(f"{name:18} first order {first:6.3f}, total {total:6.3f}")
    return dict(zip(NAMES, found.total_order, strict=True))


if __name__ == "__main__":
    main()
