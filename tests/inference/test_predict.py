"""`predict` against reference values, closed forms and an independent filter."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxcbm as cbm
from benchmarks import forecasts
from jaxcbm._inference.predict import at_refinement
from jaxcbm._inference.predict.unit import unit_of
from tests.inference import lattice
from tests.inference.test_filtering import by_filter, steps_of

BLADE = cbm.example("blade").problem
AGES, READINGS = [10.0, 20.0, 26.0], [6.1, 11.8, 15.2]
EXACT = cbm.GaussianNoise(0)
KINDS = [
    cbm.GammaProcess,
    pytest.param(cbm.InverseGaussianProcess, marks=pytest.mark.slow),
    pytest.param(cbm.WienerProcess, marks=pytest.mark.slow),
]


def blade(kind, exponent=1.0, **fields):
    return BLADE.replace(process=kind.from_moments(*BLADE.process.moments(), exponent), **fields)


def summary(unit, horizon):
    return np.array([unit.level, unit.level_sd, unit.pace, unit.failure_probability(horizon)])


@pytest.mark.parametrize(
    ("spread", "level", "deviation", "chance"),
    [(0, 15.8105, 1.2155, 0.2270), pytest.param(0.3, 16.0814, 1.2840, 0.3610, marks=pytest.mark.slow)],
)
def test_the_reference_values_are_met_within_three_of_their_standard_errors(spread, level, deviation, chance):
    problem = BLADE.replace(spread=spread)
    found = summary(cbm.predict(problem, AGES, READINGS, now=28), 6)
    assert found[:2] == pytest.approx([level, deviation], abs=2.1e-3)
    assert found[3] == pytest.approx(chance, abs=4.2e-4)
    assert found == pytest.approx(lattice.filtered(problem, AGES, READINGS, 28, 6), abs=2e-4)


GAUGES = [cbm.GaussianNoise(2, bias=0.5), cbm.GaussianNoise(0.2), cbm.GaussianNoise(0.5, -0.3, 0.08)]
RECORDS = {
    "several gauges": (AGES, READINGS, 27, GAUGES),
    "short steps": ([0.3, 0.6, 1, 12, 12.5, 12.5, 13], [0.4, -0.8, 1, 6, 5, 7.5, 7], 13, None),
    "a reading past failure": ([20, 30, 33], [12, 19, 21.5], 33.5, None),
    "a stray reading": ([10, 20, 26, 30], [6, 12, 3, 16], 30, None),
    "long after the last reading": (AGES, READINGS, 90, None),
    "no reading": ([], [], 35, None),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("record", RECORDS)
def test_an_independent_filter_agrees(kind, record):
    (time, value, now, noise), problem = RECORDS[record], blade(kind)
    expected = lattice.filtered(problem, time, value, now, 3, noise, cells=4000 if kind.monotone else 1000)
    assert summary(cbm.predict(problem, time, value, now=now, noise=noise), 3) == pytest.approx(
        expected, abs=3e-4
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sigma", [0, 1e-9])
def test_an_exact_reading_says_it_all(kind, sigma):
    problem = blade(kind, 1.1, noise=cbm.GaussianNoise(sigma))
    unit, horizon = cbm.predict(problem, AGES, READINGS, now=28), np.array([0, 0.01, 1, 6, 30])
    lasts = lattice.lasting(problem.process, (28 + horizon) ** 1.1 - 26**1.1, 20 - 15.2)
    assert unit.failure_probability(horizon) == pytest.approx(1 - lasts / lasts[0], abs=1e-8)
    chances = np.array([1e-4, 0.05, 0.5, 0.999])
    assert unit.failure_probability(unit.remaining_life(chances)) == pytest.approx(chances, rel=1e-5)
    assert unit.failure_probability(np.inf) == pytest.approx(1)
    at_reading = cbm.predict(problem, AGES, READINGS)
    assert (at_reading.level, at_reading.level_sd) == pytest.approx((15.2, sigma), abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("value", [[6.1, 11.8, 15.2], [0.02, 0.03, 0.05]], ids=["usual", "far out"])
def test_exact_readings_give_the_pace_by_bayes_rule(value):
    def moment(function):
        def term(normal):
            pace = np.exp(0.3 * normal)
            law = lattice.increment(BLADE.process, pace * np.diff(AGES, prepend=0))
            return function(pace) * stats.norm.pdf(normal) * law.pdf(np.diff(value, prepend=0)).prod()

        return integrate.quad(term, -14, 6, epsabs=0, points=[-6, 0])[0]

    unit = cbm.predict(BLADE.replace(spread=0.3, noise=EXACT), AGES, value)
    lasts = moment(lambda pace: lattice.lasting(BLADE.process, 9 * pace, 20 - value[-1]))
    expected = np.array([moment(lambda pace: pace), lasts]) / moment(lambda pace: 1)
    assert [unit.pace, 1 - unit.failure_probability(9)] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_steady_wiener_wear_follows_the_kalman_filter():
    problem = BLADE.replace(process=cbm.WienerProcess(0.5, 0.01))
    time = np.array([3.0, 7, 12, 12, 20])
    value = 0.5 * time + np.array([1, -2, 0.5, 4, 3])
    prior = 0.01**2 * np.minimum.outer(time, time)
    gain = np.linalg.solve(prior + np.eye(5), prior[-1])
    unit = cbm.predict(problem, time, value)
    expected = 10 + gain @ (value - 0.5 * time), np.sqrt(prior[-1, -1] - gain @ prior[-1])
    assert (unit.level, unit.level_sd) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("kind", KINDS[:2])
@given(st.floats(-2, 0.3), st.integers(0, 1000), st.booleans())
def test_the_filters_likelihood_is_that_of_the_fits_fourier_path(kind, noisy, seed, free):
    problem, sigma, random = blade(kind, d_cm=200), 10**noisy, np.random.default_rng(seed)
    steps = random.uniform(1, 5, 8)
    value = random.normal(lattice.increment(problem.process, steps).rvs(random_state=random).cumsum(), sigma)
    unit = unit_of(steps.cumsum(), value, cbm.GaussianNoise(sigma), None)._replace(free=float(free))
    (found,) = at_refinement(problem, unit, 1)[1].law.log_likelihood
    rows = steps_of(steps.cumsum() / problem.nominal_life, value / 200, free)
    assert abs(found - by_filter(kind, problem.steadiness, sigma / 200, rows)) < 1e-4


def test_a_clock_only_changes_the_calendar():
    clock = cbm.ThreeStageClock(run_in=2, run_in_time=3, onset=30, power=3)
    unit = cbm.predict(BLADE.replace(clock=clock), AGES, READINGS, now=28)
    plain = cbm.predict(BLADE, clock.at(np.array(AGES)), READINGS, now=clock.at(28))
    assert summary(unit, 4) == pytest.approx(summary(plain, clock.at(32) - clock.at(28)), rel=1e-6)
    assert clock.at(28 + float(unit.remaining_life(0.3))) - clock.at(28) == pytest.approx(
        float(plain.remaining_life(0.3)), rel=1e-5
    )


@pytest.mark.slow
def test_the_intervals_cover_nine_units_in_ten():
    level, life, remarked = forecasts.coverage(BLADE, 400)
    assert [level, life] == pytest.approx([0.9, 0.9], abs=0.045)
    assert remarked == 0


@given(st.permutations(range(3)), st.integers(0, 3))
def test_order_and_missing_readings_change_nothing(order, place):
    time, value = (np.insert(np.take(x, order), place, y) for x, y in ((AGES, 99), (READINGS, np.nan)))
    expected = summary(cbm.predict(BLADE, AGES, READINGS), 5)
    assert summary(cbm.predict(BLADE, time, value), 5) == pytest.approx(expected, rel=1e-12)


@pytest.mark.slow
def test_jit_vmap_and_grad():
    def outputs(numbers):
        rate, sigma, spread, d_cm, age, reading, now = numbers
        problem = BLADE.replace({"process.rate": rate, "noise.sigma": sigma}, spread=spread, d_cm=d_cm)
        unit = cbm.predict(problem, [10, age, 26], [6.1, 11.8, reading], now=now, refinement=1)
        return unit.level + unit.level_sd + unit.pace + unit.failure_probability(6) + unit.remaining_life(0.1)

    numbers = np.array([1.147, 1, 0.3, 20, 20, 15.2, 28])
    batch = np.array([numbers, [*numbers[:-1], 25]])
    values, slopes = jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(outputs)))(batch))
    differences = [(outputs(numbers + step) - outputs(numbers - step)) / 2e-4 for step in 1e-4 * np.eye(7)]
    assert values[0] == pytest.approx(float(outputs(numbers)), rel=1e-9)
    assert slopes[0] == pytest.approx(np.array(differences), rel=1e-4)
    assert np.isnan(values[1])  # now is before the last reading


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": [1, 2]}, "equally long, not 2 and 3"),
        ({"time": [-1, 2, 3]}, "time must be a finite number, 0 or more, not -1"),
        ({"value": [1, 2, np.inf]}, "value must be a finite number"),
        ({"now": 25}, "now is 25, which is before the last reading, at 26"),
        ({"noise": GAUGES[:2]}, "one for each of 3"),
        ({"noise": 0.5}, "noise must be a GaussianNoise"),
        ({"noise": EXACT, "value": [6, 5, 8]}, "reading 5 at age 20 is below an earlier level"),
        ({"noise": EXACT, "value": [6, 7, 20]}, "reading 20 at age 26 is at or past the failure level"),
        ({"noise": EXACT, "time": [10, 10, 26]}, "differs from the exact level at the same age"),
        ({"noise": EXACT, "value": [6, 6, 8], "problem": BLADE.replace(spread=0.2)}, "no wear at all"),
        ({"refinement": 7}, "refinement must be"),
        ({"problem": cbm.example("blade")}, "problem must be a Problem"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(cbm.InputError, match=message):
        cbm.predict(**{"problem": BLADE, "time": AGES, "value": READINGS, **arguments})


def test_an_inaccurate_result_is_nan_and_bad_questions_are_refused():
    unit = cbm.predict(BLADE, AGES, READINGS, now=5000, refinement=1)
    assert np.isnan([unit.level, unit.failure_probability(1), unit.remaining_life(0.5)]).all()
    with pytest.raises(cbm.InputError, match="horizon must be a time, 0 or more, not -1"):
        unit.failure_probability(-1)
    with pytest.raises(cbm.InputError, match="quantile must be a probability"):
        unit.remaining_life([0.5, 95])
