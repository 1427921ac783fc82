"""R's functions that formulaic lacks. This module needs formulaic, and is imported on demand."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas
from formulaic.transforms import C, stateful_transform
from jax.typing import ArrayLike


def cbind(*columns: ArrayLike) -> np.ndarray:
    return np.column_stack([np.asarray(column, float) for column in columns])


def factor(values: pandas.Series, levels: Sequence[Hashable] | None = None) -> object:
    return C(values, levels=levels)


@stateful_transform
def relevel(values: pandas.Series, ref: Hashable, _state: Any = None) -> object:
    """A factor with `ref` as its reference level."""
    if "levels" not in _state:
        levels = pandas.Categorical(getattr(values, "__wrapped__", values)).categories.tolist()
        if ref not in levels:
            raise ValueError(f"{ref!r} is not among the levels {levels}.")
        _state["levels"] = [ref, *(level for level in levels if level != ref)]
    return C(getattr(values, "__wrapped__", values), levels=_state["levels"])


@stateful_transform
def ns(
    x: ArrayLike,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    intercept: bool = False,
    boundary_knots: Sequence[float] | None = None,
    _state: Any = None,
) -> dict[int, np.ndarray]:
    """The natural cubic splines of R's `splines::ns`: linear beyond the boundary knots."""
    from scipy.interpolate import BSpline

    values = np.asarray(x, float)
    if "knots" not in _state:
        finite = values[np.isfinite(values)]
        low, high = (finite.min(), finite.max()) if boundary_knots is None else boundary_knots
        if knots is None:
            shares = np.linspace(0, 1, max((df or 0) - intercept, 1) + 1)[1:-1]
            knots = np.quantile(finite[(finite >= low) & (finite <= high)], shares).tolist()
        if not all(low < knot < high for knot in [(low + high) / 2, *np.ravel(knots)]):
            raise ValueError("ns has too few distinct values for its knots: lower df.")
        _state["knots"] = np.sort(np.r_[[low] * 4, knots, [high] * 4]).astype(float).tolist()
    t = np.array(_state["knots"])
    splines = BSpline(t, np.eye(len(t) - 4)[:, 1 - intercept :], 3)
    inside = np.clip(values, t[0], t[-1])
    basis = splines(inside) + (values - inside)[:, None] * splines(inside, 1)
    straight_at_the_ends = np.linalg.qr(splines(t[[0, -1]], 2).T, mode="complete").Q[:, 2:]
    return dict(enumerate((basis @ straight_at_the_ends).T, start=1))


FUNCTIONS: dict[str, object] = {
    "abs": np.abs,
    "c": lambda *values: list(values),
    "cbind": cbind,
    "factor": factor,
    "log1p": np.log1p,
    "ns": ns,
    "relevel": relevel,
    "sqrt": np.sqrt,
}
