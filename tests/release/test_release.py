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

HERE = Path(__file__).parent
RELEASES = "0.1.0", "0.2.0"
# Of the newest release. The others compile programs that no other test needs, or run what these do.
QUICK = ("evaluate", "simulate", "fit", "optimize", "optimize-by-age", "optimize-in-use", "surface")


def saved(release, name):
    path = HERE / release / f"{name}.json"
    return json.loads(path.read_text("utf-8")) if path.exists() else {}


def each_of(name, *, quick=None):
    """Run a test for each entry of a saved file, in each release that has it."""

    def entry(release, key, facts):
        is_quick = quick is None or (key in quick and release == RELEASES[-1])
        return pytest.param(
            release, key, facts, id=f"{release}-{key}", marks=() if is_quick else pytest.mark.slow
        )

    entries = [entry(release, *each) for release in RELEASES for each in saved(release, name).items()]
    return pytest.mark.parametrize(("release", "name", "released"), entries, indirect=["release"])


@pytest.fixture(params=RELEASES)
def release(request, tmp_path, monkeypatch):
    """The test runs in a copy of the release's folder."""
    monkeypatch.chdir(shutil.copytree(HERE / request.param, tmp_path / "release"))
    return request.param


def like(released, now):
    """What there is now, without the keys that have been added since."""
    if isinstance(released, dict):
        return {key: like(part, now[key]) for key, part in released.items()}
    if isinstance(released, list):
        return [like(*parts) for parts in zip(released, now, strict=True)]
    return now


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


def test_signatures_are_kept(release):
    now = interface.signatures()
    for name, released in saved(release, "signatures").items():
        assert set(released.get("bases", [])) <= set(now[name].get("bases", [])), name
        assert broken_calls(released.get("parameters", []), now[name].get("parameters", [])) == [], name
        for member, parameters in released.get("members", {}).items():
            assert broken_calls(parameters or [], now[name]["members"][member] or []) == [], (name, member)


@each_of("flags")
def test_flags_are_kept(release, name, released):
    now = interface.flags()[name]
    count = len(released["arguments"])
    assert now["arguments"][:count] == released["arguments"]
    for flag, usage in released["options"].items():
        assert set(usage["choices"]) <= set(now["options"][flag]["choices"]), flag
        assert now["options"][flag] | {"choices": []} == usage | {"choices": []}, flag
    added = [usage for flag, usage in now["options"].items() if flag not in released["options"]]
    assert not any(usage["required"] for usage in added + now["arguments"][count:])


@each_of("outputs", quick=QUICK)
def test_json_keeps_its_keys_and_its_costs(release, name, released):
    now = interface.leaves(json.loads(interface.printed(f"{released['command']} --json")))
    before = {path: x for path, x in interface.leaves(released["output"]).items() if path != ".notes[]"}
    assert set(before) - set(now) == set()
    assert [path for path, x in before.items() if isinstance(x, str) != isinstance(now[path], str)] == []
    # A simulation may draw other numbers, and a curve may choose other points.
    costs = [path for path in before if path.endswith(("cost_rate", "log_likelihood")) and "[]" not in path]
    costs += [path for path in before if name.startswith("advise") and path.endswith("].level")]
    tolerance = {"abs": 5 * now[".standard_error"]} if name.startswith("simulate") else {"rel": 1e-5}
    assert costs
    assert {path: now[path] for path in costs} == pytest.approx({at: before[at] for at in costs}, **tolerance)


@each_of("studies")
def test_a_study_opens_whole(release, name, released):
    now = json.loads(json.dumps(interface.study_facts(name)))
    assert like(released, now) == released


@each_of("policies")
def test_a_saved_policy_opens_whole_and_decides_as_it_did(release, name, released):
    assert like(released, json.loads(json.dumps(interface.policy_facts(name)))) == released


@each_of("resolutions")
def test_a_resolution_built_by_hand_gives_the_released_cost_rate(release, name, released):
    problem, policy = BLADE.replace({"noise.sigma": released["sigma"]}), cbm.Policy(*released["policy"])
    resolution = cbm.Resolution(*released["fields"])
    assert resolution.layout == name
    cost_rate = float(cbm.cost_rate(problem, policy, resolution=resolution))
    assert cost_rate == pytest.approx(released["cost_rate"], rel=1e-7)


@pytest.fixture
def written(monkeypatch):
    """The numbers of the tiles that are written to any store."""
    numbers, write = [], Store.write
    monkeypatch.setattr(Store, "write", lambda *given: (numbers.append(given[1]), write(*given)))
    return numbers


@pytest.mark.slow
def test_a_fleet_keeps_its_columns_and_its_costs_and_what_it_had_done(release, written):
    if was_begun := Path("fleet.zip").exists():
        shutil.unpack_archive("fleet.zip")
    interface.printed("fleet blade.toml assets.csv --out resumed.csv")
    assert written == [1 if was_begun else 0]
    assert not Path("resumed.csv.unfinished").exists()
    released, now = (
        list(csv.DictReader(Path(name).read_text("utf-8").splitlines()))
        for name in ("fleet.csv", "resumed.csv")
    )
    assert len(now) == len(released) == 2
    for row, before in zip(now, released, strict=True):
        assert before.keys() <= row.keys()
        for name in ("row", "id", "site", "strategy", "m", "error", "note", "noise.sigma"):
            assert row[name] == before[name]
        for name in (name for name in before if "cost_rate" in name):
            assert float(row[name]) == pytest.approx(float(before[name]), rel=1e-6)


@each_of("stores")
def test_a_finished_store_is_exported_and_left_as_it_is(release, name, released):
    shutil.unpack_archive(f"{name}.zip")
    before = contents(Path("finished.zarr"))
    interface.printed(f"{released['command']} --out finished.zarr --csv table.csv")
    assert contents(Path("finished.zarr")) == before
    data = xr.open_zarr("finished.zarr", chunks=None)
    assert {key: list(array.dims) for key, array in data.items()} == released["variables"]
    exported = [float(row["cost_rate"]) for row in csv.DictReader(Path("table.csv").read_text().splitlines())]
    np.testing.assert_allclose(sorted(exported), np.sort(data["cost_rate"].values, axis=None), rtol=1e-12)


@each_of("stores")
def test_an_unfinished_store_is_finished_and_keeps_its_results(release, name, released, written):
    shutil.unpack_archive(f"{name}.zip")
    chunks = {path: x for path, x in contents(Path("unfinished.zarr")).items() if path.name.startswith("c.")}
    assert sum(path.parent.name == "cost_rate" for path in chunks) == 2
    interface.printed(f"{released['command']} --out unfinished.zarr")
    assert written == [2]
    assert chunks.items() <= contents(Path("unfinished.zarr")).items()
    now, before = (xr.open_zarr(f"{state}.zarr", chunks=None) for state in ("unfinished", "finished"))
    assert {key: list(array.dims) for key, array in now.items()} == released["variables"]
    xr.testing.assert_allclose(now["cost_rate"], before["cost_rate"], rtol=1e-6)


def test_the_citation_names_this_version():
    assert f"\nversion: {cbm.__version__}\n" in (HERE.parents[1] / "CITATION.cff").read_text("utf-8")
