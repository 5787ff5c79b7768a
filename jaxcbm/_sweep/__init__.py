"""Asking one question of many scenarios.

A `SweepPlan` is cut into *tiles*, each of which is solved and saved as a whole, by a thread or a Dask worker.
A tile's *rows* are its distinct quadratures. They are grouped by resolution, and run in *chunks* of one
shape, a chunk on each device. A row has many sets of prices, which share its quadrature.
"""
