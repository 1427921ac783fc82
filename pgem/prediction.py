"""Predictions from a fit."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.design import Design
from pgem.families import Binomial, Family, as_family
from pgem.inputs import Inputs, Model, RowOptions, Source, read, read_new_rows
from pgem.inputs.arguments import Features, PerRow
from pgem.inputs.arrays.estimability import inestimable_rows
from pgem.inputs.arrays.matrices import precision_of
from pgem.inputs.arrays.narrowing import is_narrowed, refuse_coarse_predictions
from pgem.inputs.arrays.padding import as_design, first_rows, padded_rows, padded_shape
from pgem.mixed.quadrature import log_average
from pgem.mixed.result import ByGrouping, effects_of
from pgem.mixed.rows import Random, RandomRows, Unknown, rows_with_response
from pgem.numerics import is_traced, per_row
from pgem.numerics.arrays import cast_leaves, on_host, rearranged, stays_on_device
from pgem.numerics.compilation import executable
from pgem.numerics.control import is_eager
from pgem.numerics.meshes import is_sharded
from pgem.numerics.precision import in_data_precision
from pgem.numerics.settings import varying
from pgem.results import CrossValidation, Fit, Params, Posterior

Result = Fit | CrossValidation | Posterior


@in_data_precision
def linear_predictor(
    fit: Result | Params,
    X: Features,
    offset: PerRow = None,
    *,
    family: Family | str | None = None,
    random: Random = None,
    new_levels: Unknown | None = None,
) -> Array:
    """X·coef + intercept + offset, of shape (n,) or (n, K), after any leading axes that `fit` has.

    Args:
        fit: as in `predict`.
        X: new rows, as in `predict`.
        offset: as in `predict`.
        family: as in `predict`.
        random: for a mixed fit, as in `predict`.
        new_levels: likewise.

    Returns:
        The values on the scale of the link: log odds, or the logarithm of a mean count.

    Raises:
        ValueError: as `predict` does.

    >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10)
    >>> round(float(pgem.linear_predictor(fit, [[1]])[0]), 3)  # log(8/2)
    1.386
    """
    return _predicted(_described(fit, family), X, offset, random, new_levels, linked=False)


@in_data_precision
def predict(
    fit: Result | Params,
    X: Features,
    offset: PerRow = None,
    *,
    family: Family | str | None = None,
    random: Random = None,
    new_levels: Unknown | None = None,
) -> Array:
    """The probability of success in one trial, the mean count, or each class's probability.

    Args:
        fit: a `CrossValidation` predicts by its best fit, and a `Posterior` by the average over its
            draws. A mixed fit adds the modes of each row's levels. `Params` may have leading axes.
        X: (n, p). A table is read as the fit's own was: by its formula, or else by the names of its
            columns.
        offset: by default the table's column that the fit used.
        family: for `Params` only; by default binomial.
        random: for a mixed fit, "zero" to set every random effect to 0, or "average" to integrate
            over them. After arrays, otherwise, the groupings of these rows.
        new_levels: "zero" or "average", for a row whose level the mixed fit has not seen.

    Returns:
        (n,) or (n, K), after any leading axes that `fit` has. A row with a missing value gives NaN.

    Raises:
        ValueError: if the columns are not those of the fit, or a level is new.

    >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10)
    >>> round(float(pgem.predict(fit, [[1]])[0]), 3)
    0.8
    """
    return _predicted(_described(fit, family), X, offset, random, new_levels, linked=True)


@in_data_precision
def log_prob(
    fit: Result | Params,
    *rows: Features,
    family: Family | str | None = None,
    random: Random = None,
    new_levels: Unknown | None = None,
    **options: Unpack[RowOptions],
) -> Array:
    """(n,) each row's normalised log probability times its weight, after any axes that `fit` has.

    For the fit's own rows they sum to `log_likelihood`. For a mixed fit they are given the modes,
    and so have another sum.

    Args:
        fit: a fit; or a `Posterior`, whose probabilities are averaged over its draws; or `Params`,
            to use the likelihood in a model of your own.
        *rows: (X, y), or after a formula the table.
        family: for `Params` only; by default binomial.
        random: for a mixed fit, as in `predict`.
        new_levels: likewise.
        **options: `trials`, `weights`, `offset` and `missing`, as in `fit`. Columns that the fit
            named need not be given again.

    Returns:
        A number for each row.

    Raises:
        ValueError: for rows that do not suit the fit, and outside transformations for bad values.

    >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10)
    >>> round(float(jax.numpy.exp(pgem.log_prob(fit, [[0]], [5], trials=10))[0]), 3)  # 252/1024
    0.246
    """
    estimate: Params | Fit | Posterior | None
    if isinstance(fit, Params):
        if len(rows) != 2:
            raise ValueError("With Params, pass X and y.")
        data = read(
            Source(rows[0], rows[1], **options), Model(as_family(family or Binomial()), start=fit)
        )
        data.model.family.require("log_prob with Params", classes=True)
        estimate = data.model.start
        dispersion = None
        batch = 0
        groups, effects = RandomRows.of(fit, rows[0], 0, random, new_levels), None
    elif family is not None:
        raise ValueError("A fit has its own family: leave family= out.")
    else:
        described = fit_of(fit)
        data, groups = rows_with_response(described, rows, options, random, new_levels)
        effects = effects_of(described)
        batch = described.status.ndim
        estimate = fit if isinstance(fit, Posterior) else described
        dispersion = described.dispersion
    assert estimate is not None
    arrays = (estimate.coef, estimate.intercept, dispersion, effects)
    draws = isinstance(fit, Posterior)
    inputs = data.padded_in_rows()
    groups = groups and groups.padded(len(inputs.y))
    survey = isinstance(fit, Fit) and fit.covariance == "survey"
    found, valid = _log_prob(inputs, groups, *arrays, batch=batch, draws=draws, survey=survey)
    if not (is_traced(valid) or on_host(valid)):
        data.explain()
    found = first_rows(found, data.shape[0], batch)
    if (
        isinstance(fit, Fit)
        and (unknown := inestimable_rows(fit, data.X, data.weights)) is not None
    ):
        return found + np.where(unknown, np.nan, 0).astype(found.dtype)
    return found


@executable()
def _log_prob(
    inputs: Inputs,
    groups: RandomRows | None,
    coef: Array,
    intercept: Array,
    dispersion: Array | None,
    effects: ByGrouping | None,
    *,
    batch: int,
    draws: bool,
    survey: bool,
) -> tuple[Array, Array]:
    weights = inputs.usable_weights()
    dtype = inputs.y.dtype
    # A batch of fits has a batch of families, whose r comes with each member below.
    inputs = inputs.replace(family=jax.tree.map(lambda a: a.ravel()[0], inputs.family))
    zeros = jnp.zeros((inputs.design.shape[1], *inputs.family.class_shape), dtype)
    valid = inputs.valid() & jnp.isfinite(inputs.predictor(zeros, weights > 0)).all()

    def at(coef: Array, intercept: Array, dispersion: Array | None, effects: Any = None) -> Array:
        theta = zeros.at[0].set(intercept.astype(dtype)).at[1:].set(coef.astype(dtype))
        eta = inputs.predictor(theta, jnp.ones_like(weights, bool))
        # A row of weight 0 keeps a moderate value, on which the derivative in its weight depends.
        eta = jnp.where(per_row(weights > 0, eta) | (jnp.abs(eta) < 40), eta, 0)
        if groups is not None:
            eta += jnp.where(weights > 0, groups.shift(effects), 0).astype(dtype)
            if (spread := groups.spread(effects)) is not None:
                spread = jnp.where(weights > 0, spread, 0).astype(dtype)
                return log_average(partial(inputs.log_probs, dispersion=dispersion), eta, spread)
        return inputs.log_probs(eta, dispersion)

    def averaged(coef: Array, intercept: Array, dispersion: Array | None, _: None) -> Array:
        coef, intercept = (a.reshape(-1, *a.shape[2:]) for a in (coef, intercept))
        sizes = None if dispersion is None else jnp.broadcast_to(dispersion.ravel(), len(coef))

        def add(total: Array, draw: tuple[Array, Array, Array | None]) -> tuple[Array, None]:
            return jnp.logaddexp(total, at(*draw)), None

        none = varying(jnp.full_like(weights, -jnp.inf))
        total = lax.scan(add, none, (coef, intercept, sizes))[0]
        return total - math.log(len(coef))

    function: Callable[..., Array] = averaged if draws else at
    for _ in range(batch):
        function = jax.vmap(function)
    likelihood = inputs.likelihood(weights)
    found = weights * function(coef, intercept, dispersion, effects) + likelihood.orderings()
    if survey:
        found *= jnp.sum(jnp.sign(weights)) / jnp.sum(likelihood.observations(weights))
    return jnp.where(valid, found, jnp.nan), valid


def _described(fit: Result | Params, family: Family | str | None) -> Result:
    if not isinstance(fit, Params):
        if family is not None:
            raise ValueError("A fit has its own family: leave family= out.")
        return fit
    family = as_family(family or Binomial())
    coef = fit.coef if jnp.issubdtype(fit.coef.dtype, jnp.floating) else fit.coef.astype(float)
    if np.ndim(coef) < 1 + (family.infers_classes or len(family.class_shape)):
        raise ValueError(
            f"coef has shape {np.shape(coef)}; it must be (p,), or (p, K) for classes."
        )
    family = family.with_classes(coef.shape[-1]) if family.infers_classes else family
    shape = (*coef.shape[: coef.ndim - 1 - len(family.class_shape)], *family.class_shape)
    xp = jnp if stays_on_device(fit) else np
    intercept = xp.broadcast_to(xp.asarray(fit.intercept, coef.dtype), shape)
    return Fit.unmeasured(Params(coef, intercept), cast_leaves(family, coef.dtype))


def fit_of(result: Result) -> Fit:
    """The `Fit` that describes any result."""
    if not isinstance(result, Result):
        raise ValueError(
            f"A Fit, CrossValidation or Posterior must come first, not {result!r:.60}."
        )
    if isinstance(result, CrossValidation):
        return result.fit
    return result.mode if isinstance(result, Posterior) else result


class NewRows(NamedTuple):
    """Rows to predict, padded."""

    design: Design
    offset: Array | None
    n: int
    groups: RandomRows | None

    @classmethod
    def of(
        cls,
        fit: Fit,
        X: Features,
        offset: PerRow,
        random: Random = None,
        new_levels: Unknown | None = None,
        *,
        pad_columns: bool,
    ) -> "NewRows":
        matrix, given = read_new_rows(fit, X, offset)
        n, p = padded_shape(matrix)
        if is_narrowed(matrix, dtype := precision_of(matrix)) and not is_traced(fit.coef):
            refuse_coarse_predictions(matrix, fit)
        design = as_design(matrix, (n, p if pad_columns else matrix.shape[1]), dtype)
        shift = None if given is None else padded_rows(given, n, dtype)
        groups = RandomRows.of(fit, X, matrix.shape[0], random, new_levels)
        return cls(design, shift, matrix.shape[0], groups and groups.padded(n))

    def trimmed(self, values: Array, axis: int = 0) -> Array:
        return first_rows(values, self.n, axis)


def _predicted(
    result: Result,
    X: Features,
    offset: PerRow,
    random: Random,
    new_levels: Unknown | None,
    *,
    linked: bool,
) -> Array:
    fit = fit_of(result)
    estimate = result if isinstance(result, Posterior) else fit
    coef = estimate.coef
    axis = coef.ndim - 1 - len(fit.family.class_shape)
    on_cpu = is_eager() and not (is_sharded(coef) or stays_on_device(coef))
    rows = NewRows.of(fit, X, offset, random, new_levels, pad_columns=on_cpu)
    if extra := rows.design.shape[1] - 1 - coef.shape[axis]:
        added = [(0, extra * (i == axis)) for i in range(coef.ndim)]
        coef = rearranged(lambda array: np.pad(array, added), coef)
    given = rows.design, rows.offset, rows.groups, fit.family if linked else None
    fitted = coef, estimate.intercept, effects_of(fit)
    predicted = _predict(*given, *fitted, batch=fit.status.ndim, draws=estimate is not fit)
    return rows.trimmed(predicted, fit.status.ndim)


@executable()
def _predict(
    design: Design,
    offset: Array | None,
    groups: RandomRows | None,
    family: Family | None,
    coef: Array,
    intercept: Array,
    effects: ByGrouping | None,
    *,
    batch: int,
    draws: bool,
) -> Array:
    def at(coef: Array, intercept: Array, effects: Any = None) -> Array:
        eta = design.matvec(Params(coef, intercept).stacked.astype(design.shift.dtype))
        eta = eta if offset is None else eta + offset
        eta = eta if groups is None else eta + groups.shift(effects)
        spread = None if groups is None else groups.spread(effects)
        return eta if family is None else mean_of(family, eta, spread)

    def averaged(coef: Array, intercept: Array, _: None) -> Array:
        coef, intercept = (a.reshape(-1, *a.shape[2:]) for a in (coef, intercept))
        zeros = varying(jnp.zeros((design.shape[0], *intercept.shape[1:]), design.shift.dtype))
        total = lax.fori_loop(
            0, len(coef), lambda i, total: total + at(coef[i], intercept[i]), zeros
        )
        return total / len(coef)

    function: Callable[..., Array] = averaged if draws else at
    for _ in range(batch):
        function = jax.vmap(function)
    return function(coef, intercept, effects)


def mean_of(family: Family, eta: Array, spread: Array | None) -> Array:
    return family.mean(eta) if spread is None else family.mean_under_normal(eta, spread)
