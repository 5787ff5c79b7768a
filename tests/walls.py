"""Simulated wall thicknesses, and the means to write them in other layouts."""

from pathlib import Path

import numpy as np

CASES = Path(__file__).parent / "io" / "cases"
WALL = (CASES / "wall_ok.csv").read_text()
HEADER, *ROWS = (line.split(",") for line in WALL.splitlines())
UNITS = [ROWS[at : at + 7] for at in range(0, len(ROWS), 7)]


def text(*rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def histories(readings):
    """Each unit's readings, whatever its name."""
    pairs = np.c_[readings.time, readings.value]
    return sorted(sorted(pairs[readings.unit == name].tolist()) for name in set(readings.unit))
