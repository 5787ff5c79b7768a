"""From noisy readings to a policy that allows for what they leave open.

NumPyro draws the wear's parameters from their posterior, through `log_likelihood`. Then optax finds the
policy with the least mean cost over those draws, and the one with the least mean cost over the worst fifth of
them, which is the conditional value at risk (CVaR). It needs `pip install numpyro`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from numpyro.infer import MCMC, NUTS, init_to_median

import jaxcbm as cbm

jax.config.update("jax_enable_x64", True)
TRUTH = {"pace": 1.0, "variance": 0.8, "sigma": 1.2}
COSTS = cbm.Costs(imperfect=1, perfect=3, preventive=30, corrective=200)
# The least and the greatest interval and threshold.
LOW, HIGH = np.array([0.8, 4.0]), np.array([2.4, 8.0])
DRAWS, WORST = 20, 4


class Outcome(NamedTuple):
    """The posterior's draws, and each loss at every step of its descent."""

    posterior: dict[str, np.ndarray]
    losses: dict[str, list[float]]
    costs: dict[str, jax.Array]  # those of each loss's best policy, for each draw


def problem_of(pace: jax.Array, variance: jax.Array, sigma: jax.Array) -> cbm.Problem:
    """Gamma wear with this mean and variance in a unit of time."""
    return cbm.Problem(cbm.GammaProcess.from_moments(pace, variance, 1), 10, cbm.GaussianNoise(sigma), COSTS)


def simulated_readings(units: int = 12, visits: int = 8) -> tuple[np.ndarray, np.ndarray]:
    """A row of ages and a row of readings for each unit. A missed visit is NaN."""
    random, process = np.random.default_rng(0), problem_of(**TRUTH).process
    gaps = random.uniform(0.3, 1.5, (units, visits))
    wear = random.gamma(process.shape * gaps, 1 / process.rate).cumsum(axis=1)
    value = random.normal(wear, TRUTH["sigma"])
    return gaps.cumsum(axis=1), np.where(random.random(value.shape) < 0.1, np.nan, value)


def model(time: np.ndarray, value: np.ndarray) -> None:
    """Each number is known beforehand only to within a factor of about three."""
    problem = problem_of(**{name: numpyro.sample(name, dist.LogNormal(0.3, 0.5)) for name in TRUTH})
    of_units = jax.vmap(cbm.log_likelihood, (None, 0, 0))(problem, time, value)
    numpyro.factor("readings", of_units.sum())


def posterior_of(time: np.ndarray, value: np.ndarray) -> dict[str, np.ndarray]:
    sampler = MCMC(
        NUTS(model, init_strategy=init_to_median), num_warmup=100, num_samples=200, progress_bar=False
    )

    @jax.jit  # one program compiles sooner than the many small ones of NumPyro's set-up
    def draw(key: jax.Array) -> dict[str, jax.Array]:
        sampler.run(key, time, value)
        return sampler.get_samples()

    return jax.device_get(draw(jax.random.key(0)))


def policy_of(free: jax.Array) -> cbm.Policy:
    """Two free numbers are squashed into the ranges that the resolution serves."""
    tau, d_pm = LOW + (HIGH - LOW) * jax.nn.sigmoid(free)
    return cbm.Policy(tau, d_pm, math.inf)


def cvar(costs: jax.Array) -> jax.Array:
    return jax.lax.top_k(costs, WORST)[0].mean()


def descend(loss: Callable[[jax.Array], jax.Array], costs_of: Callable, steps: int = 25) -> tuple:
    """The free numbers of the policy with the least loss, and the loss at each step."""
    optimiser, free, losses = optax.adam(optax.cosine_decay_schedule(0.3, steps), b1=0.7), jnp.zeros(2), []
    state, update = optimiser.init(free), jax.jit(optimiser.update)
    for _ in range(steps):
        slopes, costs = costs_of(free)
        value, weights = jax.value_and_grad(loss)(costs)
        updates, state = update(weights @ slopes, state)
        free = optax.apply_updates(free, updates)
        losses.append(float(value))
    return free, losses


def main() -> Outcome:
    posterior = posterior_of(*simulated_readings())
    for name, truth in TRUTH.items():
        print(f"{name}: {posterior[name].mean():.2f} ± {posterior[name].std():.2f}, and the truth is {truth}")

    draws = {name: values[:: len(values) // DRAWS] for name, values in posterior.items()}
    resolution = cbm.choose_resolution(problem_of(**draws), [LOW[0], HIGH[0]], [LOW[1], HIGH[1]])

    @jax.jit
    def costs_of(free: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The slopes of each draw's cost, and the costs. Both losses share this one compilation."""

        def costs(free: jax.Array) -> tuple[jax.Array, jax.Array]:
            rates = jax.vmap(
                lambda draw: cbm.cost_rate(problem_of(**draw), policy_of(free), resolution=resolution)
            )(draws)
            return rates, rates

        return jax.jacfwd(costs, has_aux=True)(free)

    outcome = Outcome(posterior, {}, {})
    for name, loss in {"mean": jnp.mean, "CVaR": cvar}.items():
        free, losses = descend(loss, costs_of)
        policy, costs = policy_of(free), costs_of(free)[1]
        outcome.losses[name], outcome.costs[name] = losses, costs
        print(
            f"The {name} falls from {losses[0]:.3f} to {losses[-1]:.3f}. Inspect every {policy.tau:.2f} "
            f"and replace from {policy.d_pm:.2f}: the mean is {costs.mean():.3f}, the CVaR {cvar(costs):.3f}."
        )
    return outcome


if __name__ == "__main__":
    main()
