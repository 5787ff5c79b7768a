"""Measures the factors of the formulas for node counts: `python -m benchmarks.calibrate [PROBLEMS]`.

For seeded random problems it finds the least size of each kind that gives seven digits, while the others are
generous, and divides it by what `jaxcbm/_solvers/sizes.py` gives. To make a formula serve nine problems in
ten, multiply it by the last column.
"""

import dataclasses
import math
import sys
from collections import defaultdict
from collections.abc import Iterator

import jax
import numpy as np

import jaxcbm as cbm
from jaxcbm._solvers.choice import open_ended
from jaxcbm._solvers.refinement import target
from jaxcbm._solvers.sizes import MOST_NODES, sizes_needed

_PROCESSES = cbm.GammaProcess, cbm.InverseGaussianProcess, cbm.WienerProcess
# Each size is compiled, so they are a quarter apart.
_LADDERS = {
    "nodes": (12, 16, 20, 25, 32, 40, 50, 64, 80, 100, 130, 160, 200, 260),
    "points": (32, 40, 50, 64, 80, 100, 130, 160, 200, 260, 320),
    "times": (4, 5, 6, 8, 10, 13, 16, 20, 25, 32, 40, 50),
}
Case = tuple[cbm.Problem, cbm.Policy]


def cases(count: int) -> Iterator[Case]:
    """Problems in standard form, with policies like those that are found to be best."""
    random = np.random.default_rng(0)
    for index in range(count):
        steadiness, exponent, sigma, tau = np.exp(
            random.uniform(*np.log([[3, 0.8, 0.005, 0.04], [200, 2, 0.3, 0.6]]))
        )
        process = _PROCESSES[index % len(_PROCESSES)].from_moments(1.0, 1 / steadiness, exponent)
        problem = cbm.Problem(process, 1.0, cbm.GaussianNoise(sigma), cbm.Costs(0.2, 1, 10, 50))
        yield problem, cbm.Policy(tau, random.uniform(0.5, 0.9), random.choice([3, math.inf]))


def least(case: Case, layout: str, name: str) -> float:
    """The least size of this kind whose error estimate meets the target, or infinity if none does."""
    nodes = min(MOST_NODES[layout], 64 if layout in ("window", "pieces") else 160)
    generous = open_ended(cbm.Resolution(layout, nodes, points=320, times=50))
    for size in (size for size in _LADDERS[name] if size <= getattr(generous, name)):
        if cbm.evaluate(*case, resolution=dataclasses.replace(generous, **{name: size})).error <= target():
            return size
    return math.inf


def factors(sample: list[Case]) -> dict[tuple[str, str, str], list[float]]:
    """The least size over the formula's, for each process, layout and kind of size."""
    found = defaultdict(list)
    for problem, policy in sample:
        choices = (sizes_needed(problem, policy.tau, policy.tau, policy, safe=safe) for safe in (False, True))
        for layout, sizes in dict(choices).items():
            for name, size in sizes.items():
                found[problem.process.kind, layout, name].append(
                    least((problem, policy), layout, name) / size
                )
    return found


def main(count: int = 60) -> None:
    jax.config.update("jax_enable_x64", True)
    print(
        "| wear | layout | size | problems | median factor | factor for nine in ten |\n" + "| --- " * 6 + "|"
    )
    for names, found in sorted(factors(list(cases(count))).items()):
        median, most = np.quantile(found, [0.5, 0.9], method="inverted_cdf")
        print(f"| {' | '.join(names)} | {len(found)} | {median:.2f} | {most:.2f} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
