"""The best policy under perfect inspections, by backward induction. It shares no code with the engine.

Ages and levels lie on even grids in the user's units, and a unit stands at the middle of its cell.
"""

import numpy as np
from scipy import optimize, signal, stats


def _below(process, step, rise):
    if process.kind == "gamma":
        return stats.gamma.cdf(rise, process.shape * step, scale=1 / process.rate)
    shape = process.shape * step**2
    return stats.invgauss.cdf(rise, process.mean * step / shape, scale=shape)


def best_cost_rate(problem, horizon, ages, cells):
    """For monotone wear on a power clock. Every unit is replaced by the `horizon`."""
    costs, process, width = problem.costs, problem.process, problem.d_cm / cells
    time = np.linspace(0, horizon, ages + 1)
    clock = time**process.exponent
    # From the middle of a cell, and for a new unit from the foot of the first.
    edges = [width * (np.arange(cells) + (0.5 if age else 1)) for age in range(ages)]
    below = [_below(process, (clock[age + 1 :] - clock[age])[:, None], edges[age]) for age in range(ages)]

    def excess(rate):
        value = np.full((ages + 1, cells), float(costs.preventive))
        for age in reversed(range(ages)):
            lasted, moves = below[age][:, ::-1], np.diff(below[age], prepend=0)
            served = (np.cumsum(lasted, axis=0) + (1 - lasted) / 2) * time[1]
            onward = signal.fftconvolve(value[age + 1 :, ::-1], moves, axes=1)[:, :cells][:, ::-1]
            ending = np.minimum(costs.preventive * lasted, costs.perfect * lasted + onward)
            waiting = (costs.corrective * (1 - lasted) - rate * served + ending).min(0)
            value[age] = np.minimum(waiting, costs.preventive) if age else waiting
        return value[0, 0]

    return optimize.newton(excess, costs.preventive / problem.nominal_life * 1.3, tol=1e-7, rtol=1e-7)
