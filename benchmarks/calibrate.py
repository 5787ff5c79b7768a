"""Fits the formulas of `jaxcbm/_solvers/sizes.py` again: `python -m benchmarks.calibrate [FORMULA ...]`.

For seeded random problems it finds the least size of one kind whose error estimate meets the target, while
the other sizes are generous. It prints how each formula compares with those needs, and its constants refitted
to them. Each size is a compilation, which all the problems share.
"""

import argparse
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from scipy.optimize import least_squares

import jaxcbm as cbm
from jaxcbm._solvers import sizes
from jaxcbm._solvers.choice import open_ended
from jaxcbm._solvers.refinement import target

GAMMA, INVERSE, WIENER = cbm.GammaProcess, cbm.InverseGaussianProcess, cbm.WienerProcess
# The error falls exponentially between two rungs, so they can be far apart.
_LADDER = (4, 6, 8, 12, 17, 24, 34, 48, 68, 96, 136, 192, 272, 384)
# The nodes of each layout while another size is measured, and the points and the times meanwhile.
_NODES = {"whole": 48, "window": 68, "pieces": 48, "galerkin": 48, "nystrom": 136, "collocation": 48}
_POINTS, _TIMES = 272, 48
# The least and the greatest steadiness, exponent, sigma and interval, at a failure level and a life of 1.
_RANGES = [2, 0.8, 0.003, 0.02], [400, 2.5, 0.4, 1.0]
# A guess that is too low costs a compilation, so it counts nine times, and nine problems in ten are served. A
# constant's change counts a little too, which holds those in place that the problems do not determine.
_SHORTFALL, _CHANGE = 9.0, 0.5


class Case(NamedTuple):
    """One size of one layout, for one policy."""

    size: str
    layout: str
    problem: cbm.Problem
    policy: cbm.Policy

    def guess(self) -> float:
        """What the formula gives, with its constants as they are now."""
        slow, fast = sizes.extreme_units(self.problem)
        if self.size == "nodes":
            return float(sizes.NODES[self.layout](slow, slow.nominal_life / self.policy.tau, self.policy))
        if self.size == "times":
            return float(sizes.times_needed(fast, self.policy.tau, self.layout))
        return float(sizes.points_needed(self.problem, _NODES[self.layout], self.layout))

    def error(self, count: int) -> float:
        """The error estimate when this size has that count."""
        generous = open_ended(cbm.Resolution(self.layout, _NODES[self.layout], _POINTS, _TIMES))
        resolution = dataclasses.replace(generous, **{self.size: count})
        return float(cbm.evaluate(self.problem, self.policy, resolution=resolution).error)

    def need(self) -> float:
        """The count at which the error meets the target, or NaN if twice the guess does not reach it."""
        guess = self.guess()
        rung = int(np.searchsorted(_LADDER[:-1], guess))
        while (error := self.error(_LADDER[rung])) > target():
            if _LADDER[rung] > 2 * guess or (rung := rung + 1) == len(_LADDER):
                return math.nan
        while _LADDER[rung] > (8 if self.size == "points" else 4):
            if (coarser := self.error(_LADDER[rung - 1])) > target():
                errors = np.log([error, min(coarser, 1)])
                return float(np.interp(math.log(target()), errors, [_LADDER[rung], _LADDER[rung - 1]]))
            rung, error = rung - 1, coarser
        return _LADDER[rung]


class Formula(NamedTuple):
    """A set of constants, and the kinds of case that measure it, each as (size, layout, process)."""

    constants: SimpleNamespace
    kinds: Sequence[tuple[str, str, type[cbm.Process]]]
    has_spread: bool = False

    def cases(self, count: int) -> list[Case]:
        """So many of each kind."""
        drawn = (itertools.islice(_cases(*kind, self.has_spread), count) for kind in self.kinds)
        return list(itertools.chain(*drawn))


def _kinds(size: str, **processes: list[type[cbm.Process]]) -> list[tuple[str, str, type[cbm.Process]]]:
    return [(size, layout, process) for layout, each in processes.items() for process in each]


FORMULAS = {
    "whole": Formula(sizes.WHOLE, _kinds("nodes", whole=[GAMMA, INVERSE])),
    "window": Formula(sizes.WINDOW, _kinds("nodes", window=[GAMMA, INVERSE])),
    "pieces": Formula(sizes.PIECES, _kinds("nodes", pieces=[WIENER])),
    "galerkin": Formula(sizes.GALERKIN, _kinds("nodes", galerkin=[GAMMA, INVERSE])),
    "nystrom": Formula(sizes.NYSTROM, _kinds("nodes", nystrom=[WIENER])),
    "collocation": Formula(sizes.COLLOCATION, _kinds("nodes", collocation=[GAMMA, INVERSE])),
    "times": Formula(sizes.TIMES, _kinds("times", whole=[GAMMA, INVERSE], collocation=[GAMMA])),
    "points": Formula(sizes.POINTS, _kinds("points", galerkin=[GAMMA], nystrom=[WIENER], pieces=[WIENER])),
    "paces": Formula(sizes.PACES, _kinds("nodes", nystrom=[WIENER]) + _kinds("times", whole=[GAMMA]), True),
}


def _cases(size: str, layout: str, process: type[cbm.Process], has_spread: bool) -> Iterator[Case]:
    """Seeded problems that the package would give this layout, with thresholds like those of optima."""
    random, repairs = np.random.default_rng(0), 2 if layout == "collocation" else None
    while True:
        steadiness, exponent, sigma, tau = np.exp(random.uniform(*np.log(_RANGES)))
        problem = cbm.Problem(
            process.from_moments(1.0, 1 / steadiness, exponent),
            d_cm=1.0,
            noise=cbm.GaussianNoise(sigma),
            costs=cbm.Costs(0.2, 1, 10, 50),
            spread=random.uniform(0.1, 0.5) if has_spread else None,
            repair=cbm.Repair(3, 0.5) if repairs else None,
        )
        policy = cbm.Policy(tau, random.uniform(0.5, 0.9), random.choice([3, math.inf]), repairs=repairs)
        offered = dict(sizes.sizes_needed(problem, tau, tau, policy, safe=safe) for safe in (False, True))
        if layout in offered and offered[layout]["nodes"] <= (
            _LADDER[-2] if size == "nodes" else _NODES[layout]
        ):
            yield Case(size, layout, problem, policy)


def ratios(needs: list[tuple[Case, float]]) -> np.ndarray:
    """Each guess over its need, where the need was found."""
    return np.array([case.guess() / need for case, need in needs if math.isfinite(need)])


def refitted(constants: SimpleNamespace, needs: list[tuple[Case, float]]) -> dict[str, float]:
    """The constants that fit these needs best, by quantile regression in the logarithm."""
    present = dict(vars(constants))

    def changed(logs: np.ndarray) -> dict[str, float]:
        return {name: value * math.exp(log) for (name, value), log in zip(present.items(), logs, strict=True)}

    def residuals(logs: np.ndarray) -> np.ndarray:
        with mock.patch.dict(vars(constants), changed(logs)):
            excess = np.log(ratios(needs))
        return np.concatenate([np.where(excess < 0, _SHORTFALL, 1) * excess, _CHANGE * logs])

    # This loss is the absolute value, but for a rounded corner.
    return changed(
        least_squares(residuals, np.zeros(len(present)), loss="soft_l1", f_scale=0.05, ftol=1e-5).x
    )


def _agreement(needs: list[tuple[Case, float]]) -> str:
    found = ratios(needs)
    return f"{np.mean(found >= 1):.0%} | {np.median(found):.2f} | {found.min():.2f}".replace("%", " %")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("formulas", nargs="*", metavar="FORMULA", help=f"any of {', '.join(FORMULAS)}")
    parser.add_argument("--problems", type=int, default=24, help="of each process and layout")
    options = parser.parse_args(arguments)
    if unknown := set(options.formulas) - set(FORMULAS):
        parser.error(f"there is no formula {min(unknown)!r}; choose from {', '.join(FORMULAS)}")
    if options.problems < 1:
        parser.error(f"--problems must be 1 or more, not {options.problems}")
    print("| formula | problems | served | median ratio | least ratio | refitted: served | median | least |")
    print("|---" * 8 + "|")
    lines = []
    with jax.enable_x64(True):
        for name in options.formulas or FORMULAS:
            constants = FORMULAS[name].constants
            needs = [(case, case.need()) for case in FORMULAS[name].cases(options.problems)]
            now, fitted = _agreement(needs), refitted(constants, needs)
            with mock.patch.dict(vars(constants), fitted):
                found = f"{len(ratios(needs))} of {len(needs)}"
                print(f"| {name} | {found} | {now} | {_agreement(needs)} |", flush=True)
            lines.append(
                f"{name.upper()} = Constants({', '.join(f'{k}={x:.3g}' for k, x in fitted.items())})"
            )
    print("", *lines, sep="\n")


if __name__ == "__main__":
    main()
