"""Mean predictions and slopes over some rows, with what their delta-method errors need.

The `moves` of an estimate are its derivatives along the columns of the fit's `cov_root`. The sum of
their squares is its variance.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.design import Design
from pgem.inference.covariance import about_origin
from pgem.inputs.arguments import Features, PerRow
from pgem.inputs.arrays.estimability import NOT_ESTIMABLE, is_estimable
from pgem.inputs.arrays.matrices import rows_with_nan
from pgem.inputs.arrays.padding import as_design, padded_rows, padded_shape
from pgem.inputs.formulas.variables import Change, Encoders, Encoding, Setting, Variables
from pgem.inputs.reading import named_column, per_row
from pgem.inputs.rereading import read_columns, read_rows_of
from pgem.inputs.tables.table import Table, read_table
from pgem.mixed import MixedFit
from pgem.numerics import einsum, is_traced, matmul, root_of
from pgem.numerics import per_row as by_row
from pgem.numerics.arrays import as_argument, rounded_up
from pgem.numerics.blocks import along
from pgem.numerics.compilation import executable
from pgem.numerics.pytree import Pytree, static
from pgem.prediction import mean_of
from pgem.reports.layout import NO_LEVEL_ERRORS, lacks_level_errors
from pgem.results import Fit

# Estimates, and in a last axis their moves, if the fit has a covariance.
Found = tuple[Array, Array | None]
Times = Callable[[Array], Array]
Offset = Array | float

RANDOM_NOTES = {
    "average": "Averaged over the random effects, as for a new group.",
    "zero": "Given random effects of 0, as for a typical group.",
}


class _Rows(NamedTuple):
    design: Design
    offset: Array | None


class _Change(NamedTuple):
    """A `Change`, in only those `columns` of X that it touches."""

    cells: Array
    columns: Array
    X: Array
    offset: Array

    def times(self, theta: Array) -> Array:
        return matmul(self.X, theta[1:][self.columns])[self.cells]


class _Model(Pytree):
    """What is averaged, as a function of the parameters."""

    fit: Fit  # without its names
    slopes: list[Array]  # for each grouping that is averaged over, its columns among the rows'
    link: bool = static(default=False)

    def mean(
        self, rows: _Rows, shares: Array, values: Callable[[Callable[..., Array], Times], Array]
    ) -> Found:
        """Of `values(prediction, times)`. The `prediction` is from products and an added offset."""
        fit = self.fit
        design, theta = about_origin(fit, rows.design)
        effects = list(fit.random.values()) if isinstance(fit, MixedFit) and self.slopes else []

        def of(theta: Array, roots: list[Array]) -> Array:
            def prediction(times: Times, added: Offset = 0) -> Array:
                def of_fixed(own: Array) -> Array:
                    return times(
                        jnp.zeros((design.shape[1], *own.shape[1:]), own.dtype)
                        .at[: len(own)]
                        .set(own)
                    )

                eta, family = fit.family.predictor(of_fixed, theta)
                eta = (eta.T + added).T + (0 if rows.offset is None else rows.offset)
                parts = [
                    times(jnp.zeros((design.shape[1], len(root)), root.dtype).at[places].set(root))
                    for places, root in zip(self.slopes, roots, strict=True)
                ]
                spread = root_of(jnp.sum(jnp.hstack(parts) ** 2, axis=1)) if parts else None
                return eta if self.link else mean_of(family, eta, spread)

            return matmul(shares, values(prediction, design.matvec))

        roots = [own.root for own in effects]
        estimate = of(theta, roots)
        if fit.cov is None:
            return estimate, None
        gradient, of_roots = jax.jacrev(of, (0, 1))(theta, roots)
        moves = along(gradient.reshape(*estimate.shape, -1), fit.cov_root)
        for slope, own in zip(of_roots, effects, strict=True):
            moves += einsum("...ij,ijp->...p", slope, own.root_moves)
        return estimate, moves


def encoders_of(fit: Fit, with_slopes: bool = False) -> Encoders:
    """Those of a fit by a formula, of its zero part, and if asked of its random slopes."""
    parts = [fit.encoder, fit.zero_part and fit.zero_part.encoder]
    if with_slopes and isinstance(fit, MixedFit):
        own = (part.encoder for term in fit.random_terms for part in term.parts)
        parts += [encoder for encoder in own if encoder.levels is not None]
    return Encoders(*filter(None, parts))


def _random_columns(fit: MixedFit) -> list[Array]:
    """As `encoders_of` lays them out, with the intercept's column at 0."""
    if not fit.random_terms and any(own.names != ("(Intercept)",) for own in fit.random.values()):
        raise ValueError('To average over random slopes, fit by a formula; or pass random="zero".')
    places = itertools.count(1 + fit.n_columns)
    return [
        as_argument([0 if name == "(Intercept)" else next(places) for name in own.names], np.int32)
        for own in fit.random.values()
    ]


def mass_of(fit: Fit, data: Features, n: int, weights: PerRow, trials: PerRow) -> Any:
    """(n,) how much each row counts in an average: its weight times its trials.

    Weights that the fit did not have are taken for the whole of that.
    """
    table = read_table(data)
    named = {role: name for role, name in fit.role_columns if table and name in table.names}
    had_weights = fit.remarks.weighted or "weights" in dict(fit.role_columns)
    if trials is None and (weights is None or had_weights):
        trials = named.get("trials", _trials_in_response(fit, table))
        if trials is None and fit.remarks.uneven:
            raise ValueError(
                "The fit's rows differed in their trials: pass trials=, which may be 1."
            )
    if (weights := named.get("weights") if weights is None else weights) is None and had_weights:
        raise ValueError(
            "The fit had weights, but these rows have none: pass weights=, which may be 1."
        )
    given = {"weights": weights, "trials": trials}
    first, second = (
        per_row(named_column(role, 1.0 if value is None else value, table), (n,))
        for role, value in given.items()
    )
    if is_traced(mass := 1.0 * first * second):
        return mass
    mass = np.asarray(mass) if fit.n_dropped is None else np.nan_to_num(mass)
    if not np.all(mass >= 0) or not np.any(mass > 0):
        raise ValueError("weights and trials must not be negative or missing, nor all 0.")
    return mass


def _trials_in_response(fit: Fit, table: Table | None) -> np.ndarray | None:
    """The trials of a response such as cbind(successes, failures), if the table has it."""
    if table is None or fit.encoder is None or len(fit.encoder.response) < 2:
        return None
    if not set(fit.encoder.columns_for(response=True)) <= set(table.names):
        return None
    data = read_rows_of(fit, (table,), {"missing": "drop", "weights": None, "offset": 0})
    return np.nan_to_num(np.sum(data.y, axis=1) if data.trials is None else data.trials)


class Averaging:
    """Weighted means over the rows of a table or a matrix, as functions of a fit's parameters.

    One that the fit cannot estimate is NaN, and `notes` then says why.
    """

    def __init__(
        self,
        fit: Fit,
        data: Features,
        offset: PerRow,
        weights: PerRow,
        trials: PerRow,
        *,
        zero: PerRow = None,
        random: str | None = None,
        link: bool = False,
    ) -> None:
        """The arguments are as in `marginal_effects`. With `link`, eta itself is averaged."""
        self.notes: dict[str, None] = {NO_LEVEL_ERRORS: None} if lacks_level_errors(fit) else {}
        if fit.is_mixed and (random := random or "average") in ("average", "zero"):
            self.notes[RANDOM_NOTES[str(random)]] = None
        elif random is not None:
            raise ValueError('Here random= is "average" or "zero", for a result of fit_mixed.')
        slopes = _random_columns(fit) if isinstance(fit, MixedFit) and random == "average" else []
        self.model = _Model(fit.unnamed(), slopes, link)
        table = read_table(data)
        X, total = read_columns(fit, data, offset, zero)
        self.mass = mass = mass_of(fit, data, X.shape[0], weights, trials)
        counted = True if is_traced(mass) else mass > 0
        self.variables = None
        if table is not None and fit.encoder is not None:
            self.variables = Variables(encoders_of(fit, bool(slopes)), table, counted)
        elif slopes and any(len(own) > 1 or own[0] for own in slopes):
            raise ValueError("To average over random slopes, pass the table.")
        if not is_traced((X, total, mass)):
            kept = counted & ~rows_with_nan(X) if self.variables is None else self.variables.rows
            X = X[kept]
            total = None if total is None else total[kept]
            mass = mass[kept]
            if not X.shape[0]:
                raise ValueError("No row is left: each lacks a value.")
        encoded = None if self.variables is None else self.variables.encoded()
        X = encoded.X if encoded and slopes else X
        self.dtype = fit.coef.dtype
        self.shape = (padded_shape(X)[0], X.shape[1])
        self.shares = padded_rows(mass / mass.sum(), self.shape[0], self.dtype, 0)
        self.fit = fit
        self.as_given = self.rows(Encoding(X, total))
        self.is_estimable = is_estimable(fit, X).all()
        own = encoded and encoded.offset
        self.other_offset = total if own is None else (total.T - own).T  # type: ignore[union-attr]

    def _nan_unless(
        self, known: np.ndarray | np.bool_ | bool, found: Found, reason: str = NOT_ESTIMABLE
    ) -> Found:
        if np.all(known):
            return found
        self.notes[reason] = None
        estimate = found[0]
        return (estimate.T + np.where(known, 0, np.nan).astype(estimate.dtype)).T, found[1]

    def rows(self, encoding: Encoding) -> _Rows:
        offset = encoding.offset
        offset = None if offset is None else padded_rows(offset, self.shape[0], self.dtype)
        return _Rows(as_design(encoding.X, self.shape, self.dtype), offset)

    def at(self, settings: Sequence[Setting]) -> list[Found]:
        assert self.variables is not None
        X, own = first = self.variables.set_to(settings[0])
        offset = self.other_offset if own is None else (self.other_offset.T + own).T  # type: ignore[union-attr]
        rows = self.rows(Encoding(X, offset))

        def mean_after(change: Change) -> Found:
            is_full_rank = self.fit.remarks.dependencies is None
            known = is_full_rank or is_estimable(self.fit, change.X[change.cells] + X).all()
            found = _mean_after(self.model, rows, self.shares, self._compact(change))
            return self._nan_unless(known, found)

        return [*map(mean_after, self.variables.changes(settings, first))]

    def _compact(self, change: Change) -> _Change:
        """In a shape that other variables share."""
        columns = np.unique(change.X.indices)
        cells, width = (rounded_up(size, 16, 4) for size in (len(change.offset), len(columns)))
        X = np.zeros((cells, width), self.dtype)
        X[: len(change.offset), : len(columns)] = change.X[:, columns].toarray()
        return _Change(
            padded_rows(change.cells, self.shape[0], np.int32),
            padded_rows(columns, width, np.int32, 0),
            as_argument(X, self.dtype),
            padded_rows(change.offset, cells, self.dtype),
        )

    def mean(self) -> Found:
        return self._nan_unless(
            self.is_estimable, _mean_after(self.model, self.as_given, self.shares, None)
        )

    def slope(self, name: str) -> Found:
        assert self.variables is not None
        if (slope := self.variables.slope(name)) is None:
            reason = (
                f"NA: the formula has no derivative in {name!r}, as with a threshold beside a "
                "slope. Compare predictions at values of your choice."
            )
            return self._nan_unless(
                False, _mean_slope(self.model, self.as_given, self.shares, self.as_given), reason
            )
        along, spread = slope
        known = self.is_estimable & is_estimable(self.fit, spread * along.X, of_changes=True).all()
        return self._nan_unless(
            known, _mean_slope(self.model, self.as_given, self.shares, self.rows(along))
        )

    def column_slopes(self) -> Found:
        tied = self.fit.remarks.dependencies
        known = self.is_estimable & (tied is None or ~tied.weights.any(axis=1))
        fit = self.model.fit
        if not (fit.family.is_joint or self.model.slopes):
            return self._nan_unless(known, _column_slopes(fit, self.as_given, self.shares))
        return self._nan_unless(known, _each_slope(self.model, self.as_given, self.shares))


@executable()
def _mean_after(model: _Model, rows: _Rows, shares: Array, change: _Change | None) -> Found:
    def after(prediction: Callable[..., Array], times: Times) -> Array:
        if change is None:
            return prediction(times)
        return prediction(lambda own: times(own) + change.times(own), change.offset[change.cells])

    return model.mean(rows, shares, after)


def _slope_along(model: _Model, rows: _Rows, shares: Array, along: Times, offset: Offset) -> Found:
    def slopes(prediction: Callable[..., Array], times: Times) -> Array:
        def moved(step: Array) -> Array:
            return prediction(lambda own: times(own) + step * along(own), step * offset)

        return jax.jvp(moved, (jnp.zeros((), shares.dtype),), (jnp.ones((), shares.dtype),))[1]

    return model.mean(rows, shares, slopes)


@executable()
def _mean_slope(model: _Model, rows: _Rows, shares: Array, along: _Rows) -> Found:
    offset = 0 if along.offset is None else along.offset
    return _slope_along(
        model, rows, shares, lambda own: along.design.matvec(own.at[0].set(0)), offset
    )


@executable()
def _each_slope(model: _Model, rows: _Rows, shares: Array) -> Found:
    """As `_column_slopes`, for any model, at a pass over the rows for each column."""
    slopes, moves = lax.map(
        lambda j: _slope_along(model, rows, shares, lambda own: own[j][None], 0),
        jnp.arange(1, rows.design.shape[1], dtype=jnp.int32),
    )
    return jnp.where(by_row(model.fit.aliased[: len(slopes)], slopes), jnp.nan, slopes), moves


@executable()
def _column_slopes(fit: Fit, rows: _Rows, shares: Array) -> Found:
    design, theta = about_origin(fit, rows.design)
    eta = design.matvec(theta) + (0 if rows.offset is None else rows.offset)

    def of_class(k: Array) -> Found:
        def sensitivity(eta: Array) -> Array:
            rates = jax.grad(lambda eta: matmul(shares, fit.family.mean(eta)).ravel()[k])(eta)
            return jnp.sum(rates, axis=0).ravel()

        def linearised(moved: Array) -> Array:
            change = matmul(hessian.reshape(len(rate), -1), (moved - theta).ravel())
            return matmul(moved[1:].reshape(-1, len(rate)), rate + change)

        rate = sensitivity(eta)
        slopes = matmul(theta[1:].reshape(-1, len(rate)), rate)
        if fit.cov is None:
            return slopes, None
        hessian = jax.vmap(design.rmatvec)(jax.jacrev(sensitivity)(eta))
        gradient = jax.jacfwd(linearised)(theta).reshape(len(slopes), -1)
        return slopes, along(gradient, fit.cov_root)

    # One class at a time: all at once would hold K³ numbers for each row.
    found = lax.map(of_class, jnp.arange(theta[0].size, dtype=jnp.int32))
    slopes, moves = jax.tree.map(lambda a: a[0] if theta.ndim == 1 else a.swapaxes(0, 1), found)
    return jnp.where(by_row(fit.aliased, theta), jnp.nan, slopes), moves
