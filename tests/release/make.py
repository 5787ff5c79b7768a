"""Save what a release promises in a folder named after its version, which the tests then hold the code to.

    PYTHONPATH=<a checkout of the release> ./run python tests/release/make.py

The folder 0.1.0 was made from commit 9eae826. Never make a folder again from later code.
"""

import contextlib
import json
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import jax
import xarray as xr
from interface import flags, printed, signatures, study_facts

import jaxcbm as cbm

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
ASSETS = "id,site,noise.sigma,costs.corrective\nT-01,north,1.1,\nT-02,offshore,1.2,500000\n"
COSTS = "--d-cm 8 --imperfect 50 --perfect 400 --preventive 9000 --corrective 60000"
FIT = "fit readings.csv --process gamma --exponent 1"
FLEET = "fleet blade.toml assets.csv"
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


def save_stores(name, command, folder):
    """A finished store with a tile for each scenario, and the same one broken off after two tiles."""
    from jaxcbm._files.store import Store
    from jaxcbm._questions.sweep.plan import Plan

    def write_two(store, number, *tile, write=Store.write):
        if number < 2:
            write(store, number, *tile)

    with mock.patch.object(Plan, "tile_shape", lambda plan, *_: (1, *plan.shape[1:])):
        printed(f"{command} --out {folder}/finished.zarr")
        with mock.patch.object(Store, "write", write_two), contextlib.suppress(AssertionError):
            printed(f"{command} --out {folder}/unfinished.zarr")
    shutil.make_archive(name, "zip", folder)
    data = xr.open_zarr(f"{folder}/finished.zarr", chunks=None)
    return {"command": command, "variables": {name: array.dims for name, array in data.items()}}


def make():
    save("signatures.json", signatures())
    save("flags.json", flags())
    inputs = {"every-table.toml": EVERY_TABLE, "assets.csv": ASSETS}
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
    save("studies.json", {name: study_facts(name) for name in ("fitted.toml", "every-table.toml")})
    printed(f"{FLEET} --out fleet.csv --force")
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
