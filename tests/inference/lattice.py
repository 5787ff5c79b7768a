"""A filter on a fine, even lattice, from SciPy's distributions. It shares nothing with `predict`."""

import numpy as np
from scipy import special, stats

import jaxcbm as cbm


def clock(problem, age):
    return (age if problem.clock is None else problem.clock.at(age)) ** problem.process.exponent


def increment(process, step):
    if isinstance(process, cbm.GammaProcess):
        return stats.gamma(process.shape * step, scale=1 / process.rate)
    if isinstance(process, cbm.InverseGaussianProcess):
        shape = process.shape * step**2
        return stats.invgauss(process.mean * step / shape, scale=shape)
    return stats.norm(process.drift * step, process.diffusion * step**0.5)


def lasting(process, step, gap):
    if process.monotone:
        return increment(process, step).cdf(gap)
    mean, deviation = process.drift * step, process.diffusion * step**0.5
    image = 2 * mean * gap / deviation**2 + special.log_ndtr(-(gap + mean) / deviation)
    return special.ndtr((gap - mean) / deviation) - np.exp(image)


def _shortfall(process, step, x):
    """E[(x - increment)+], whose second differences share each increment between its two nearest nodes."""
    law = increment(process, step)
    if isinstance(process, cbm.GammaProcess):
        return x * law.cdf(x) - law.mean() * special.gammainc(process.shape * step + 1, process.rate * x)
    mean, scale = process.mean * step, np.sqrt(process.shape * step**2 / np.maximum(x, 1e-300))
    image = np.exp(2 * process.shape * step / process.mean + special.log_ndtr(-scale * (x / mean + 1)))
    return (x - mean) * special.ndtr(scale * (x / mean - 1)) + (x + mean) * image


def _worn(process, step, mass, level):
    cell, count = level[1] - level[0], len(level)
    if step == 0:
        return mass
    if process.monotone:
        kernel = np.diff(_shortfall(process, step, cell * np.arange(count + 1)), 2, prepend=0) / cell
        return np.convolve(mass, kernel)[:count]
    # Touching failure takes away an image of the mass, mirrored in the failure level.
    gap, variance = level[-1] + cell / 2 - level, process.diffusion**2 * step
    direct = increment(process, step).pdf(level[:, None] - level)
    return cell * (direct * -np.expm1(-2 * np.outer(gap, gap) / variance)) @ mass


def filtered(problem, time, value, now, horizon, noise=None, cells=2000, paces=41, sides=None):
    """The level's mean and deviation, the mean pace, and the chance of failing within the horizon."""
    process, cell = problem.process, problem.d_cm / (cells + 0.5)
    level = cell * np.arange(0 if process.monotone else -cells // 2, cells + 1)
    normal = np.linspace(-6, 6, paces) if problem.spread else np.zeros(1)
    steps = np.diff(clock(problem, np.array([0, *time, now, now + horizon], float)))
    rows = []
    for pace, prior in zip(np.exp((problem.spread or 0) * normal), stats.norm.pdf(normal), strict=True):
        mass = prior * (level == 0)
        rows_read = steps, value, noise or [problem.noise] * len(time), sides or [0] * len(time)
        for step, reading, gauge, side in zip(*rows_read, strict=False):
            shown = stats.norm(level + (gauge.bias or 0), np.hypot(gauge.sigma, (gauge.growth or 0) * level))
            weight = {0: shown.pdf, 1: shown.sf, -1: shown.cdf}[side](reading)
            mass = _worn(process, pace * step, mass, level) * weight
        later = mass @ lasting(process, pace * steps[-2:].sum(), problem.d_cm - level)
        mass = _worn(process, pace * steps[-2], mass, level)
        rows.append([mass.sum(), mass @ level, mass @ level**2, pace * mass.sum(), later])
    mean, square, pace, later = np.sum(rows, 0)[1:] / np.sum(rows, 0)[0]
    return mean, np.sqrt(square - mean**2), pace, 1 - later
