"""A slow solution of a policy with repairs that shares neither code nor method with the package.

The level is a Markov chain on equal cells, in the user's units, with SciPy's distribution functions. Its
error is a series in the square of the cell's width, so three widths are extrapolated. Thresholds must be
multiples of d_cm / 40, which puts them on the edges of cells. Records are only read for their numbers.
"""

import functools
import itertools
import math

import numpy as np
from scipy import linalg, sparse, special, stats

_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_SHARES, _WEIGHTS = ((_ROOTS + 1) / 2) ** 2, _WEIGHTS * (_ROOTS + 1) / 2


def _lasting(process, step, gap):
    """The chance that the wear stays below this gap throughout a clock step."""
    gap = np.maximum(gap, 1e-300)
    if process.kind == "gamma":
        return special.gammainc(process.shape * step, process.rate * gap)
    if process.kind == "inverse_gaussian":
        shape = process.shape * step**2
        return stats.invgauss.cdf(np.maximum(gap, 1e-12), process.mean * step / shape, scale=shape)
    mean, deviation = process.drift * step, process.diffusion * np.sqrt(step)
    image = 2 * process.drift * gap / process.diffusion**2 + special.log_ndtr(-(gap + mean) / deviation)
    return special.ndtr((gap - mean) / deviation) - np.exp(image)


def _moves(process, step, levels, edges, d_cm):
    """The chance of surviving from each level into each cell."""
    if process.kind != "wiener":
        if len(levels) == 1:
            return np.diff(_lasting(process, step, edges - levels[:, None]) * (edges > levels[:, None]))
        row = np.diff(_lasting(process, step, edges[1:] - levels[0]), prepend=0)
        return np.triu(linalg.toeplitz(row))
    mean, deviation, gap = process.drift * step, process.diffusion * np.sqrt(step), d_cm - levels[:, None]
    direct = (edges - levels[:, None] - mean) / deviation
    image = 2 * process.drift * gap / process.diffusion**2 + special.log_ndtr(direct - 2 * gap / deviation)
    below = special.ndtr(direct) - np.exp(image)
    return np.diff(below[:, 1:], prepend=0)


def _repair(levels, remains):
    """Shares each cell's units among the four cells nearest to their new level, keeping three moments."""
    place = (remains * levels - levels[0]) / (levels[1] - levels[0])
    first = np.clip(np.floor(place).astype(int) - 1, 0, len(levels) - 4)
    weights = [math.prod((place - first - j) / (i - j) for j in range(4) if j != i) for i in range(4)]
    rows, columns = np.tile(np.arange(len(levels)), 4), np.concatenate([first + i for i in range(4)])
    return sparse.csr_array((np.concatenate(weights), (rows, columns)), shape=(len(levels),) * 2)


def _inspections(problem, policy):
    """The age, the threshold, the noise and the price of each inspection. A perfect one has no noise."""
    times = getattr(policy, "times", None)
    times = [policy.first or policy.tau] if times is None else list(times)
    thresholds = np.broadcast_to(policy.d_pm, len(times))
    ends = np.cumsum([policy.m, *([] if policy.stages is None else policy.stages)])
    ways = [(problem.noise, problem.costs.imperfect), *((g.noise, g.price) for g in problem.gauges)]
    for n in itertools.count(1):
        listed, kind = min(n, len(times)), int((n > ends).sum())
        way = ways[kind] if kind < len(ends) else (None, problem.costs.perfect)
        yield times[listed - 1] + (n - listed) * policy.tau, thresholds[listed - 1], *way


def _totals(problem, policy, cells, clock):
    """The present values of a cycle's cost, length, failures and repairs."""
    process, d_cm, costs, rate = problem.process, problem.d_cm, problem.costs, problem.interest or 0.0
    depth = 1 + (
        math.ceil(360 * process.diffusion**2 / process.drift / d_cm) if process.kind == "wiener" else 0
    )
    edges = np.arange(-depth * cells // 40, cells + 1) * d_cm / cells
    centres = (edges[1:] + edges[:-1]) / 2
    repair, endless = _repair(centres, 1 - problem.repair.effect), math.isinf(policy.repairs)

    @functools.lru_cache(1)
    def interval(new, steps):
        levels = np.zeros(1) if new else centres
        lasting = _lasting(process, np.array(steps)[:, None], d_cm - levels)
        return lasting, _moves(process, steps[-1], levels, edges, d_cm)

    units, before = np.eye(1 if endless else int(policy.repairs) + 1, 1), 0.0
    cost = length = failures = repairs = 0.0
    for age, threshold, noise, price in _inspections(problem, policy):
        ages = before + (age - before) * _SHARES
        steps = clock(np.append(ages, age)) - clock(before)
        lasting, moves = interval(before == 0, tuple(float(f"{step:.10e}") for step in steps))
        weights, discount = (age - before) * _WEIGHTS * np.exp(-rate * ages), math.exp(-rate * age)
        served, whole = weights @ lasting[:-1] @ units.sum(0), weights.sum() * units.sum()
        failed = discount * (1 - lasting[-1]) @ units.sum(0)
        if costs.downtime is None:
            failed, length = failed + rate * (whole - served), length + served
        else:
            cost, length = cost + costs.downtime * (whole - served) + price * failed, length + whole
        units = units @ moves
        alarm = worn = 1.0 * (centres > threshold)
        if noise is not None:
            deviation = np.hypot(noise.sigma, (noise.growth or 0) * centres)
            alarm = special.ndtr((centres + (noise.bias or 0) - threshold) / deviation)
            if policy.confirm:
                cost, alarm = cost + costs.perfect * discount * units.sum(0) @ alarm, alarm * worn
        alarmed = units * alarm
        mended, replaced = (alarmed, 0) if endless else (alarmed[:-1], alarmed[-1].sum())
        cost += costs.corrective * failed + discount * (price * units.sum() + costs.preventive * replaced)
        failures, repairs = failures + failed, repairs + discount * mended.sum()
        units, before = units - alarmed, age
        units[len(units) - len(mended) :] += mended @ repair
        if abs(units.sum()) < 1e-11:
            return np.array([cost + problem.repair.price * repairs, length, failures, repairs])


def totals(problem, policy, *, cells=160, clock=lambda age: age, pace=1.0):
    """The four `_totals` at no width, and the relative change that the last extrapolation made."""

    def shown(age):
        return pace * clock(age) ** problem.process.exponent

    coarse, medium, fine = (_totals(problem, policy, cells * each, shown) for each in (1, 2, 4))
    rough, better = (4 * medium - coarse) / 3, (4 * fine - medium) / 3
    best = (16 * better - rough) / 15
    return best, abs(best / better - 1)[:2].max()
