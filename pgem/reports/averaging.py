"""Mean predictions and slopes over some rows, with their gradients in the parameters."""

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
from pgem.inputs.formulas.variables import Change, Encoding, Setting, Variables
from pgem.inputs.reading import named_column, per_row
from pgem.inputs.rereading import read_columns, read_rows_of
from pgem.inputs.tables.table import Table, read_table
from pgem.numerics import is_traced, matmul
from pgem.numerics import per_row as by_row
from pgem.numerics.arrays import as_argument, rounded_up
from pgem.numerics.compilation import executable
from pgem.results import Fit

# Estimates, and their gradient in the parameters if the fit has a covariance to carry through it.
Found = tuple[Array, Array | None]


class _Rows(NamedTuple):
    design: Design
    offset: Array | None


class _Change(NamedTuple):
    """A `Change`, in only those `columns` of X that it touches."""

    cells: Array
    columns: Array
    X: Array
    offset: Array

    def in_eta(self, theta: Array) -> Array:
        change = matmul(self.X, theta[1:][self.columns])
        return (change + by_row(self.offset, change))[self.cells]


def mass_of(fit: Fit, data: Features, n: int, weights: PerRow, trials: PerRow) -> Any:
    """(n,) how much each row counts in an average: its weight times its trials.

    Weights that the fit did not have are taken for the whole of that.
    """
    table = read_table(data)
    named = {role: name for role, name in fit.role_columns if table and name in table.names}
    had_weights = fit.remarks.weighted or "weights" in dict(fit.role_columns)
    if trials is None and (weights is None or had_weights):
        trials = named.get("trials", _counted(fit, table))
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


def _counted(fit: Fit, table: Table | None) -> np.ndarray | None:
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
        self, fit: Fit, data: Features, offset: PerRow, weights: PerRow, trials: PerRow
    ) -> None:
        table = read_table(data)
        X, total = read_columns(fit, data, offset)
        shares = mass_of(fit, data, X.shape[0], weights, trials)
        counted = True if is_traced(shares) else shares > 0
        self.variables = None
        if table is not None and fit.encoder is not None:
            self.variables = Variables(fit.encoder, table, counted)
        if not is_traced((X, total, shares)):
            kept = counted & ~rows_with_nan(X) if self.variables is None else self.variables.rows
            X = X[kept]
            total = None if total is None else total[kept]
            shares = shares[kept]
            if not X.shape[0]:
                raise ValueError("No row is left: each lacks a value.")
        self.dtype = fit.coef.dtype
        self.shape = (padded_shape(X)[0], X.shape[1])
        self.shares = padded_rows(shares / shares.sum(), self.shape[0], self.dtype, 0)
        self.fit = fit
        self.bare = fit.unnamed()
        self.as_given = self.rows(Encoding(X, total))
        self.is_estimable = is_estimable(fit, X).all()
        self.notes: dict[str, None] = {}
        own = None if self.variables is None else self.variables.encoded().offset
        self.other_offset = total if own is None else (total.T - own).T  # type: ignore[union-attr]

    def _where(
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
            found = _mean_after(self.bare, rows, self.shares, self._compact(change))
            return self._where(known, found)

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

    def slope(self, name: str) -> Found:
        assert self.variables is not None
        if (slope := self.variables.slope(name)) is None:
            reason = (
                f"NA: the formula has no derivative in {name!r}, as with a threshold beside a "
                "slope. Compare predictions at values of your choice."
            )
            return self._where(
                False, _mean_slope(self.bare, self.as_given, self.shares, self.as_given), reason
            )
        along, spread = slope
        known = self.is_estimable & is_estimable(self.fit, spread * along.X, of_changes=True).all()
        return self._where(
            known, _mean_slope(self.bare, self.as_given, self.shares, self.rows(along))
        )

    def column_slopes(self) -> Found:
        tied = self.fit.remarks.dependencies
        known = self.is_estimable & (tied is None or ~tied.weights.any(axis=1))
        return self._where(known, _column_slopes(self.bare, self.as_given, self.shares))


@executable()
def _mean_after(fit: Fit, rows: _Rows, shares: Array, change: _Change) -> Found:
    return _mean(fit, rows, shares, lambda theta, eta: fit.family.mean(eta + change.in_eta(theta)))


@executable()
def _mean_slope(fit: Fit, rows: _Rows, shares: Array, along: _Rows) -> Found:
    def slopes(theta: Array, eta: Array) -> Array:
        change = along.design.matvec(theta.at[0].set(0))
        change += 0 if along.offset is None else by_row(along.offset, change)
        return jax.jvp(fit.family.mean, (eta,), (change,))[1]

    return _mean(fit, rows, shares, slopes)


def _mean(fit: Fit, rows: _Rows, shares: Array, values: Callable[[Array, Array], Array]) -> Found:
    """Of the rows' `values(theta, eta)`."""
    design, theta = about_origin(fit, rows.design)

    def of(theta: Array) -> Array:
        eta = design.matvec(theta) + (0 if rows.offset is None else rows.offset)
        return matmul(shares, values(theta, eta))

    return of(theta), None if fit.cov is None else jax.jacrev(of)(theta)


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
        return slopes, jax.jacfwd(linearised)(theta)

    # One class at a time: all at once would hold K³ numbers for each row.
    found = lax.map(of_class, jnp.arange(theta[0].size, dtype=jnp.int32))
    slopes, gradient = jax.tree.map(lambda a: a[0] if theta.ndim == 1 else a.swapaxes(0, 1), found)
    return jnp.where(by_row(fit.aliased, theta), jnp.nan, slopes), gradient
