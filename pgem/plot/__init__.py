"""Figures, drawn by the optional matplotlib. Each function takes an `ax` and returns it."""

from importlib.util import find_spec

if find_spec("matplotlib") is None:
    raise ImportError("pgem.plot needs matplotlib: install pgem's extra [plot].")

from pgem.plot.diagnostics import calibration, influence, residuals
from pgem.plot.estimates import caterpillar, forest, intervals
from pgem.plot.predictions import effect
from pgem.plot.strengths import cross_validation, path
from pgem.plot.traces import convergence

__all__ = [
    "calibration",
    "caterpillar",
    "convergence",
    "cross_validation",
    "effect",
    "forest",
    "influence",
    "intervals",
    "path",
    "residuals",
]
