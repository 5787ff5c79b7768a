"""Run by test_meshes.py, with two host devices: `on_two_devices.py VERB...` checks each verb under meshes."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcbm as cbm

jax.config.update("jax_enable_x64", True)
EXAMPLE, POLICY = cbm.example("example").problem, cbm.Policy(1.47, 6.5, 3)
FIXED = {"resolution": cbm.Resolution(nodes=32, points=96, times=10, steps=24)}
AGES, READINGS = np.array([1.0, 2, 3]), np.array([1.2, 2.1, 4.0])
VERBS = {
    "cost_rate": lambda p: cbm.cost_rate(p, POLICY, **FIXED),
    "grid": lambda p: cbm.grid(p, [1.4, 1.6], [6, 7], [0, 3], **FIXED).sum(),
    "endings": lambda p: cbm.endings(p, POLICY, **FIXED).false_alarm,
    "conditional_probabilities": lambda p: cbm.conditional_probabilities(p, POLICY, 4, **FIXED).fn_given_tn[
        2
    ],
    "yardsticks": lambda p: cbm.yardsticks(p).age_cost_rate,
    "sensitivity": lambda p: cbm.sensitivity(p, POLICY, **FIXED)["costs.corrective"],
    "refine": lambda p: cbm.refine(p, POLICY, **FIXED).policy.tau,
    "optimize": lambda p: cbm.optimize(p, strategy="SA", **FIXED).cost_rate,
    "simulate": lambda p: cbm.simulate(p, POLICY, key=0, cycles=100).cost_rate,
    "predict": lambda p: cbm.predict(p, AGES, READINGS / p.process.rate).failure_probability(4.0),
    "log_likelihood": lambda p: cbm.log_likelihood(p, AGES, READINGS / p.process.rate),
}
# These are also differentiated in a number that the devices share.
DIFFERENTIATED = "cost_rate", "refine"


def check(name):
    def each(rates, sigma):
        return jax.vmap(
            lambda rate: VERBS[name](EXAMPLE.replace({"process.rate": rate, "noise.sigma": sigma}))
        )(rates)

    def whole(function):
        if name not in DIFFERENTIATED:
            return jax.jit(function)
        return jax.jit(lambda *given: jnp.stack(jax.value_and_grad(lambda *x: function(*x).sum(), 1)(*given)))

    rates, mesh = np.array([1.4, 1.5, 1.6, 1.7]), jax.make_mesh((2,), ("batch",))
    exported = jax.export.deserialize(jax.export.export(whole(each))(rates, 2.0).serialize())
    mapped = jax.shard_map(each, mesh=mesh, in_specs=(jax.P("batch"), jax.P()), out_specs=jax.P("batch"))
    with jax.set_mesh(mesh):
        found, expected = (whole(one)(jax.device_put(rates, jax.P("batch")), 2.0) for one in (mapped, each))
    assert np.isfinite(expected).all(), expected
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    if name in DIFFERENTIATED:  # the others' exported code would only be compiled a third time
        np.testing.assert_allclose(exported.call(rates, 2.0), expected, rtol=1e-6)
    print(name, flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        check(name)
