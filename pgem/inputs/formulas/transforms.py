"""R's functions that formulaic lacks. This module needs formulaic, and is imported on demand."""

import functools
import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import formulaic.transforms
import numpy as np
import pandas
from formulaic.transforms import stateful_transform
from formulaic.transforms.contrasts import TreatmentContrasts
from jax.typing import ArrayLike

from pgem.inputs.tables.columns import in_order


def cbind(*columns: ArrayLike) -> np.ndarray:
    return np.column_stack([np.asarray(column, float) for column in columns])


def _plain(values: Any) -> pandas.Series:
    return pandas.Series(getattr(values, "__wrapped__", values))


def _levels_of(values: Any) -> list[Any]:
    categories = pandas.Categorical(values := _plain(values)).categories.tolist()
    return categories if values.dtype == "category" else in_order(categories)


class _Treatment(NamedTuple):
    """R's `contr.treatment`, whose `base` counts the levels from 1. It may also name one."""

    n: object = None
    base: Hashable = 1

    def among(self, levels: Sequence[Hashable]) -> TreatmentContrasts:
        base = self.n if isinstance(self.n, str) else self.base
        counts = isinstance(base, int) and 1 <= base <= len(levels)
        return TreatmentContrasts(levels[base - 1] if counts else base)  # type: ignore[operator]


@stateful_transform
def C(
    values: Any,
    contrasts: Any = None,
    *,
    levels: Sequence[Hashable] | None = None,
    _state: Any = None,
    **options: Any,
) -> object:
    """formulaic's, with the order of the `levels` kept in the values, where a response sees it."""
    values = _plain(values)
    if levels is not None:
        if len(strays := values[~values.isin(levels) & values.notna()].tolist()):
            raise ValueError(f"{strays[0]!r} was not seen among the levels {list(levels)}.")
        values = pandas.Series(pandas.Categorical(values.astype(object), list(levels)))
    elif pandas.api.types.is_string_dtype(values):
        values = pandas.Series(pandas.Categorical(values, _levels_of(values)))
    if isinstance(contrasts, _Treatment):
        contrasts = contrasts.among(_state.setdefault("levels", _levels_of(values)))
    return formulaic.transforms.C(values, contrasts, levels=levels, **options)


@stateful_transform
def factor(
    values: Any,
    levels: Sequence[Hashable] | None = None,
    labels: Sequence[Hashable] | None = None,
    _state: Any = None,
) -> object:
    if labels is None:
        return C(values, levels=levels)
    if levels is None:
        levels = _state.setdefault("levels", _levels_of(values))
    if len(levels) != len(labels):
        raise ValueError(f"factor needs one of labels= for each of the levels {list(levels)}.")
    return C(_plain(C(values, levels=levels)).cat.rename_categories(labels), levels=labels)


def quantile(x: ArrayLike, probs: Any = (0, 0.25, 0.5, 0.75, 1), **options: Any) -> Any:
    return np.quantile(x, options.pop("q", probs), **options)


@stateful_transform
def relevel(values: Any, ref: Hashable, _state: Any = None) -> object:
    """A factor with `ref` as its reference level."""
    if "levels" not in _state:
        levels = _levels_of(values)
        if not (first := [level for level in levels if ref in (level, str(level))]):
            raise ValueError(f"{ref!r} is not among the levels {levels}.")
        _state["levels"] = [*first, *(level for level in levels if level not in first)]
    return C(values, levels=_state["levels"])


def _as_numbers(values: Any) -> np.ndarray:
    """R counts a time in days or in seconds by its class, which a table does not keep."""
    if pandas.Series(values).dtype.kind in "mM":
        raise ValueError(
            "A date or time has no one unit as a number. Name it, as in (left - admitted).dt.days "
            "or (left - admitted).dt.total_seconds()."
        )
    return np.asarray(values, float)


@stateful_transform
def as_numeric(values: Any, _state: Any = None) -> np.ndarray:
    """Of a factor, the place of each level from 1, as in R."""
    is_factor = (
        hasattr(values, "__formulaic_metadata__")
        and "categorical" in str(values.__formulaic_metadata__.kind).lower()
    )
    values = _plain(values)
    if not _state.setdefault("is_factor", is_factor or values.dtype == "category"):
        return _as_numbers(values)
    levels = _state.setdefault("levels", _levels_of(values))
    return _plain(C(values, levels=levels)).cat.codes.to_numpy() + 1.0


@stateful_transform
def as_integer(values: Any, _state: Any = None) -> np.ndarray:
    return np.trunc(as_numeric(values, _state=_state))


@stateful_transform
def cut(
    x: ArrayLike,
    breaks: int | Sequence[float],
    labels: Sequence[Hashable] | None = None,
    include_lowest: bool = False,
    right: bool = True,
    _state: Any = None,
) -> object:
    """The interval that holds each value. A number of `breaks` splits the range evenly."""
    values = np.asarray(x, float)
    if "breaks" not in _state and np.ndim(breaks) == 0:
        edges = np.linspace(values.min(), values.max(), int(np.asarray(breaks)) + 1)
        edges[[0, -1]] += np.ptp(values) / 1000 * np.array([-1, 1])
        _state["breaks"] = edges.tolist()
    edges = np.array(_state.setdefault("breaks", sorted(map(float, np.ravel(breaks)))))
    places = np.searchsorted(edges, values, "left" if right else "right") - 1
    closed = 0 if right else len(edges) - 2  # the interval that may hold both its ends
    if include_lowest:
        places[values == edges[0 if right else -1]] = closed
    if (outside := (places < 0) | (places > len(edges) - 2)).any():
        raise ValueError(
            f"{values[outside][0]:g} lies outside the breaks of cut. Widen them, as with Inf, or "
            "pass include.lowest=TRUE."
        )
    if labels is False:
        return places + 1
    labels = list(
        _intervals(edges, right, closed if include_lowest else None) if labels is None else labels
    )
    return C(np.array(labels, object)[places], levels=labels)


def _intervals(edges: np.ndarray, right: bool, closed: int | None) -> list[str]:
    """With three digits, or as many as tell the edges apart."""
    if np.any(np.diff(edges) == 0):
        raise ValueError("The breaks of cut must differ.")
    spelt = (
        [f"{edge:.{digits}g}".replace("inf", "Inf") for edge in edges] for digits in range(3, 18)
    )
    ends = next(own for own in spelt if len(set(own)) == len(own))
    return [
        ("[{},{}]" if i == closed else "({},{}]" if right else "[{},{})").format(*pair)
        for i, pair in enumerate(itertools.pairwise(ends))
    ]


@stateful_transform
def bs(x: ArrayLike, *args: Any, _state: Any = None, **options: Any) -> object:
    """formulaic's, with R's names too. As in R, its end pieces go on beyond the knots."""
    if (ends := options.pop("Boundary_knots", None)) is not None:
        options["lower_bound"], options["upper_bound"] = ends
    if "intercept" in options:
        options["include_intercept"] = options.pop("intercept")
    if "knots" in options and options["knots"] is not None:
        options["knots"] = np.sort(np.ravel(options["knots"])).tolist()
    options.setdefault("extrapolation", "extend")
    return formulaic.transforms.basis_spline(x, *args, **options, _state=_state)


@stateful_transform
def poly(x: ArrayLike, *args: Any, _state: Any = None, **options: Any) -> object:
    """formulaic's, whose raw powers of whole numbers would wrap around."""
    return formulaic.transforms.poly(np.asarray(x, float), *args, **options, _state=_state)


def log(x: Any, base: float | None = None) -> Any:
    return np.log(x * 1.0) if base is None else np.log(x * 1.0) / np.log(base)


@stateful_transform
def ns(
    x: ArrayLike,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    intercept: bool = False,
    boundary_knots: Sequence[float] | None = None,
    Boundary_knots: Sequence[float] | None = None,
    _state: Any = None,
) -> dict[int, np.ndarray]:
    """The natural cubic splines of R's `splines::ns`: linear beyond the boundary knots."""
    from scipy.interpolate import BSpline

    values = np.asarray(x, float)
    if "knots" not in _state:
        finite = values[np.isfinite(values)]
        ends = Boundary_knots if boundary_knots is None else boundary_knots
        low, high = (finite.min(), finite.max()) if ends is None else ends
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
    **{own.__name__: own for own in (C, as_integer, as_numeric, cbind, cut, factor, relevel)},
    **{own.__name__: own for own in (bs, log, ns, poly, quantile)},
    **{
        name: getattr(np, name) for name in ("abs", "cos", "floor", "log1p", "round", "sign", "sin")
    },
    **{name: getattr(np, name) for name in ("mean", "median", "pi", "sqrt")},
    **dict.fromkeys(("TRUE", "T"), True),
    **dict.fromkeys(("FALSE", "F"), False),
    "Inf": np.inf,
    "_logical": lambda values: C(_plain(values).astype(bool), levels=[False, True]),
    "_treatment": _Treatment,
    "as_character": lambda values: _plain(values).astype(str).astype(object),
    "as_factor": factor,
    "c": lambda *values: [item for v in values for item in (v if np.ndim(v) else [v])],
    "ceiling": np.ceil,
    "ifelse": lambda test, yes, no: pandas.Series(np.where(test, yes, no)),
    "pmax": lambda *values: functools.reduce(np.maximum, values),
    "pmin": lambda *values: functools.reduce(np.minimum, values),
    "sd": lambda values: np.std(values, ddof=1),
}
