"""A small sweep of surfaces in twelve tiles, for the tests in which the optimum is not the point."""

import numpy as np
import pytest

import jaxcbm as cbm
from jaxcbm._sweep import surfaces

VARY = {"costs.corrective": [60.0, 80, 150], "noise.sigma": [2.0, 2.1, 2.2, 2.3, 2.4, 2.5]}
GRID = {"tau": [1.3, 1.47, 1.6, 2], "d_pm": [6, 6.5], "m": [0, 3, np.inf]}
OPTIONS = [
    *(f"--vary={name}={','.join(map(str, values))}" for name, values in VARY.items()),
    *(f"--{name.replace('_', '-')}={','.join(map(str, values))}" for name, values in GRID.items()),
    "--surface",
]
# Two intervals of one gauge, at every price.
VALUES_IN_A_TILE, TILES = 36, 12


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(surfaces, "_VALUES_IN_A_TILE", VALUES_IN_A_TILE)


def small_sweep(study=None, vary=VARY, **options):
    return cbm.sweep(study or cbm.example("example"), vary, surface=True, **{**GRID, **options})


def contents(folder):
    """Every file under a folder, with its bytes."""
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
