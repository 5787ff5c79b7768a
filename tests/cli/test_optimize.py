"""Every study here has the blade's size and structure where it can, so that they share compilations."""

import math

import pytest

import jaxcbm as cbm
from tests.problems import BLADE

OPTIMA = {"S0": (5.9242, 15.8276, 0, 6986.1559), "SA": (4.8983, 16.0209, None, 6926.1652)}
OPTIMA["SB"] = (5.1354, 16.1169, 5, 6885.5225)
FALLING = {"d_cm = 20.0": 'start = 50\nd_cm = 30\ndirection = "falling"'}


def words(outcome):
    assert outcome.status == 0, outcome.err
    assert "nan" not in outcome.out.lower().split()
    return " ".join(outcome.out.split())


def test_the_answer_is_an_instruction(cli, blade):
    text = words(cli("optimize", blade))
    for expected in (
        "Inspect every 5.14 months, the cheap way for the first 5 inspections, then the accurate way.",
        "Replace at a reading above 16.1 cm.",
        "Cost rate 6,886 EUR per month Chance of failing in service 7.37 %",
        "86 % of its mean life of 43.2 months",
        "32.3 % against running to failure 10.3 % against the best replacement by age",
        "S0, all accurate 5.92 months 15.8 cm 0",
        "SA, all cheap 4.9 months 16 cm all",
        "cost of a planned replacement +0.809 %",
    ):
        assert expected in text
    assert "bound" not in text


def test_json_holds_the_reference_optima(cli, blade):
    answer = cli("optimize", blade, "--json").json
    assert (answer["version"], answer["best"], answer["recommended"]) == (1, "SB", "SB")
    for name, (tau, d_pm, m, cost_rate) in OPTIMA.items():
        found = answer["strategies"][name]
        assert (found["tau"], found["d_pm"]) == pytest.approx((tau, d_pm), rel=1e-3)
        assert (found["m"], found["cost_rate"]) == (m, pytest.approx(cost_rate, rel=1e-6))
        assert 0.07 < found["p_cm"] < 0.08


@pytest.mark.parametrize(
    "options", [[], pytest.param(["--max-failure-probability", 0.01], marks=pytest.mark.slow)]
)
def test_what_matters_is_what_a_change_does(cli, blade, options):
    def run(*changes):
        return cli("optimize", blade, *options, *changes, "--json").json

    low, high = (
        run("--set", f"d_cm={20 * step}")["strategies"]["SB"]["cost_rate"] for step in (0.999, 1.001)
    )
    assert run()["sensitivity"]["d_cm"] == pytest.approx(math.log(high / low) / 0.002, rel=2e-3)


def test_the_answer_is_on_the_users_scale_and_against_the_policy_in_use(cli, study_file):
    study = study_file(FALLING, "[policy]\ntau = 6.2\nd_pm = 34\nm = 0")
    text = words(cli("optimize", study))
    assert "Replace at a reading below 33.9 cm." in text
    assert "1.6 % against the policy in use" in text
    answer = cli("optimize", study, "--json").json
    assert answer["strategies"]["SB"]["d_pm"] == pytest.approx(50 - 16.1169, abs=0.01)
    assert answer["in_use"]["cost_rate"] == pytest.approx(6997.2659896, rel=1e-8)


def test_bounds_are_said_in_words(cli, study_file):
    study = study_file(FALLING, "[search]\ntau = { min = 1, max = 2 }\nd_pm = { min = 35, max = 40 }")
    text = words(cli("optimize", study, "--tau", "7:12", "--strategy", "sa"))
    assert "SA: the interval lies on a bound: 7 months is the shortest searched" in text
    assert "SA: the threshold lies on a bound: 35 cm is the latest searched" in text
    ((name, found),) = cli("optimize", study, "--strategy", "SA", "--json").json["strategies"].items()
    assert (name, found["tau_bound"], found["d_pm_bound"]) == ("SA", "upper", "lower")


@pytest.mark.parametrize(
    ("changes", "winner", "expected"),
    [
        ("costs.preventive=5e5", "run_to_failure", "Do not inspect: run each unit until it fails."),
        ("costs.imperfect=5e4 costs.perfect=6e4", "age", "replace each unit at the age of 34.5 months."),
        pytest.param(
            "costs.imperfect=0 costs.perfect=0", "S0", "is the shortest searched", marks=pytest.mark.slow
        ),
        ("noise.sigma=0", "SA", "always the cheap way"),
    ],
)
def test_odd_studies_get_their_answer(cli, blade, changes, winner, expected):
    options = [word for change in changes.split() for word in ("--set", change)]
    answer = cli("optimize", blade, *options, "--json").json
    assert expected in " ".join([answer["instruction"], *answer["notes"]])
    assert answer["recommended"] == winner
    assert sum(x for name, x in answer["sensitivity"].items() if "costs" in name) == pytest.approx(1)


@pytest.mark.slow
def test_a_limit_on_risk_holds_for_everything_offered(cli, study_file):
    study = study_file(added="[search]\nmax_failure_probability = 0.01")
    answer = cli("optimize", study, "--round", "--json").json
    best, rounded = answer["strategies"][answer["best"]], answer["round"]
    assert best["p_cm"] == pytest.approx(0.01, rel=1e-3)
    options = ("--tau", rounded["tau"], "--d-pm", rounded["d_pm"], "--m", rounded["m"])
    result = cli("evaluate", study, *options, "--json").json
    assert result["p_cm"] <= 0.01
    assert best["cost_rate"] <= result["cost_rate"] <= 1.01 * best["cost_rate"]
    assert "Run to failure 100 % 10,174 too risky" in words(cli("optimize", study))


def test_round_numbers_are_round_on_the_users_scale(cli, study_file):
    study = study_file({"d_cm = 20.0": "start = 0.7\nd_cm = 20.7"})
    rounded = cli("optimize", study, "--round", "--json").json["round"]
    assert (rounded["tau"], rounded["d_pm"], rounded["m"]) == (5, 17, 5)
    dear = ("--set", "costs.imperfect=5e4", "--set", "costs.perfect=6e4")
    assert cli("optimize", study, *dear, "--round", "--json").json["round"]["age"] == 35


@pytest.mark.slow
def test_a_schedule_can_be_run_as_printed(cli, blade):
    answer = cli("optimize", blade, "--schedule", "delayed", "--json").json
    found = answer["schedule"]
    assert answer["recommended"] == "delayed"
    assert found["cost_rate"] < answer["strategies"]["SB"]["cost_rate"]
    policy = cbm.Policy(found["tau"], found["d_pm"], found["m"] or 0, first=found["first"])
    assert answer["instruction"].startswith(f"Inspect first at {found['first']:.3g} months")
    played = cbm.simulate(
        BLADE, policy.replace(m=math.inf) if found["m"] is None else policy, key=0, cycles=50_000
    )
    assert abs(played.cost_rate - found["cost_rate"]) < 4 * played.standard_error


def test_a_fitted_study_gives_a_range_and_a_loss(cli, study_file):
    study = study_file(added='[fit]\nparameters = ["process.shape"]\ncovariance = [[0.00293764]]')
    spread = cli("optimize", study, "--json").json["uncertainty"]
    # The shape sets the pace, and is known to 10 %. So is the cost, but for that of the inspections.
    assert math.log(spread["high"] / spread["low"]) == pytest.approx(2 * 1.645 * 0.1, rel=0.1)
    assert 0 < spread["mean_loss"] < spread["high_loss"] < 0.01
    assert f"this policy costs from {spread['low']:,.0f} to" in words(cli("optimize", study))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--tau 0:5", "tau must be a finite number above 0"),
        ("--tau 5:1", "tau must run from low to high"),
        ("--tau 1:5:1e9", "LOW:HIGH:COUNT"),
        ("--tau 1e-9", "limit"),
        ("--m 1.5", "m must be a whole number"),
        ("--strategy SC", "strategy cannot be 'SC'"),
        ("--max-failure-probability 5", "above 0 and at most 1"),
        ("--max-failure-probability nan", "above 0 and at most 1"),
        ("--schedule staged", "needs a further kind of inspection"),
        ("--schedule free --tau 5", "cannot go with tau"),
        ("--report none/page.html", "there is no folder"),
        ("--tau 1e308", "tau reaches 1e+308"),
        ("--tau 1:9:10000 --d-pm 1:19:10000 --m 0:9999", "1,000,100,000,000 policies to search"),
        ("--report blade.toml --force", "would overwrite the study"),
    ],
)
def test_bad_options_get_one_line(cli, blade, options, message):
    assert message in cli("optimize", blade, *options.split()).error


def test_a_report_is_not_overwritten_unasked(cli, blade, tmp_path):
    (tmp_path / "page.html").write_text("mine")
    assert "--force" in cli("optimize", blade, "--report", "page.html").error
    assert (tmp_path / "page.html").read_text() == "mine"
