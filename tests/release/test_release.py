"""Whatever worked in a release still works. `make.py` saved what each folder here holds.

Additions are allowed: a new name, flag or key, or a new last parameter that has a default.
"""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxcbm as cbm
from jaxcbm._sweep.store import Store
from tests.problems import BLADE
from tests.release import interface
from tests.sweeps import contents

RELEASE = Path(__file__).with_name("0.1.0")
# The others compile programs that no other test needs.
QUICK = ("evaluate", "simulate", "fit", "optimize", "optimize-by-age", "optimize-in-use", "surface")


def saved(name):
    return json.loads((RELEASE / f"{name}.json").read_text("utf-8"))


def each_of(name):
    """Run a test for each entry of a saved file."""
    return pytest.mark.parametrize(("name", "released"), saved(name).items(), ids=list(saved(name)))


def each_run_of(name):
    runs = [
        pytest.param(key, run, id=key, marks=() if key in QUICK else pytest.mark.slow)
        for key, run in saved(name).items()
    ]
    return pytest.mark.parametrize(("name", "released"), runs)


@pytest.fixture(autouse=True)
def _in_a_copy_of_the_release(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "release"))


def broken_calls(released, now):
    """The parameters for which a call that was written for the release would fail, or mean another thing."""
    by_position = [parameter for parameter in released if " positional_" in parameter]
    now_by_keyword = {parameter.replace("positional_or_keyword", "keyword_only") for parameter in now}

    def is_kept(old, candidates):  # a parameter may gain a default
        return any(new == old or (len(old.split()) == 2 and new.startswith(f"{old} ")) for new in candidates)

    moved = [old for at, old in enumerate(by_position) if not is_kept(old, now[at : at + 1])]
    lost = [old for old in released if old not in by_position and not is_kept(old, now_by_keyword)]
    names = {parameter.split()[0] for parameter in released}
    added = [new.split() for new in now if new.split()[0] not in names]
    return moved + lost + [name for name, kind, *default in added if not default and "var_" not in kind]


@pytest.mark.parametrize(
    ("now", "is_broken"),
    [
        (lambda a, b=1, c=2, *, key=None, more=0: None, False),
        (lambda a=0, b=1, key=None: None, False),
        (lambda a, c=2, b=1, *, key=None: None, True),
        (lambda a, b=2, *, key=None: None, True),
        (lambda a, b=1, *, seed=None: None, True),
        (lambda a, b=1, *, key=None, more: None, True),
    ],
)
def test_only_additions_pass(now, is_broken):
    released = interface.parameters(lambda a, b=1, *, key=None: None)
    assert bool(broken_calls(released, interface.parameters(now))) == is_broken


def test_signatures_are_kept():
    now = interface.signatures()
    for name, released in saved("signatures").items():
        assert set(released.get("bases", [])) <= set(now[name].get("bases", [])), name
        assert broken_calls(released.get("parameters", []), now[name].get("parameters", [])) == [], name
        for member, parameters in released.get("members", {}).items():
            assert broken_calls(parameters or [], now[name]["members"][member] or []) == [], (name, member)


@each_of("flags")
def test_flags_are_kept(name, released):
    now = interface.flags()[name]
    count = len(released["arguments"])
    assert now["arguments"][:count] == released["arguments"]
    for flag, usage in released["options"].items():
        assert set(usage["choices"]) <= set(now["options"][flag]["choices"]), flag
        assert now["options"][flag] | {"choices": []} == usage | {"choices": []}, flag
    added = [usage for flag, usage in now["options"].items() if flag not in released["options"]]
    assert not any(usage["required"] for usage in added + now["arguments"][count:])


@each_run_of("outputs")
def test_json_keeps_its_keys_and_its_costs(name, released):
    now = interface.leaves(json.loads(interface.printed(f"{released['command']} --json")))
    before = {path: x for path, x in interface.leaves(released["output"]).items() if path != ".notes[]"}
    assert set(before) - set(now) == set()
    assert [path for path, x in before.items() if isinstance(x, str) != isinstance(now[path], str)] == []
    # A simulation may draw other numbers, and a curve may choose other points.
    costs = [path for path in before if path.endswith(("cost_rate", "log_likelihood")) and "[]" not in path]
    tolerance = {"abs": 5 * now[".standard_error"]} if name == "simulate" else {"rel": 1e-5}
    assert costs
    assert {path: now[path] for path in costs} == pytest.approx({at: before[at] for at in costs}, **tolerance)


@each_of("studies")
def test_a_study_opens_whole(name, released):
    now = json.loads(json.dumps(interface.study_facts(name)))
    assert interface.leaves(released).keys() <= interface.leaves(now).keys()
    for key, facts in released.items():
        assert ({part: now[key][part] for part in facts} if isinstance(facts, dict) else now[key]) == facts


@each_of("resolutions")
def test_a_resolution_built_by_hand_gives_the_released_cost_rate(name, released):
    problem, policy = BLADE.replace({"noise.sigma": released["sigma"]}), cbm.Policy(*released["policy"])
    resolution = cbm.Resolution(*released["fields"])
    assert resolution.layout == name
    cost_rate = float(cbm.cost_rate(problem, policy, resolution=resolution))
    assert cost_rate == pytest.approx(released["cost_rate"], rel=1e-7)


@pytest.mark.slow
def test_a_fleet_keeps_its_columns_and_its_costs():
    released = list(csv.DictReader(Path("fleet.csv").read_text("utf-8").splitlines()))
    now = list(csv.DictReader(interface.printed("fleet blade.toml assets.csv").splitlines()))
    assert len(now) == len(released) == 2
    for row, before in zip(now, released, strict=True):
        assert before.keys() <= row.keys()
        for name in ("row", "id", "site", "strategy", "m", "error", "note", "noise.sigma"):
            assert row[name] == before[name]
        for name in (name for name in before if "cost_rate" in name):
            assert float(row[name]) == pytest.approx(float(before[name]), rel=1e-6)


@each_of("stores")
def test_a_finished_store_is_exported_and_left_as_it_is(name, released):
    shutil.unpack_archive(f"{name}.zip")
    before = contents(Path("finished.zarr"))
    interface.printed(f"{released['command']} --out finished.zarr --csv table.csv")
    assert contents(Path("finished.zarr")) == before
    data = xr.open_zarr("finished.zarr", chunks=None)
    assert {key: list(array.dims) for key, array in data.items()} == released["variables"]
    exported = [float(row["cost_rate"]) for row in csv.DictReader(Path("table.csv").read_text().splitlines())]
    np.testing.assert_allclose(sorted(exported), np.sort(data["cost_rate"].values, axis=None), rtol=1e-12)


@each_of("stores")
def test_an_unfinished_store_is_finished_and_keeps_its_results(name, released, monkeypatch):
    shutil.unpack_archive(f"{name}.zip")
    chunks = {path: x for path, x in contents(Path("unfinished.zarr")).items() if path.name.startswith("c.")}
    assert sum(path.parent.name == "cost_rate" for path in chunks) == 2
    written, write = [], Store.write
    monkeypatch.setattr(Store, "write", lambda *given: (written.append(given[1]), write(*given)))
    interface.printed(f"{released['command']} --out unfinished.zarr")
    assert written == [2]
    assert chunks.items() <= contents(Path("unfinished.zarr")).items()
    now, before = (xr.open_zarr(f"{state}.zarr", chunks=None) for state in ("unfinished", "finished"))
    assert {key: list(now[key].dims) for key in released["variables"]} == released["variables"]
    xr.testing.assert_allclose(now["cost_rate"], before["cost_rate"], rtol=1e-6)


def test_the_citation_names_this_version():
    assert f"\nversion: {cbm.__version__}\n" in (RELEASE.parents[2] / "CITATION.cff").read_text("utf-8")
