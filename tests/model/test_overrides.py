"""A subclass that only some of the code would obey is refused, and every other subclass works."""

import dataclasses

import jax
import pytest

import jaxcbm as cbm
from jaxcbm._model.record import static
from jaxcbm._present.wear import describe_wear
from jaxcbm._runtime.tracing import namespace

BLADE, POLICY = cbm.example("blade").problem, cbm.Policy(5, 16, 5)
SCHEDULE = cbm.Schedule([20, 26], [15, 16], 2)
ADAPTIVE = cbm.AdaptivePolicy(BLADE, [0], [0], [0, 20], [[[0, 0]]], [[[20, 0]]], [[[1, -1]]])
EXPONENTIAL, STAGED = cbm.ExponentialClock(0.02), cbm.ThreeStageClock(9, 2, 40, 4)
READINGS = {"unit": ["A", "A"], "age": [10, 20], "depth": [6.1, 11.8]}

OF_POLICIES = [
    cbm.cost_rate,
    cbm.evaluate,
    cbm.endings,
    cbm.sensitivity,
    lambda problem, policy: cbm.simulate(problem, policy, key=0),
    lambda problem, policy: cbm.conditional_probabilities(problem, policy, 3),
    lambda problem, policy: cbm.uncertainty(problem, policy, ["process.rate"], [[0.01]]),
    lambda problem, policy: cbm.advise(problem, READINGS, policy=policy),
    lambda problem, policy: cbm.advise(cbm.Study(problem, policy=policy), READINGS),
    jax.jit(cbm.cost_rate),
]
OF_PROBLEMS = [
    cbm.optimize,
    cbm.optimize_schedule,
    cbm.optimize_adaptive,
    cbm.risk_curve,
    cbm.yardsticks,
    cbm.choose_resolution,
    lambda problem: cbm.robustness(BLADE, problem),
    lambda problem: cbm.grid(problem, [5], [16], [1]),
    lambda problem: cbm.sweep(problem, {"d_cm": [19, 20]}),
    lambda problem: cbm.predict(problem, [10], [6]),
    lambda problem: cbm.simulate(problem, ADAPTIVE.replace(problem=problem), key=0),
    *(lambda problem, verb=verb: verb(problem, POLICY) for verb in OF_POLICIES),
]


def own(record, **members):
    """The same numbers in a subclass with these members."""
    return type("Own", (type(record),), {"__module__": __name__, **members})(**vars(record))


def method(self, *arguments):
    return 1.0


def doubled(name):
    """A property in the place of a field. Every copy of the record would double it again."""
    return property(lambda self: 2 * vars(self)[name], lambda self, value: vars(self).update({name: value}))


@pytest.mark.parametrize(
    ("policy", "name", "member"),
    [
        (POLICY, "threshold", method),
        (POLICY, "age", method),
        (POLICY, "tau", doubled("tau")),
        (SCHEDULE, "threshold", method),
        (SCHEDULE, "age", method),
        (SCHEDULE, "tau", property(method)),
        (SCHEDULE, "tau", 3.0),
    ],
)
def test_every_verb_refuses_a_policy_with_an_override(policy, name, member):
    for verb in OF_POLICIES:
        with pytest.raises(cbm.InputError, match=f"Own overrides {name} of {type(policy).__name__},"):
            verb(BLADE, own(policy, **{name: member}))


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        *(
            (own(BLADE, **{name: property(method)}), f"{name} of Problem")
            for name in ("nominal_life", "steadiness", "hidden_failures", "standard_clock")
        ),
        (own(BLADE, at_pace=method), "at_pace of Problem"),
        (BLADE.replace(costs=own(BLADE.costs, perfect=doubled("perfect"))), "perfect of Costs"),
        (BLADE.replace(noise=own(BLADE.noise, sigma=doubled("sigma"))), "sigma of GaussianNoise"),
        (BLADE.replace(gauges=[own(cbm.Gauge(BLADE.noise, 1), price=doubled("price"))]), "price of Gauge"),
        (BLADE.replace(repair=own(cbm.Repair(1, 0.5), price=doubled("price"))), "price of Repair"),
        (BLADE.replace(clock=own(EXPONENTIAL, at=method, pace=method)), "at and pace of ExponentialClock"),
        (BLADE.replace(clock=own(STAGED, pace=method)), "pace of ThreeStageClock"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_verb_refuses_a_problem_with_an_override_at_any_depth(problem, words):
    for verb in OF_PROBLEMS:
        with pytest.raises(cbm.InputError, match=f"Own overrides {words},"):
            verb(problem)


def test_an_override_may_come_from_a_parent_a_mixin_or_a_field():
    class Stricter:
        threshold = method

    class Mixed(Stricter, cbm.Policy):
        pass

    class Child(Mixed):
        pass

    class Shadowed(cbm.Policy):
        threshold: float = dataclasses.field(default_factory=float)

    for kind in Mixed, Child, Shadowed:
        with pytest.raises(cbm.InputError, match=f"{kind.__name__} overrides threshold of Policy"):
            cbm.cost_rate(BLADE, kind(5, 16, 5))


def test_an_adaptive_policy_cannot_decide_in_its_own_way(tmp_path):
    for verb in (
        lambda policy: cbm.simulate(BLADE, policy, key=0),
        lambda policy: cbm.advise(BLADE, READINGS, policy=policy),
        lambda policy: cbm.save_policy(policy, tmp_path / "policy.json"),
    ):
        with pytest.raises(cbm.InputError, match="Own overrides decide of AdaptivePolicy"):
            verb(own(ADAPTIVE, decide=method))


def test_an_override_that_every_verb_asks_is_refused_only_by_a_file(tmp_path):
    def hastier(self, estimate, age):
        decision = cbm.AdaptivePolicy._looked_up(self, estimate, age)
        return decision._replace(wait=decision.wait / 2)

    (policy := own(ADAPTIVE, _looked_up=hastier)).check()
    assert policy.decide().wait == 10
    with pytest.raises(cbm.InputError, match="Own overrides _looked_up of AdaptivePolicy, and a file"):
        cbm.save_policy(policy, tmp_path / "policy.json")


class Named(cbm.Policy):
    name: str = static(default="monthly")
    confirm: bool = static(default=False)

    def __post_init__(self):
        super().__post_init__()
        if self.tau > 12:
            raise ValueError("inspect each year")

    def visits(self, years):
        return 12 * years / self.tau


class Squared(cbm.ExponentialClock):
    """It shows the square of the age."""

    def pace(self, age):
        return 2 * age

    def at(self, age):
        return age**2

    def _step(self, age, duration):
        return duration * (2 * age + duration)

    def _age_at(self, shown):
        return namespace().sqrt(shown)


def test_additions_whole_clocks_and_processes_pass():
    process = own(BLADE.process, moments=lambda self: (0.5, 0.4))
    problem = own(BLADE.replace(process=process, clock=Squared(1)), margin=property(method))
    problem.check(), Named(5, 16, 5).check()
    assert problem.nominal_life == pytest.approx(40**0.5)
    assert describe_wear(cbm.Study(problem)) == ["The wear changes pace as Squared says."]


@pytest.mark.slow
def test_they_give_the_results_of_what_they_equal():
    plain = BLADE.replace({"process.exponent": 2})
    rate = cbm.cost_rate(own(BLADE.replace(clock=Squared(1)), margin=method), Named(1, 16, 2))
    assert rate == pytest.approx(float(cbm.cost_rate(plain, cbm.Policy(1, 16, 2))), rel=1e-6)
