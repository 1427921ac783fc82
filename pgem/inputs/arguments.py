"""Users' arguments, grouped but not yet read."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from jax.typing import ArrayLike, DTypeLike

from pgem.families import Family
from pgem.inputs.tables.columns import Column
from pgem.numerics.arrays import cast_leaves, require_instance
from pgem.numerics.control import is_eager
from pgem.penalties import Bounds, Normal, Penalty, Ridge, WeightedPenalty
from pgem.results import Fit, Params

# Types of other libraries cannot be named without importing them.
Features = Any  # an array, a sparse matrix, a table, or a formula
Response = Any  # numbers or labels; after a formula, the table
PerRow = Any  # None, a scalar or a vector; after a formula, also a column's name
Missing = Literal["raise", "drop"]
Context = Mapping[str, object] | None

SECOND_CLUSTERS = "the second of clusters"


@dataclasses.dataclass(frozen=True)
class Source:
    """The arguments that give the rows."""

    X: Features
    y: Response
    trials: PerRow = None
    weights: PerRow = None
    offset: PerRow = None
    missing: Missing = "raise"
    context: Context = None
    groups: PerRow = None  # a label for each row
    groups_name: str = "clusters"
    needed: tuple[Column, ...] = ()  # others in which a row must not lack a value
    zero: PerRow = None  # a zero part's formula, or its columns

    def __post_init__(self) -> None:
        if not isinstance(self.missing, str) or self.missing not in ("raise", "drop"):
            raise ValueError(f'missing must be "raise" or "drop", not {self.missing!r}.')
        if self.context is not None and not isinstance(self.context, Mapping):
            raise ValueError(f"context must be a dict of names, not {self.context!r:.60}.")

    @property
    def per_row(self) -> dict[str, PerRow]:
        """Those that were given beside X and y."""
        given = {"trials": self.trials, "weights": self.weights, "offset": self.offset}
        given[self.groups_name] = self.groups
        if self.groups_name == "clusters" and (ways := _two_ways(self.groups)):
            given["clusters"], given[SECOND_CLUSTERS] = ways
        return {name: value for name, value in given.items() if value is not None}


def _two_ways(clusters: PerRow) -> Sequence[PerRow] | None:
    """A list of two columns or their names, a table of two, or an array of shape (n, 2)."""
    shape: Any = tuple(getattr(clusters, "shape", ()))
    if len(shape) == 2 and shape[1] > 2:
        raise ValueError(f"clusters has {shape[1]} columns, but may have one or two.")
    if isinstance(clusters, list | tuple):
        are_columns = all(isinstance(way, str) or np.ndim(way) for way in clusters[:3])
        return clusters if len(clusters) == 2 and are_columns else None
    if shape[1:] != (2,):
        return None
    return (
        [clusters[name] for name in clusters.columns]
        if hasattr(clusters, "columns")
        else [*clusters.T]
    )


@dataclasses.dataclass(frozen=True)
class Model:
    """The arguments that say what to fit, from what start, and to what tolerance."""

    family: Family
    penalty: Penalty | None = None
    intercept: bool = True
    standardize: bool = False
    start: Params | Fit | None = None
    tol: ArrayLike | None = None
    dtype: DTypeLike | None = None  # by default that of X
    bounds: Bounds | None = None
    absorbs: bool = False  # whether the caller can work with a factor's levels eliminated

    def __post_init__(self) -> None:
        require_instance("family", self.family, Family, "Binomial()")
        if self.penalty is not None:
            require_instance("penalty", self.penalty, Penalty, "Ridge(1.0)")
            self.penalty.check_family(self.family)
            if self.bounds is not None:
                self.penalty.check_bounds()
        for name in ("intercept", "standardize"):
            if not isinstance(flag := getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False (static under jit), not {flag!r}.")
        if self.tol is not None and np.ndim(self.tol) > 0:
            raise ValueError("tol must be a scalar.")

    @property
    def holds_every_parameter(self) -> bool:
        """Whether the penalty surely leaves none free, but for the intercept."""
        return (
            not (self.penalty is None or self.family.is_joint) and self.penalty.holds_every_column
        )

    @property
    def may_absorb(self) -> bool:
        """Whether a factor's levels may be eliminated from the Hessian.

        Their block must be diagonal, and the call plain, so that no derivative is needed.
        """
        family = self.family
        several = family.is_joint or family.infers_classes or family.class_shape
        smooth = self.bounds is None and (self.penalty is None or type(self.penalty) is Ridge)
        return self.absorbs and not several and smooth and is_eager()

    @property
    def has_prior(self) -> bool:
        """Whether the penalty is a prior on every parameter, so that a fit needs no rows."""
        is_free = self.intercept or self.family.estimates_dispersion or self.family.is_joint
        return isinstance(self.penalty, Normal | WeightedPenalty) and not is_free


def y_or_data(y: Response, data: Response) -> Response:
    if y is not None and data is not None:
        raise TypeError("Pass the table once: after the formula, or as data=.")
    return y if data is None else data


def as_start(start: Params | Fit, coef_shape: tuple[int, ...], dtype: DTypeLike) -> Params:
    params = start.flat().params if isinstance(start, Fit) else start
    require_instance("start", params, Params, "Params(coef, intercept) or a Fit")
    params = cast_leaves(params, dtype)
    for name, shape in (("coef", coef_shape), ("intercept", coef_shape[1:])):
        if (given := getattr(params, name).shape) not in ((), shape):
            raise ValueError(f"start's {name} has shape {given}; it must be {shape}.")
    return params
