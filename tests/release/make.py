"""Save what a release promises in a folder named after its version, which the tests then hold the code to.

    PYTHONPATH=<a checkout of the release> ./run python tests/release/make.py

The folder 0.1.0 was made from commit 9eae826, and 0.2.0 from c297c4a. This script follows the newest release,
since it reaches into the package to break a sweep off. Never make a folder again from later code.
"""

import contextlib
import json
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import jax
import xarray as xr
from interface import flags, policy_facts, printed, signatures, study_facts

import jaxcbm as cbm
from jaxcbm._sweep.plan import SweepPlan
from jaxcbm._sweep.store import Store

EVERY_TABLE = """\
version = 1
name = "Pipe wall, Ø 300"
start = 32.0
d_cm = 12.0
direction = "falling"
interest = 0.004

[units]
time = "month"
level = "mm"
money = "EUR"

[process]
kind = "gamma"
shape = 0.4
rate = 1.147
exponent = 1.1

[noise]
sigma = 1.0
bias = 0.2
growth = 0.02

[costs]
imperfect = 2000
perfect = 3000
preventive = 225000
corrective = 440000
downtime = 30000

[[gauges]]
price = 2400
noise = { sigma = 0.8, bias = -0.1, growth = 0.01 }

[policy]
tau = 5
d_pm = 16.5
m = 2
first = 15
stages = [2]
confirm = true

[search]
strategy = "SB"
tau = { min = 2, max = 9 }
d_pm = [15, 16, 17, 18]
m = { min = 1, max = 6 }
max_failure_probability = 0.05
schedule = "periodic"
confirm = true

[fit]
parameters = ["process.shape", "process.rate"]
covariance = [[0.0016, 0.004], [0.004, 0.0132]]
"""
VERSION_2 = """\
version = 2
name = "Gearbox"
d_cm = 20.0
spread = 0.2

[process]
kind = "inverse_gaussian"
mean = 0.47
shape = 0.3

[clock]
kind = "three_stage"
run_in = 2.0
run_in_time = 1.5
onset = 60.0
power = 2.0

[noise]
sigma = 1.0

[costs]
imperfect = 2000
perfect = 3000
preventive = 225000
corrective = 440000

[repair]
price = 90000
effect = 0.6

[policy]
tau = 5
d_pm = 15
m = 2
repairs = 1

[search]
repairs = [0, 1, 2]

[fit]
parameters = ["process.mean", "spread"]
covariance = [[0.0004, 0.0001], [0.0001, 0.0009]]

[[covariates]]
column = "load"
law = "power"
at = 80.0
coefficient = 1.4
standard_error = 0.2
seen = [40.0, 70.0]

[[covariates]]
column = "site"
law = "category"
at = "north"
coefficient = { north = 0.0, offshore = 0.3 }

[evidence]
doubts = ["The steps of a unit are not independent."]

[[evidence.rivals]]
process = { kind = "gamma", shape = 0.55, rate = 1.15 }
spread = 0.25
clock = { kind = "exponential", growth = 0.01 }
parameters = ["process.shape"]
covariance = [[0.002]]

[evidence.readings]
start = 0.0
furthest = 14.5
sigma = 1.0
start_sigma = 0.0
units = 12
ages = [[5.0, 10.0], [4.0, 12.0, 24.0]]
levels = [[3.9, 6.1], [3.0, 8.2, 14.5]]
"""
ASSETS = "id,site,noise.sigma,costs.corrective\nT-01,north,1.1,\nT-02,offshore,1.2,500000\n"
COSTS = "--d-cm 8 --imperfect 50 --perfect 400 --preventive 9000 --corrective 60000"
FIT = "fit readings.csv --process gamma --exponent 1"
FLEET = "fleet blade.toml assets.csv"
REPAIR = "--set repair.price=90000 --set repair.effect=0.6"
CRACKS = "unit,age,length\nA,10,6.1\nA,20,11.8\nA,26,15.2\nB,23,9.5\n"
JSON_COMMANDS = {
    "evaluate": "evaluate blade.toml --tau 5.3 --d-pm 16 --m 5",
    "evaluate-schedule": "evaluate blade.toml --times 20,26,31 --d-pm 15,16,16.5 --m inf",
    "evaluate-every-table": "evaluate every-table.toml",
    "simulate": "simulate blade.toml --tau 5.3 --d-pm 16 --m 5 --cycles 20000",
    "fit": FIT,
    "optimize": "optimize blade.toml --round",
    "optimize-by-age": "optimize blade.toml --round --set costs.imperfect=5e4 --set costs.perfect=6e4",
    "optimize-fitted": "optimize fitted.toml",
    "optimize-delayed": "optimize blade.toml --schedule delayed --risk-curve",
    "optimize-in-use": "optimize in-use.toml",
    "optimize-adaptive": "optimize blade.toml --schedule adaptive --strategy S0",
    "optimize-repairs": f"optimize blade.toml {REPAIR} --repairs 1 --strategy S0",
    "evaluate-repairs": f"evaluate blade.toml {REPAIR} --tau 5.3 --d-pm 16 --m 5 --repairs 1",
    "simulate-adaptive": "simulate blade.toml --policy policy.json --cycles 20000",
    "advise": "advise fitted.toml readings.csv --tau 3 --d-pm 9 --m inf --horizon 24",
    "advise-adaptive": "advise blade.toml cracks.csv --policy policy.json",
}
SWEEPS = {
    "optima": "sweep blade.toml --vary noise.sigma=1,1.1,1.2",
    "surface": "sweep blade.toml --vary noise.sigma=1,1.1,1.2 --surface --tau 5,6 --d-pm 15,16 --m 0,5,inf",
}
# Every field in its order, as a user would write it, with the gauge that the layout is meant for.
RESOLUTIONS = {
    "whole": (1.0, ["whole", 64, 192, 24, 32, 24.0, 2, 64, None, True, 0]),
    "window": (0.1, ["window", 48, 96, 24, 32, 24.0, 2, 64, 1e-6, False, 0]),
    "pieces": (1.0, ["pieces", 48, 96, 24, 64, 24.0, 2, 64, None, True, 12]),
}


def save(name, content):
    Path(name).write_text(json.dumps(content, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


def resolution_facts(sigma, fields):
    problem, policy = cbm.example("blade").problem.replace({"noise.sigma": sigma}), (5.3, 16, 5)
    result = cbm.evaluate(problem, cbm.Policy(*policy), resolution=cbm.Resolution(*fields))
    assert result.error < 1e-7, result
    return {"sigma": sigma, "policy": policy, "fields": fields, "cost_rate": float(result.cost_rate)}


def in_small_tiles():
    return mock.patch.object(SweepPlan, "tile_shape", lambda plan, *_: (1, *plan.shape[1:]))


def broken_off(command, after):
    def write_some(store, number, *tile, write=Store.write):
        if number < after:
            write(store, number, *tile)

    with mock.patch.object(Store, "write", write_some), contextlib.suppress(AssertionError):
        printed(command)


def save_stores(name, command, folder):
    """A finished store with a tile for each scenario, and the same one broken off after two tiles."""
    with in_small_tiles():
        printed(f"{command} --out {folder}/finished.zarr")
        broken_off(f"{command} --out {folder}/unfinished.zarr", after=2)
    shutil.make_archive(name, "zip", folder)
    data = xr.open_zarr(f"{folder}/finished.zarr", chunks=None)
    return {"command": command, "variables": {name: array.dims for name, array in data.items()}}


def make():
    save("signatures.json", signatures())
    save("flags.json", flags())
    inputs = {"every-table.toml": EVERY_TABLE, "version-2.toml": VERSION_2}
    inputs |= {"assets.csv": ASSETS, "cracks.csv": CRACKS}
    inputs |= {"blade.toml": printed("example blade"), "readings.csv": printed("example readings")}
    inputs["in-use.toml"] = inputs["blade.toml"] + "\n[policy]\ntau = 6.2\nd_pm = 16\nm = 0\n"
    for name, text in inputs.items():
        Path(name).write_text(text, encoding="utf-8")
    save("resolutions.json", {layout: resolution_facts(*case) for layout, case in RESOLUTIONS.items()})
    stores = {}
    for name, command in SWEEPS.items():
        with tempfile.TemporaryDirectory() as folder:
            stores[name] = save_stores(name, command, folder)
    save("stores.json", stores)
    printed(f"{FIT} {COSTS} --out fitted.toml --force")
    studies = "fitted.toml", "every-table.toml", "version-2.toml"
    save("studies.json", {name: study_facts(name) for name in studies})
    printed(f"{JSON_COMMANDS['optimize-adaptive']} --save-policy policy.json")
    save("policies.json", {"policy.json": policy_facts("policy.json")})
    printed(f"{FLEET} --out fleet.csv --force")
    with tempfile.TemporaryDirectory() as folder, in_small_tiles():
        broken_off(f"{FLEET} --out {folder}/resumed.csv", after=1)
        shutil.make_archive("fleet", "zip", folder)
    outputs = {
        name: {"command": command, "output": json.loads(printed(f"{command} --json"))}
        for name, command in JSON_COMMANDS.items()
    }
    save("outputs.json", outputs)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    (release := Path(__file__).with_name(cbm.__version__)).mkdir()
    with contextlib.chdir(release):
        make()
