"""The manual's examples run and print what it shows, and its links lead somewhere."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import jax
import pytest

import jaxcbm as cbm
from jaxcbm.__main__ import main
from tests.problems import BLADE
from tests.records import records

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# In these pages, a block of text shows lines that the commands before it print.
WITH_OUTPUT = ("README.md", "tutorial.md")
COMMAND = re.compile(r"^(?:\$|\./run) jaxcbm (.*?)(?: > (\S+))?$", re.MULTILINE)


def blocks(page):
    languages = "python|console|sh|text" if page.name in WITH_OUTPUT else "python|console"
    return re.findall(rf"^```({languages})\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def words(line, number=float):
    return [number(word) if re.fullmatch(r"-?\d+\.\d+", word) else word for word in line.split()]


def roughly(word):
    return pytest.approx(float(word), rel=1e-4)


def not_printed(shown, printed):
    """The first line shown that is not printed, in that order. A fifth digit may differ between machines."""
    lines = map(words, printed.splitlines())
    wanted = filter(str.strip, shown.splitlines())
    return next((line for line in wanted if words(line, roughly) not in lines), None)


def test_output_may_be_shortened_but_not_changed():
    printed = "Inspect every 5.14 months.\n\n  Fails   7.37 %\nRate 0.108024\n"
    assert not_printed("Inspect every 5.14 months.\nRate  0.108025", printed) is None
    assert not_printed("Fails 7.38 %", printed) == "Fails 7.38 %"
    assert not_printed("Rate 0.108024\nFails 7.37 %", printed) == "Fails 7.37 %"


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name == "tutorial.md"))
        for page in PAGES
        if blocks(page)
    ],
)
def test_a_pages_examples_run_and_print_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "jaxcbm/examples", "jaxcbm/examples")
    namespace, printed = {}, ""
    for language, code in blocks(page):
        if language == "text":
            assert not_printed(code, printed) is None, printed
            printed = ""
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            printed += capsys.readouterr().out
        for command, target in COMMAND.findall(code):
            status, output = main(shlex.split(command, comments=True)), capsys.readouterr()
            assert status == 0, output.err
            printed += output.out
            if target:
                Path(target).write_text(output.out, encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_results_are_jax_arrays_only_where_the_manual_says_so():
    policy = cbm.Policy(5.3, 16, 5)
    for result in cbm.evaluate(BLADE, policy), cbm.optimize(BLADE), cbm.optimize(BLADE).evaluation:
        assert isinstance(result.cost_rate, jax.Array)
    simulated, fitted = cbm.simulate(BLADE, policy, key=0), cbm.fit(*records(BLADE.process))
    assert isinstance(simulated.cost_rate, float) and isinstance(fitted.log_likelihood, float)


@pytest.mark.slow
def test_gradient_descent_finds_the_best_gauge():
    example = runpy.run_path(str(ROOT / "examples/choose_gauge.py"))
    sigma, slope = example["main"]()
    assert abs(slope) < 1
    best, *others = (example["best_cost"](example["jnp"].array(sigma * f, float))[0] for f in (1, 0.9, 1.1))
    assert best < min(others)


@pytest.mark.slow
def test_the_network_learns_policies():
    assert runpy.run_path(str(ROOT / "examples/policy_network.py"))["main"]() < 0.005


@pytest.mark.slow
def test_a_network_learns_the_wear_through_the_optimum():
    before, after = runpy.run_path(str(ROOT / "examples/wear_network.py"))["main"](15)
    assert after < min(before / 3, 0.05)


@pytest.mark.slow
def test_the_price_of_a_planned_replacement_and_the_pace_decide_the_least_cost(optimised_code):
    totals = runpy.run_path(str(ROOT / "examples/sobol_indices.py"))["main"](128)
    # The cost goes with the pace, and nearly with that price, so each has about half of the variance.
    assert totals["process.shape"] == pytest.approx(0.6, abs=0.1)
    assert totals["costs.preventive"] == pytest.approx(0.4, abs=0.1)
    assert max(totals["costs.imperfect"], totals["costs.perfect"]) < 0.01
