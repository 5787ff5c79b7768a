"""Studies and policies that are damaged, or made to exhaust their reader, get a short refusal."""

import json

import numpy as np
import pytest

import jaxcbm as cbm
from jaxcbm._io.examples import example_text
from jaxcbm._io.study import parse_study

BLADE = example_text("blade")
STUDIES = {
    "line 2 has a key of more than 8 dotted parts": "version = 1\n" + "a." * 15_000 + "a = 1",
    "line 1 has a key of more than 8": "[" + '"a" . ' * 15_000 + "a]",
    "line 3 has a key of more than 8": "a = '''\"\n'''\nb = { " + "a." * 15_000 + "a = 1 }",
    "brackets more than 8 deep": "a = " + "[\n" * 50_000,
    "line 1 has brackets": "a = " + "{a = " * 50_000,
    "of 5,000 characters": "version = " + "9" * 5000,
    "of 5,002 characters": "version = 1\nname = 0x" + "f" * 5000,
    "past the limit of 50,000": "".join(f"[k{at}.a.a.a.a.a.a]\n" for at in range(8000)),
    "300 .* tables, and the limit is 256": BLADE + "[[gauges]]\nprice = 1\nnoise.sigma = 1\n" * 300,
}


@pytest.mark.parametrize("cause", STUDIES)
def test_studies_past_a_limit(cause):
    with pytest.raises(cbm.LimitError, match=f"^s.toml: .*{cause}"):
        parse_study(STUDIES[cause], "s.toml")


@pytest.mark.parametrize("quote", ['"', "'", '"""', "'''"])
def test_text_and_comments_count_toward_no_limit(quote):
    name = "a.[{" * 20 + "9" * 2000
    text = BLADE.replace('"Wind turbine blade"', f"{quote}{name}{quote} # ' {name}")
    assert parse_study(text, "s.toml").name == name


def test_a_covariance_whose_correlation_overflows():
    fit = '[fit]\nparameters = ["process.shape", "process.rate"]\ncovariance = [[1e-9, 1e308], [1e308, 1e-9]]'
    with pytest.raises(cbm.InputError, match="no negative variance"):
        parse_study(BLADE + fit, "s.toml")


def test_readings_that_lie_endlessly_far_behind():
    numbers = "start = 0\nfurthest = -1e308\nsigma = 1\nstart_sigma = 0\nunits = 1"
    study = parse_study(f"{BLADE}[evidence.readings]\n{numbers}\nages = [[5]]\nlevels = [[3]]", "s.toml")
    assert "or 0 % of the way" in study.doubts[0]


@pytest.fixture
def stored(tmp_path):
    """The JSON of a small policy, which replaces above a level of 15."""
    tables = np.array([[0, 0], [5, 0], [0, -1]]).reshape(3, 1, 1, 2)
    policy = cbm.AdaptivePolicy(cbm.example("blade").problem, [0], [0], [0, 15], *tables, filtered=False)
    cbm.save_policy(policy, path := tmp_path / "saved.json")
    assert cbm.load_policy(path).decide().wait == 5
    return json.loads(path.read_text())


POLICIES = [
    ("ages", f"[{'9' * 5000}]", "ages must be a finite number"),
    ("ages", f"[{'9' * 400}]", "ages must be a finite number"),
    ("version", "9" * 5000, "version inf is not"),
    ("ages", "[1e300]", "ages holds 1e.300, which is far beyond"),
    ("levels", "[-1e300, 15]", "levels holds -1e.300"),
    ("variances", "[1e300]", "variances holds"),
    ("wait", "[[[1e-300, 0]]]", "a wait of 1e-300"),
    ("wait", "[[[1e-9, 0]]]", "the median wait is 1e-09"),
    ("wait", "[[[5, 1e300]]]", "a wait of 1e.300"),
    ("wait", "[" * 100_000, "nested too deeply"),
    ("wait", "[" + "[]," * 2**20 + "[]]", "brackets and quotes"),
    ("problem", json.dumps("a." * 15_000 + "a = 1"), "dotted parts"),
    ("problem", json.dumps(BLADE.replace("rate = ", "exponent = 1e-300\nrate = ")), "nominal life of inf"),
]


@pytest.mark.parametrize(("key", "value", "cause"), POLICIES, ids=[cause for *_, cause in POLICIES])
def test_policies_past_a_limit(stored, tmp_path, key, value, cause):
    (path := tmp_path / "p.json").write_text(json.dumps({**stored, key: "?"}).replace('"?"', value))
    with pytest.raises(cbm.InputError, match=f"p.json.*{cause}"):
        cbm.load_policy(path)


def test_a_policy_that_replaces_a_new_unit_at_once(stored, tmp_path):
    (path := tmp_path / "p.json").write_text(json.dumps(stored | {"wait": [[[0, 0]]], "kind": [[[-1, -1]]]}))
    with pytest.raises(cbm.LimitError, match="a wait of 0 "):
        cbm.load_policy(path)
