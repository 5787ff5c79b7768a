"""A network from an asset's conditions to its wear, trained through the optimum. It needs Equinox.

Each of 64 well-run blades has a site, and a long-run cost in its accounts. Nobody has measured its wear. The
network learns the pace of wear whose best policy would cost that much, and so gives policies for new sites.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcbm as cbm

jax.config.update("jax_enable_x64", True)
BLADE, START, ASSETS = cbm.example("blade").problem, cbm.Policy(tau=5.1, d_pm=16.1, m=5), 64
# The logarithm of the pace stays within this of 0, so one resolution serves whatever the network says.
REACH = 0.6


def at_site(log_pace: jax.Array) -> cbm.Problem:
    return BLADE.replace({"process.shape": BLADE.process.shape * jnp.exp(log_pace)})


RESOLUTION = cbm.choose_resolution(at_site(jnp.array([-REACH, REACH])), tau=[2.5, 10], d_pm=[13, 18])


def true_log_pace(sites: np.ndarray) -> np.ndarray:
    """Made up: wear grows with the wind, and with rain the more so where it is windy."""
    wind, rain = sites.T
    return 0.3 * wind + 0.12 * rain * (1 + wind)


def log_paces(network: eqx.nn.MLP, sites: np.ndarray) -> jax.Array:
    return REACH * jnp.tanh(jax.vmap(network)(sites))


@jax.jit
@jax.vmap
def optima(log_pace: jax.Array, start: cbm.Policy) -> tuple[jax.Array, cbm.Policy]:
    best = cbm.refine(at_site(log_pace), start, resolution=RESOLUTION)
    return jnp.log(best.cost_rate), best.policy


@eqx.filter_jit
@eqx.filter_value_and_grad(has_aux=True)
def loss(network: eqx.nn.MLP, sites: np.ndarray, accounts: np.ndarray, starts: cbm.Policy) -> tuple:
    log_costs, policies = optima(log_paces(network, sites), starts)
    return jnp.mean((log_costs - accounts) ** 2), policies


def main(steps: int = 40) -> tuple[float, float]:
    """The error in the pace at new sites, before training and after."""
    random = np.random.default_rng(0)
    sites, new_sites = random.uniform(-1, 1, (2, ASSETS, 2))
    # A blade that wears twice as fast costs twice as much. The accounts are 2 % off.
    accounts = np.log(6885.5) + true_log_pace(sites) + 0.02 * random.normal(size=ASSETS)

    network = eqx.nn.MLP(2, "scalar", width_size=16, depth=1, activation=jnp.tanh, key=jax.random.key(0))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.06, steps), b1=0.7)
    state = optimiser.init(eqx.filter(network, eqx.is_array))
    policies = jax.tree.map(lambda number: jnp.full(ASSETS, number, float), START)

    def error() -> float:
        return float(jnp.sqrt(jnp.mean((log_paces(network, new_sites) - true_log_pace(new_sites)) ** 2)))

    before = error()
    for step in range(steps):
        # Each step starts from the last one's optima, which are near.
        (value, policies), slope = loss(network, sites, accounts, policies)
        updates, state = optimiser.update(slope, state)
        network = eqx.apply_updates(network, updates)
        if step % 5 == 0:
            print(f"step {step:2d}: the best costs miss the accounts by {value**0.5:.1%}")
    print(f"At new sites the pace was {before:.1%} off before training, and is {error():.1%} off after it.")
    return before, error()


if __name__ == "__main__":
    main()
