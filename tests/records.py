"""Simulated inspection records, drawn by NumPy from the model's definition."""

import numpy as np


def records(
    process, sigma=0.0, *, units=16, readings=16, seed=0, rounding=0.0, spread=0.0, pace=1.0, clock=None
):
    """(time, value, unit) of units read at uneven times. The default size shares its compilations.

    `pace` is the median of each unit's, and `clock` a function of age.
    """
    random = np.random.default_rng(seed)
    time = random.uniform(0.5, 1.5, (units, readings)).cumsum(axis=1)
    step = np.diff((clock(time) if clock else time) ** process.exponent, prepend=0)
    step = step * np.reshape(pace * np.random.default_rng([seed, 1]).lognormal(0, spread, units), (-1, 1))
    rise = {
        "gamma": lambda: random.gamma(process.shape * step, 1 / process.rate),
        "inverse_gaussian": lambda: random.wald(process.mean * step, process.shape * step**2),
        "wiener": lambda: random.normal(process.drift * step, process.diffusion * step**0.5),
    }[process.kind]()
    value = rise.cumsum(axis=1) + random.normal(0, sigma, rise.shape)
    if rounding:
        value = np.round(value / rounding) * rounding
    return time.ravel(), value.ravel(), np.repeat(np.arange(units), readings)
