"""Every public docstring gives its arguments, what it returns and raises, and an example that runs."""

import dataclasses
import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxcbm as cbm
from jaxcbm import plot

PUBLIC = {name: getattr(cbm, name) for name in cbm.__all__ if name != "__version__"}
PUBLIC |= {f"plot.{name}": getattr(plot, name) for name in plot.__all__}
REFERENCE = (Path(__file__).parents[1] / "docs/reference.md").read_text("utf-8")


def methods_of(name):
    """The methods of a class that the reference shows, and any other of its own that has an example."""
    owner = PUBLIC[name]
    own = [key for key, _ in inspect.getmembers(owner, inspect.isroutine) if key in vars(owner)]
    shown = [key for key in own if not key.startswith("_")]
    if listed := re.search(rf"^::: jaxcbm\.{name}\n(?:    .*\n)*? +members: (.*)", REFERENCE, re.MULTILINE):
        shown = [key for key in shown if ">>>" in (inspect.getdoc(getattr(owner, key)) or "")]
        shown += [key for key in re.findall(r"\w+", listed[1]) if callable(getattr(owner, key, None))]
    return {f"{name}.{key}": getattr(owner, key) for key in shown}


for name in [name for name, value in PUBLIC.items() if inspect.isclass(value)]:
    PUBLIC |= methods_of(name)
# These examples compile programs that no other test needs.
SLOW = (
    "plot.cost_against_risk",
    "optimize_schedule",
    "AdaptiveOptimum.rounded",
)


def lacking(value):
    """The sections and the arguments that a Google-style docstring should have, and has not."""
    sections = dict(re.findall(r"^(\w+):\n((?:(?:    .*)?\n)*)", f"{inspect.getdoc(value)}\n", re.MULTILINE))
    if inspect.isclass(value):
        fields = (
            [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        names = fields or getattr(value, "_fields", [])
        needed = ["Raises"] * hasattr(value, "__post_init__")
    else:
        names = [name for name in inspect.signature(value).parameters if name != "self"]
        can_raise = "." not in value.__qualname__ or re.search(r"raise (?!NotImpl)", inspect.getsource(value))
        returns = inspect.signature(value).return_annotation is not None
        needed = [*["Returns"] * returns, *["Raises"] * bool(can_raise)]
    listed = sections.get("Args", "") + sections.get("Attributes", "")
    described = re.findall(r"^    \**(\w+): \S", listed, re.MULTILINE)
    missing = [title for title in needed if not sections.get(title, "").strip()]
    missing += ["Example"] * (">>>" not in sections.get("Example", ""))
    return missing + sorted(set(names) ^ set(described))


def test_what_a_docstring_lacks_is_found():
    def scale(x, factor):
        """Scale.

        Args:
            x: A number.
            by: Another.

        Example:
            Call it.
        """
        raise ValueError

    assert lacking(scale) == ["Returns", "Raises", "Example", "by", "factor"]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_is_complete(name):
    # Users write the methods of a process, and do not call them. Their example is examples/shock_process.py.
    assert set(lacking(PUBLIC[name])) <= ({"Example"} if name.startswith("Process.") else set())


def test_the_methods_are_among_them():
    assert {"Problem.replace", "Problem.at_pace", "Study.values", "Prediction.remaining_life"} <= set(PUBLIC)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW))
        for name, value in PUBLIC.items()
        if ">>>" in (inspect.getdoc(value) or "")
    ],
)
def test_an_example_prints_what_it_shows(name, tmp_path, monkeypatch, request):
    if "adaptive" in name.lower():  # these load what the tests of adaptive policies have compiled
        request.getfixturevalue("optimised_code")
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {"cbm": cbm}, name, None, 0)
    runner, report = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE), []
    runner.run(example, out=report.append)
    plt.close("all")
    assert not report, "".join(report)
