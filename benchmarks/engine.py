"""The engine on the paper's example: its arithmetic rate, its gradients, and how its time grows."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

import jaxcbm as cbm
from benchmarks.grids import D_PM, POLICY, SWITCHES, TAU
from benchmarks.timing import Row, seconds


def products(jaxpr: Any) -> float:
    """The floating-point operations in the matrix products of a program whose loops have fixed lengths."""
    total = 0.0
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            (summed, _), _ = equation.params["dimension_numbers"]
            depth = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
            total += 2 * depth * equation.outvars[0].aval.size
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            total += equation.params.get("length", 1) * products(inner)
    return total


def _arithmetic(budget: float) -> Row:
    problem, tau, d_pm = cbm.example("example").problem, TAU, D_PM
    resolution = cbm.choose_resolution(problem, tau, d_pm)

    def run() -> jax.Array:
        return cbm.grid(problem, tau, d_pm, SWITCHES, resolution=resolution)

    ours = products(jax.make_jaxpr(run)().jaxpr) / seconds(run, budget)
    square = jnp.ones((2048, 2048))
    best = 2 * 2048**3 / seconds(lambda: jnp.dot(square, square, precision="highest"), budget)
    measured = f"{ours / best:.0%} of a 2048² product's {best / 1e9:.0f} GFLOP/s"
    return "arithmetic rate of the example's grid, counting matrix products alone", measured


def _growth(work: str, sizes: list[int], make: Callable[[int], Callable[[], object]], budget: float) -> Row:
    times = [seconds(make(size), budget) for size in sizes]
    return work, ", ".join(f"{size:,}: {time * 1e3:,.1f} ms" for size, time in zip(sizes, times, strict=True))


def measure(quick: bool) -> Iterator[Row]:
    budget = 0.0 if quick else 2.0
    yield _arithmetic(budget)
    if quick:
        return
    problem, d_pm, policy = cbm.example("example").problem, D_PM, POLICY
    resolution = cbm.choose_resolution(problem, policy.tau, policy.d_pm)

    def cost(problem: cbm.Problem, policy: cbm.Policy) -> jax.Array:
        return cbm.cost_rate(problem, policy, resolution=resolution)

    value, both = jax.jit(cost), jax.jit(jax.value_and_grad(cost, argnums=(0, 1)))
    arguments = jax.device_put((problem, policy))
    alone = seconds(lambda: value(*arguments))
    ratio = seconds(lambda: both(*arguments)) / alone
    measured = f"{ratio:.1f} times the value ({alone * 1e6:.0f} µs)"
    yield "value and gradient in every input", measured

    def grid_of(policies: int) -> Callable[[], object]:
        tau = np.linspace(1, 2, policies // (len(d_pm) * len(SWITCHES)))
        return lambda: cbm.grid(problem, tau, d_pm, SWITCHES)

    yield _growth("time by policies in the grid", [39_000, 390_000, 3_900_000], grid_of, budget)
    life = float(cbm.yardsticks(problem).mean_life)

    def policy_of(inspections: int) -> Callable[[], object]:
        return lambda: cbm.cost_rate(problem, cbm.Policy(life / inspections, 8, inspections // 2))

    yield _growth("time of one policy by inspections in a life", [5, 50, 500], policy_of, budget)
