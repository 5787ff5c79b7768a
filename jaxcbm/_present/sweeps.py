"""Describing the result of a sweep in brief."""

import numpy as np
import xarray as xr

from jaxcbm._present.description import Block, TextTable
from jaxcbm._present.wording import figure


def describe_sweep(data: xr.Dataset) -> list[Block]:
    """Its size and, for optima, the range of each strategy's results."""
    rates = data["cost_rate"]
    shape = " × ".join(f"{length:,} {dim}" for dim, length in rates.sizes.items())
    if "best" not in data:
        return [[f"{rates.size:,} cost rates: {shape}"]]
    settings = [name for name in ("tau", "d_pm", "m", "repairs") if name in data]
    rows = []
    for strategy in data["strategy"].values:
        one = data.sel(strategy=strategy)
        ranges = [_range(one[name].values) for name in ("cost_rate", *settings)]
        rows.append([strategy, f"{int(one['best'].sum()):,}", *ranges])
    return [
        [f"{rates.size:,} optima: {shape}"],
        TextTable(rows, ["strategy", "best in", "cost rate", *settings]),
    ]


def _range(values: np.ndarray) -> str:
    values = values[~np.isnan(values)]
    ends = (values.min(), values.max()) if values.size else ()
    return " to ".join(dict.fromkeys(figure(end, 4) for end in ends))
