"""Effects and predictions on the scale of the response, with delta-method errors."""

from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.design import Design
from pgem.families.base import sum_of_others
from pgem.inference.covariance import about_origin
from pgem.inference.influence import row_covariances
from pgem.inputs.arguments import Features, PerRow
from pgem.inputs.estimability import warn_unless_estimable
from pgem.inputs.matrices import rows_with_nan
from pgem.inputs.padding import as_design, padded_rows, padded_shape, rounded_up
from pgem.inputs.reading import named_column, per_row
from pgem.inputs.rereading import read_new_rows
from pgem.inputs.tables import labels_of_rows, read_table
from pgem.inputs.variables import Change, Encoding, Setting, Variables
from pgem.mixed.result import refuse_mixed
from pgem.mixed.rows import Random, RandomRows, Unknown
from pgem.numerics import einsum, is_traced, matmul, root_of
from pgem.numerics import per_row as by_row
from pgem.numerics.arrays import as_argument
from pgem.numerics.compilation import kernel
from pgem.numerics.pytree import static
from pgem.prediction import NewRows, Result
from pgem.reports.layout import class_labels, column_labels, one_fit, wald_quantile, wald_tail
from pgem.reports.table import Report, Summary
from pgem.results import Fit, warn

# Estimates, and their gradient in the parameters if the fit has a covariance to carry through it.
_Found = tuple[Array, Array | None]
_Quantile = tuple[Array, Array]  # a level, and half the width of its interval in standard errors


class Estimates(Report):
    """An `estimate`, `std_error`, `lower` and `upper` for each of `terms`, and for K classes each.

    Effects also have a `p_value`. Without a covariance in the fit, all but the first are NaN.

    >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10, covariance="observed")
    >>> pgem.marginal_effects(fit, [[0], [1]]).terms
    ('x0',)
    """

    estimate: Array
    std_error: Array
    lower: Array
    upper: Array
    p_value: Array | None
    level: Array
    terms: Sequence[object] = static(default=())
    classes: tuple[object, ...] = static(default=())
    heading: str = static(default="")
    _gauge: ClassVar = "level", 0

    def _table(self) -> Summary:
        names = [
            name for name in list(Estimates.__annotations__)[:5] if getattr(self, name) is not None
        ]
        columns = {name: np.asarray(getattr(self, name)) for name in names}
        terms = self.terms
        if self.estimate.ndim == 2 and isinstance(terms, range):
            columns = {
                f"{k}: {name}": columns[name][:, i]
                for i, k in enumerate(self.classes)
                for name in names
            }
        elif self.estimate.ndim == 2:
            terms = [f"{k}: {term}" for k in self.classes for term in terms]
            columns = {name: values.T.ravel() for name, values in columns.items()}
        return Summary.of(
            f"{self.heading}, with {100 * float(self.level):.4g}% intervals", terms, columns
        )


def _quantile(fit: Fit, level: float) -> _Quantile:
    return as_argument(level, fit.coef.dtype), wald_quantile(fit, level)


def predict_intervals(
    fit: Result,
    X: Features,
    offset: PerRow = None,
    *,
    level: float = 0.95,
    link: bool = False,
    random: Random = None,
    new_levels: Unknown | None = None,
) -> Estimates:
    """`predict`, or with `link` the `linear_predictor`, with standard errors and intervals.

    The interval is for the mean, not for a new y. It is Wald's on the scale of the link, or of a
    class's own log odds, so it holds no impossible value. For a mixed fit it allows for the
    uncertainty of the modes, jointly with that of all the parameters.

    >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10, covariance="observed")
    >>> round(float(pgem.predict_intervals(fit, [[1]]).std_error[0]), 3)  # sqrt(0.8·0.2/10)
    0.126
    """
    fit = one_fit(fit, with_covariance=True)
    rows = NewRows.of(fit, X, offset, random, new_levels, pad_columns=False)
    given = rows.design, rows.offset, rows.groups, _quantile(fit, level)
    found = _predictions(fit.unnamed(), *given, link=link)
    found = jax.tree.map(lambda values: rows.trimmed(values) if values.ndim else values, found)
    return found.replace(
        terms=range(rows.n), classes=tuple(class_labels(fit)), heading="Predictions"
    ).remarked(row_labels=labels_of_rows(X))


@kernel(rounds=30)
def _predictions(
    fit: Fit,
    design: Design,
    offset: Array | None,
    groups: RandomRows | None,
    quantile: _Quantile,
    *,
    link: bool,
) -> Estimates:
    design, theta = about_origin(fit, design)
    level, z = quantile
    eta = design.matvec(theta) + (0 if offset is None else offset)
    root = jnp.asarray(fit.cov_root, eta.dtype)
    mean: Callable[[Array], Array] = (lambda eta: eta) if link else fit.family.mean
    if groups is None:
        spread = row_covariances(design, root, theta.shape)
    else:
        eta, spread, mean = groups.predictions(fit, eta, design.matvec(root), link=link)
    if eta.ndim == 2 and link:
        spread = jnp.diagonal(spread, axis1=1, axis2=2)
    elif eta.ndim == 2:
        p = mean(eta)
        unit = jnp.eye(eta.shape[1], dtype=eta.dtype)
        slopes = unit - (1 - unit) * p[:, None, :] / (q := sum_of_others(p))[:, :, None]
        eta = jnp.log(p / q)
        mean = jax.nn.sigmoid
        spread = einsum("nkl,nlm,nkm->nk", slopes, spread, slopes)
    error = root_of(spread)
    estimate, std_error = jax.jvp(mean, (eta,), (error,))
    return Estimates(estimate, std_error, mean(eta - z * error), mean(eta + z * error), None, level)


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


class _Averaging:
    """Weighted means over the rows of a table or a matrix, as functions of a fit's parameters."""

    def __init__(self, fit: Fit, data: Features, offset: PerRow, weights: PerRow) -> None:
        table = read_table(data)
        X, total = read_new_rows(fit, data, offset)
        if weights is None and table and dict(fit.role_columns).get("weights") in table.names:
            weights = dict(fit.role_columns)["weights"]
        if weights is None and fit.remarks.weighted:
            warn("The fit had weights, but this average has none. Pass weights=, which may be 1.")
        given = named_column("weights", 1.0 if weights is None else weights, table)
        shares = per_row(given, X.shape[:1])
        self.variables = None if None in (table, fit.encoder) else Variables(fit.encoder, table)  # type: ignore[arg-type]
        if not is_traced((X, total, shares)):
            if not np.all(shares >= 0) or not np.any(shares > 0):
                raise ValueError("weights must not be negative or missing, nor all 0.")
            kept = ~rows_with_nan(X) if self.variables is None else self.variables.rows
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
        own = None if self.variables is None else self.variables.encoded().offset
        self.other_offset = total if own is None else (total.T - own).T  # type: ignore[union-attr]

    def rows(self, encoding: Encoding) -> _Rows:
        offset = encoding.offset
        offset = None if offset is None else padded_rows(offset, self.shape[0], self.dtype)
        return _Rows(as_design(encoding.X, self.shape, self.dtype), offset)

    def at(self, settings: Sequence[Setting]) -> list[_Found]:
        assert self.variables is not None
        X, own = first = self.variables.set_to(settings[0])
        offset = self.other_offset if own is None else (self.other_offset.T + own).T  # type: ignore[union-attr]
        rows = self.rows(Encoding(X, offset))
        found = []
        for change in self.variables.changes(settings, first):
            if self.fit.remarks.dependencies is not None:
                warn_unless_estimable(self.fit, change.X[change.cells] + X)
            found.append(_mean(self.bare, rows, self.shares, self._compact(change), None))
        return found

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

    def slope(self, name: str) -> _Found:
        assert self.variables is not None
        along = self.rows(self.variables.slope(name))
        return _mean(self.bare, self.as_given, self.shares, None, along)


@kernel()
def _mean(
    fit: Fit, rows: _Rows, shares: Array, after: _Change | None, along: _Rows | None
) -> _Found:
    """The mean prediction `after` a change, or its derivative `along` one; and its gradient."""
    design, theta = about_origin(fit, rows.design)

    def of(theta: Array) -> Array:
        eta = design.matvec(theta) + (0 if rows.offset is None else rows.offset)
        if after is not None:
            return matmul(shares, fit.family.mean(eta + after.in_eta(theta)))
        assert along is not None
        change = along.design.matvec(theta.at[0].set(0))
        change += 0 if along.offset is None else by_row(along.offset, change)
        return matmul(shares, jax.jvp(fit.family.mean, (eta,), (change,))[1])

    return of(theta), None if fit.cov is None else jax.jacrev(of)(theta)


@kernel()
def _column_slopes(fit: Fit, rows: _Rows, shares: Array) -> _Found:
    design, theta = about_origin(fit, rows.design)
    eta = design.matvec(theta) + (0 if rows.offset is None else rows.offset)

    def of_class(k: Array) -> _Found:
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


@kernel()
def _with_errors(
    fit: Fit, estimate: Array, gradient: Array | None, quantile: _Quantile
) -> Estimates:
    error = jnp.full_like(estimate, jnp.nan)
    level, z = quantile
    if gradient is not None:
        moves = matmul(gradient.reshape(*estimate.shape, -1), jnp.asarray(fit.cov_root))
        error = jnp.where(jnp.isnan(estimate), error, root_of(jnp.sum(moves**2, axis=-1)))
    p_value = wald_tail(fit, (estimate / error) ** 2, jnp.ones_like(z))
    return Estimates(estimate, error, estimate - z * error, estimate + z * error, p_value, level)


def marginal_effects(
    fit: Result,
    data: Features,
    offset: PerRow = None,
    *,
    weights: PerRow = None,
    level: float = 0.95,
) -> Estimates:
    """The average effect of each variable on `predict`, over the complete rows of `data`.

    After a formula, a number has a slope through all its transforms and interactions, and each
    level of a factor a difference from the reference. Otherwise each column of X has a slope.

    >>> data = {"y": [5, 8], "arm": ["control", "drug"]}
    >>> effects = pgem.marginal_effects(pgem.fit("y ~ arm", data, trials=10), data)
    >>> effects.terms, round(float(effects.estimate[0]), 3)
    (('arm[T.drug]',), 0.3)
    """
    refuse_mixed("marginal_effects", fit := one_fit(fit), 'Compare predict(random="average").')
    rows = _Averaging(fit, data, offset, weights)
    if rows.variables is None:
        terms = column_labels(fit)
        found = _column_slopes(rows.bare, rows.as_given, rows.shares)
    else:
        effects: dict[str, _Found] = {}
        for name in rows.variables:
            if (levels := rows.variables.levels(name, fit.names or ())) is None:
                effects[name] = rows.slope(name)
                continue
            reference, *others = rows.at([{name: value} for value in levels])
            for value, own in zip(levels[1:], others, strict=True):
                effects[f"{name}[T.{value}]"] = jax.tree.map(jnp.subtract, own, reference)
        if not effects:
            raise ValueError("The formula has no variable.")
        terms = list(effects)
        found = _stacked(list(effects.values()))
    return _with_errors(rows.bare, *found, _quantile(fit, level)).replace(
        terms=tuple(terms), classes=tuple(class_labels(fit)), heading="Average marginal effects"
    )


def average_predictions(
    fit: Result, data: Features, settings: Sequence[Setting], level: float
) -> Estimates:
    """The mean prediction if some of a formula's variables had these values in every row.

    The interval is Wald's for its log odds or logarithm, so it holds no impossible value.
    """
    rows = _Averaging(fit := one_fit(fit), data, None, None)
    means = _stacked(rows.at(settings))
    found = _with_errors(rows.bare, *means, _quantile(fit, level))
    mean = np.asarray(found.estimate, float)
    share = mean if fit.family.has_labels else 0
    with np.errstate(all="ignore"):  # a mean that rounds to 0 or 1 gets no interval
        shrink = np.exp((np.asarray(found.lower) - mean) / (mean * (1 - share)))
        lower, upper = (mean / (share + (1 - share) * by) for by in (1 / shrink, shrink))
    return found.replace(lower=lower, upper=upper)


def _stacked(pairs: list[_Found]) -> _Found:
    return jax.tree.map(lambda *parts: (jnp if is_traced(parts) else np).stack(parts), *pairs)
