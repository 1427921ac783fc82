"""Predictions from a fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.design import Design
from pgem.families import Binomial, Family, as_family
from pgem.inputs import read_new_rows
from pgem.inputs.arguments import Features, PerRow
from pgem.inputs.arrays.matrices import precision_of
from pgem.inputs.arrays.narrowing import is_narrowed, refuse_coarse_predictions
from pgem.inputs.arrays.padding import as_design, first_rows, padded_rows, padded_shape
from pgem.mixed.result import ByGrouping, effects_of
from pgem.mixed.rows import Random, RandomRows, Unknown
from pgem.numerics import is_traced
from pgem.numerics.arrays import cast_leaves, namespace_of, rearranged, stays_on_device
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
    zero: PerRow = None,
    family: Family | str | None = None,
    random: Random = None,
    new_levels: Unknown | None = None,
) -> Array:
    """X·coef + intercept + offset, of shape (n,) or (n, K), after any leading axes that `fit` has.

    Args:
        fit: as in `predict`.
        X: new rows, as in `predict`.
        offset: as in `predict`.
        zero: as in `predict`.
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
    return _predicted(_as_result(fit, family), X, offset, zero, random, new_levels, linked=False)


@in_data_precision
def predict(
    fit: Result | Params,
    X: Features,
    offset: PerRow = None,
    *,
    zero: PerRow = None,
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
        zero: for these rows, if the fit's `zero=` was a matrix.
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
    return _predicted(_as_result(fit, family), X, offset, zero, random, new_levels, linked=True)


def _as_result(fit: Result | Params, family: Family | str | None) -> Result:
    """`Params` become a `Fit` of this `family`."""
    if not isinstance(fit, Params):
        if family is not None:
            raise ValueError("A fit has its own family: leave family= out.")
        return fit
    family = as_family(family or Binomial())
    family.require_one_design("A prediction from Params")
    coef = fit.coef if jnp.issubdtype(fit.coef.dtype, jnp.floating) else fit.coef.astype(float)
    if np.ndim(coef) < 1 + (family.infers_classes or len(family.class_shape)):
        raise ValueError(
            f"coef has shape {np.shape(coef)}; it must be (p,), or (p, K) for classes."
        )
    family = family.with_classes(coef.shape[-1]) if family.infers_classes else family
    shape = (*coef.shape[: coef.ndim - 1 - len(family.class_shape)], *family.class_shape)
    xp = namespace_of(fit)
    intercept = xp.broadcast_to(xp.asarray(fit.intercept, coef.dtype), shape)
    return Fit.unmeasured(Params(coef, intercept), cast_leaves(family, coef.dtype))


def fit_of(result: Result) -> Fit:
    """The `Fit` that describes any result, in its `flat` form."""
    if not isinstance(result, Result):
        raise ValueError(
            f"A Fit, CrossValidation or Posterior must come first, not {result!r:.60}."
        )
    if isinstance(result, CrossValidation):
        return result.fit.flat()
    return result.mode if isinstance(result, Posterior) else result.flat()


def dispersion_of(estimate: Fit | Posterior) -> Array | None:
    """r, if the family has one: a `Posterior`'s draws of it, unless it was known."""
    if isinstance(estimate, Posterior) and estimate.dispersion is None:
        return estimate.mode.dispersion
    return estimate.dispersion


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
        zero: PerRow = None,
    ) -> "NewRows":
        matrix, given = read_new_rows(fit, X, offset, zero)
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
    zero: PerRow,
    random: Random,
    new_levels: Unknown | None,
    *,
    linked: bool,
) -> Array:
    fit = fit_of(result)
    estimate = result if isinstance(result, Posterior) else fit
    coef = estimate.coef
    axis = coef.ndim - 1 - len(fit.family.class_shape)
    on_cpu = is_eager() and not (is_sharded(coef) or stays_on_device(coef) or fit.family.is_joint)
    rows = NewRows.of(fit, X, offset, random, new_levels, pad_columns=on_cpu, zero=zero)
    if extra := rows.design.shape[1] - 1 - fit.n_columns:
        added = [(0, extra * (i == axis)) for i in range(coef.ndim)]
        coef = rearranged(lambda array: np.pad(array, added), coef)
    given = rows.design, rows.offset, rows.groups, fit.family
    fitted = coef, estimate.intercept, effects_of(fit)
    predicted = _predict(
        *given, *fitted, batch=fit.status.ndim, draws=estimate is not fit, linked=linked
    )
    return rows.trimmed(predicted, fit.status.ndim)


@executable()
def _predict(
    design: Design,
    offset: Array | None,
    groups: RandomRows | None,
    family: Family,
    coef: Array,
    intercept: Array,
    effects: ByGrouping | None,
    *,
    batch: int,
    draws: bool,
    linked: bool,
) -> Array:
    def at(coef: Array, intercept: Array, effects: Any = None, own: Family | None = None) -> Array:
        stacked = Params(coef, intercept).stacked.astype(design.shift.dtype)
        eta, given = (own or family).predictor(design.matvec, stacked)
        eta = eta if offset is None else eta + offset
        eta = eta if groups is None else eta + groups.shift(effects)
        spread = None if groups is None else groups.spread(effects)
        return mean_of(given, eta, spread) if linked else eta

    def averaged(coef: Array, intercept: Array, *_: None) -> Array:
        coef, intercept = (a.reshape(-1, *a.shape[2:]) for a in (coef, intercept))
        zeros = varying(jnp.zeros((design.shape[0], *intercept.shape[1:]), design.shift.dtype))
        total = lax.fori_loop(
            0, len(coef), lambda i, total: total + at(coef[i], intercept[i]), zeros
        )
        return total / len(coef)

    function: Callable[..., Array] = averaged if draws else at
    for _ in range(batch):
        function = jax.vmap(function)
    # Only a joint family's mean can depend on its own numbers, which a batch has for each member.
    return function(coef, intercept, effects, family if family.is_joint else None)


def mean_of(family: Family, eta: Array, spread: Array | None) -> Array:
    return family.mean(eta) if spread is None else family.mean_under_normal(eta, spread)
