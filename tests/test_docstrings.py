"""Every public docstring gives its arguments, what it returns and raises, and an example that runs."""

import dataclasses
import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import jaxcbm as cbm
from jaxcbm import plot

PUBLIC = {name: getattr(cbm, name) for name in cbm.__all__ if name != "__version__"}
PUBLIC |= {f"plot.{name}": getattr(plot, name) for name in plot.__all__}
# The methods that the reference offers to users. Those of `Process` are for subclasses to supply.
METHODS = (
    *("Problem.replace", "Policy.age", "Policy.threshold", "Schedule.age", "Schedule.threshold"),
    *("Study.replace", "Study.to_level", "Study.to_wear", "Fit.study"),
    *("AdaptivePolicy.decide", "AdaptiveOptimum.rounded"),
)
PUBLIC |= {name: getattr(PUBLIC[name.split(".")[0]], name.split(".")[1]) for name in METHODS}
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
        can_raise = "." not in value.__qualname__ or "raise " in inspect.getsource(value)
        returns = inspect.signature(value).return_annotation is not None
        needed = [*["Returns"] * returns, *["Raises"] * can_raise]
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
        raise NotImplementedError

    assert lacking(scale) == ["Returns", "Raises", "Example", "by", "factor"]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_is_complete(name):
    assert lacking(PUBLIC[name]) == []


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW))
        for name, value in PUBLIC.items()
        if ">>>" in inspect.getdoc(value)
    ],
)
def test_an_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {"cbm": cbm}, name, None, 0)
    runner, report = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE), []
    runner.run(example, out=report.append)
    plt.close("all")
    assert not report, "".join(report)
