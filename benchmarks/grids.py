"""A grid and `optimize` against the baseline, warm, for each process with a coarse gauge and a fine one."""

import math
from collections.abc import Iterator

import numpy as np

import jaxcbm as cbm
from benchmarks import baseline
from benchmarks.timing import Row, seconds

TAU, D_PM, SWITCHES = np.linspace(1, 2, 101), np.linspace(5.5, 8, 26), np.array([*range(14), math.inf])
POLICY = cbm.Policy(1.47, 6.5, 3)
_EXAMPLE, _LASER = cbm.example("example").problem, cbm.example("laser").problem
_LASER_AXES, _LASER_POLICY = (np.linspace(250, 650, 101), np.linspace(7, 9.5, 26)), cbm.Policy(441.4, 8.53, 8)
WEAR = {
    "gamma": _EXAMPLE.process,
    "inverse Gaussian": cbm.InverseGaussianProcess(1, 1.5, 1.2),
    "Wiener": cbm.WienerProcess(1, 0.8, 1.2),
}
_SIGMAS = 2, 0.1
_CHECKED = 12


def baseline_seconds(
    budget: float = 2.0, problem: cbm.Problem = _EXAMPLE, policy: cbm.Policy = POLICY
) -> float:
    """The baseline's time for one policy at a standard error of 0.1 %."""
    cycles = baseline.cycles_for(problem, policy, 1e-3)
    return seconds(lambda: baseline.rate(problem, policy, cycles), budget)


def _error(problem: cbm.Problem, tau: np.ndarray, d_pm: np.ndarray, rates: np.ndarray) -> float:
    """The largest at two corners and some random policies, against another discretisation with many nodes."""
    finest = cbm.Resolution(
        "pieces", nodes=96, points=320, times=32, steps=512, surprise=30.0, tolerance=1e-8
    )
    places = [(0, 0, -1), (-1, -1, -1), *np.random.default_rng(0).integers(rates.shape, size=(_CHECKED, 3))]
    policies = (cbm.Policy(tau[i], d_pm[j], SWITCHES[k]) for i, j, k in places)
    exact = np.array([cbm.cost_rate(problem, policy, resolution=finest) for policy in policies])
    return float(abs(rates[tuple(np.transpose(places))] / exact - 1).max())


def _grid(
    study: str, problem: cbm.Problem, tau: np.ndarray, d_pm: np.ndarray, unit: float, budget: float
) -> Row:
    """The `unit` is the baseline's time for one policy."""
    rates = np.asarray(cbm.grid(problem, tau, d_pm, SWITCHES))
    grid = seconds(lambda: cbm.grid(problem, tau, d_pm, SWITCHES), budget)
    return (
        f"a policy on the grid, {study}",
        f"{float(f'{unit * rates.size / grid:.3g}'):,.0f} times as fast as the baseline"
        f" ({grid * 1e3:,.0f} ms a grid, error {_error(problem, tau, d_pm, rates):.0e})",
    )


def _rows(name: str, sigma: float, budget: float) -> Iterator[Row]:
    problem, study = (
        _EXAMPLE.replace({"process": WEAR[name], "noise.sigma": sigma}),
        f"{name} wear, σ = {sigma}",
    )
    search, unit = seconds(lambda: cbm.optimize(problem), budget), baseline_seconds(budget / 2)
    yield _grid(study, problem, TAU, D_PM, unit, budget)
    yield f"`optimize`, {study}", f"{search / unit:.2f} baselines ({search * 1e3:,.0f} ms)"


def _with_spread(name: str, spread: float) -> Row:
    plain = cbm.example(name).problem
    differing = plain.replace(spread=spread)
    with_it, without = (seconds(lambda p=problem: cbm.optimize(p), 1.0) for problem in (differing, plain))
    return (
        f"`optimize` of the {name} study with a spread of {spread}",
        f"{with_it / without:.1f} times as long as without ({with_it * 1e3:,.0f} ms)",
    )


def _spreads() -> Iterator[Row]:
    with_it, without = (
        seconds(lambda p=problem: cbm.grid(p, TAU, D_PM, SWITCHES), 1.0)
        for problem in (_EXAMPLE.replace(spread=0.3), _EXAMPLE)
    )
    yield (
        "the grid of gamma wear, σ = 2, with a spread of 0.3",
        f"{with_it / without:.1f} times as long as without",
    )
    for name, spread in ("blade", 0.1), ("blade", 0.3), ("laser", 0.19), ("blade", 0.6), ("blade", 1):
        yield _with_spread(name, spread)


def measure(quick: bool) -> Iterator[Row]:
    for name in ["gamma"] if quick else WEAR:
        for sigma in _SIGMAS[:1] if quick else _SIGMAS:
            yield from _rows(name, sigma, 0.0 if quick else 2.0)
    if not quick:
        yield _grid("the laser", _LASER, *_LASER_AXES, baseline_seconds(1.0, _LASER, _LASER_POLICY), 2.0)
        yield from _spreads()
