"""Effects and predictions on the scale of the response, with delta-method errors."""

import operator
from collections.abc import Callable, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.design import Design
from pgem.families.base import sum_of_others
from pgem.inference.covariance import about_origin
from pgem.inference.influence import row_covariances
from pgem.inputs.arguments import Features, PerRow
from pgem.inputs.formulas.variables import Setting
from pgem.inputs.tables.table import labels_of_rows
from pgem.mixed.result import refuse_mixed
from pgem.mixed.rows import Random, RandomRows, Unknown
from pgem.numerics import einsum, is_traced, matmul, root_of
from pgem.numerics.arrays import as_argument
from pgem.numerics.compilation import executable
from pgem.numerics.precision import in_data_precision
from pgem.numerics.pytree import static
from pgem.prediction import NewRows, Result
from pgem.reports.averaging import Averaging, Found
from pgem.reports.layout import class_labels, column_labels, one_fit, wald_quantile, wald_tail
from pgem.reports.table import Report, Summary
from pgem.results import Fit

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
    notes: tuple[str, ...] = static(default=())
    _unbatched_axes: ClassVar = "level", 0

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
        heading = f"{self.heading}, with {100 * float(self.level):.4g}% intervals"
        return Summary.of(heading, terms, columns, self.notes)


def _quantile(fit: Fit, level: float) -> _Quantile:
    return as_argument(level, fit.coef.dtype), wald_quantile(fit, level)


@in_data_precision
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

    Args:
        fit: one with a covariance.
        X: new rows, as in `predict`.
        offset: as in `predict`.
        level: the probability that an interval is to have.
        link: whether to stay on the scale of the link.
        random: for a mixed fit, as in `predict`.
        new_levels: likewise.

    Returns:
        `Estimates`, with a line for each row.

    Raises:
        ValueError: as `predict` does, and if the fit has no covariance.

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


@executable(rounds=30)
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


@executable()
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


@in_data_precision
def marginal_effects(
    fit: Result,
    data: Features,
    offset: PerRow = None,
    *,
    weights: PerRow = None,
    trials: PerRow = None,
    level: float = 0.95,
) -> Estimates:
    """The average effect of each variable on `predict`, over the complete rows of `data`.

    After a formula, a number has a slope through all its transforms and interactions. Each level
    of a factor has its difference from the reference, as has each band of a number that is only cut
    or compared, and a column of 0 and 1. Without a formula each column of X has a slope.

    Args:
        fit: one without random effects.
        data: the table, or X.
        offset: as in `predict`.
        weights: of the rows; by default the column that the fit named.
        trials: likewise. A row counts as its weight times its trials, or as the weight alone if the
            fit had none.
        level: the probability that an interval is to have.

    Returns:
        `Estimates`, with a line for each effect. One that the data cannot give is NaN.

    Raises:
        ValueError: for a mixed fit, or without the weights or trials that the fit had.

    >>> data = {"y": [5, 8], "arm": ["control", "drug"]}
    >>> effects = pgem.marginal_effects(pgem.fit("y ~ arm", data, trials=10), data)
    >>> effects.terms, round(float(effects.estimate[0]), 3)
    (('arm[T.drug]',), 0.3)
    """
    refuse_mixed("marginal_effects", fit := one_fit(fit), 'Compare predict(random="average").')
    rows = Averaging(fit, data, offset, weights, trials)
    if rows.variables is None:
        terms = column_labels(fit)
        found = rows.column_slopes()
    else:
        effects: dict[str, Found] = {}
        for name in rows.variables:
            if (levels := rows.variables.levels(name, fit.names or ())) is None:
                effects[name] = rows.slope(name)
                continue
            reference, *others = rows.at([{name: value} for value in levels.values.values()])
            for label, own in zip(list(levels.values)[1:], others, strict=True):
                term = name if levels.is_indicator else f"{levels.title}[T.{label}]"
                effects[term] = jax.tree.map(operator.sub, own, reference)
        if not effects:
            raise ValueError("The formula has no variable.")
        terms = list(effects)
        found = _stacked(list(effects.values()))
    return _with_errors(rows.bare, *found, _quantile(fit, level)).replace(
        terms=tuple(terms),
        classes=tuple(class_labels(fit)),
        heading="Average marginal effects",
        notes=tuple(rows.notes),
    )


@in_data_precision
def average_predictions(
    fit: Result,
    data: Features,
    settings: Sequence[Setting],
    level: float,
    weights: PerRow = None,
    trials: PerRow = None,
) -> Estimates:
    """The mean prediction if some of a formula's variables had these values in every row.

    The interval is Wald's for its log odds or logarithm, so it holds no impossible value.
    """
    rows = Averaging(fit := one_fit(fit), data, None, weights, trials)
    means = _stacked(rows.at(settings))
    found = _with_errors(rows.bare, *means, _quantile(fit, level))
    mean = np.asarray(found.estimate, float)
    share = mean if fit.family.has_labels else 0
    with np.errstate(all="ignore"):  # a mean that rounds to 0 or 1 gets no interval
        shrink = np.exp((np.asarray(found.lower) - mean) / (mean * (1 - share)))
        lower, upper = (mean / (share + (1 - share) * by) for by in (1 / shrink, shrink))
    return found.replace(lower=lower, upper=upper)


def _stacked(pairs: list[Found]) -> Found:
    return jax.tree.map(lambda *parts: (jnp if is_traced(parts) else np).stack(parts), *pairs)
