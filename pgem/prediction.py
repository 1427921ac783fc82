"""Predictions from a fit."""

import math
from typing import NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.design import Design
from pgem.families import Binomial, Family, as_family
from pgem.inputs import Inputs, Model, RowOptions, Source, read, read_new_rows, read_rows_of
from pgem.inputs.arguments import Features, PerRow
from pgem.inputs.matrices import precision_of
from pgem.inputs.padding import as_design, first_rows, padded_rows, padded_shape
from pgem.numerics import is_traced
from pgem.numerics.arrays import on_host, rearranged, stays_on_device
from pgem.numerics.compilation import kernel
from pgem.numerics.control import is_eager
from pgem.numerics.meshes import is_sharded
from pgem.numerics.settings import varying
from pgem.results import CrossValidation, Fit, Params, Posterior

Result = Fit | CrossValidation | Posterior


def linear_predictor(fit: Result, X: Features, offset: PerRow = None) -> Array:
    """X·coef + intercept + offset, of shape (n,) or (n, K), after any leading axes that `fit` has.

    A table is read as the fit's own was: by its formula, or else by the names of its columns, and
    with the same column for the offset. A row with a missing value gives NaN. A `CrossValidation`
    predicts by its best fit, and a `Posterior` by the average over its draws.

    >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10)
    >>> round(float(pgem.linear_predictor(fit, [[1]])[0]), 3)  # log(8/2)
    1.386
    """
    return _predicted(fit, X, offset, linked=False)


def predict(fit: Result, X: Features, offset: PerRow = None) -> Array:
    """The probability of success in one trial, the mean count, or each class's probability.

    The arguments and the shape are those of `linear_predictor`.

    >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10)
    >>> round(float(pgem.predict(fit, [[1]])[0]), 3)
    0.8
    """
    return _predicted(fit, X, offset, linked=True)


def log_prob(
    fit: Result | Params,
    *rows: Features,
    family: Family | str | None = None,
    **options: Unpack[RowOptions],
) -> Array:
    """(n,) each row's normalised log probability times its weight, after any axes that `fit` has.

    `rows` is (X, y), or after a formula the table. For the fit's own they sum to `log_likelihood`.
    In the place of a fit pass `Params` and a `family`, to use the likelihood in a model of your
    own. A `Posterior` gives the logarithm of the average over its draws.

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
    elif family is not None:
        raise ValueError("A fit has its own family: leave family= out.")
    else:
        described = fit_of(fit)
        data = read_rows_of(described, rows, options)
        batch = described.status.ndim
        estimate = fit if isinstance(fit, Posterior) else described
        dispersion = described.dispersion
    assert estimate is not None
    arrays = (estimate.coef, estimate.intercept, dispersion)
    draws = isinstance(fit, Posterior)
    found, valid = _log_prob(data.padded_in_rows(), *arrays, batch=batch, draws=draws)
    if not (is_traced(valid) or on_host(valid)):
        data.explain()
    return first_rows(found, data.shape[0], batch)


@kernel()
def _log_prob(
    inputs: Inputs,
    coef: Array,
    intercept: Array,
    dispersion: Array | None,
    *,
    batch: int,
    draws: bool,
) -> tuple[Array, Array]:
    weights = inputs.usable_weights()
    dtype = inputs.y.dtype
    # A batch of fits has a batch of families, whose r comes with each member below.
    inputs = inputs.replace(family=jax.tree.map(lambda a: a.ravel()[0], inputs.family))
    zeros = jnp.zeros((inputs.design.shape[1], *inputs.family.class_shape), dtype)
    valid = inputs.valid() & jnp.isfinite(inputs.predictor(zeros, weights > 0)).all()

    def at(coef: Array, intercept: Array, dispersion: Array | None) -> Array:
        theta = zeros.at[0].set(intercept.astype(dtype)).at[1:].set(coef.astype(dtype))
        return inputs.log_probs(inputs.predictor(theta, weights > 0), dispersion)

    def averaged(coef: Array, intercept: Array, dispersion: Array | None) -> Array:
        coef, intercept = (a.reshape(-1, *a.shape[2:]) for a in (coef, intercept))
        sizes = None if dispersion is None else jnp.broadcast_to(dispersion.ravel(), len(coef))

        def add(total: Array, draw: tuple[Array, Array, Array | None]) -> tuple[Array, None]:
            return jnp.logaddexp(total, at(*draw)), None

        total = lax.scan(add, varying(jnp.full_like(weights, -jnp.inf)), (coef, intercept, sizes))[
            0
        ]
        return total - math.log(len(coef))

    function = averaged if draws else at
    for _ in range(batch):
        function = jax.vmap(function)
    return jnp.where(valid, weights * function(coef, intercept, dispersion), jnp.nan), valid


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

    @classmethod
    def of(cls, fit: Fit, X: Features, offset: PerRow, *, pad_columns: bool) -> "NewRows":
        matrix, given = read_new_rows(fit, X, offset)
        n, p = padded_shape(matrix)
        dtype = precision_of(matrix)
        design = as_design(matrix, (n, p if pad_columns else matrix.shape[1]), dtype)
        return cls(design, None if given is None else padded_rows(given, n, dtype), matrix.shape[0])

    def trimmed(self, values: Array, axis: int = 0) -> Array:
        return first_rows(values, self.n, axis)


def _predicted(result: Result, X: Features, offset: PerRow, *, linked: bool) -> Array:
    fit = fit_of(result)
    estimate = result if isinstance(result, Posterior) else fit
    coef = estimate.coef
    axis = coef.ndim - 1 - len(fit.family.class_shape)
    on_cpu = is_eager() and not (is_sharded(coef) or stays_on_device(coef))
    rows = NewRows.of(fit, X, offset, pad_columns=on_cpu)
    if extra := rows.design.shape[1] - 1 - coef.shape[axis]:
        added = [(0, extra * (i == axis)) for i in range(coef.ndim)]
        coef = rearranged(lambda array: np.pad(array, added), coef)
    arguments = rows.design, rows.offset, fit.family if linked else None, coef, estimate.intercept
    predicted = _predict(*arguments, batch=fit.status.ndim, draws=estimate is not fit)
    return rows.trimmed(predicted, fit.status.ndim)


@kernel()
def _predict(
    design: Design,
    offset: Array | None,
    family: Family | None,
    coef: Array,
    intercept: Array,
    *,
    batch: int,
    draws: bool,
) -> Array:
    def at(coef: Array, intercept: Array) -> Array:
        eta = design.matvec(Params(coef, intercept).stacked.astype(design.shift.dtype))
        eta = eta if offset is None else eta + offset
        return eta if family is None else family.mean(eta)

    def averaged(coef: Array, intercept: Array) -> Array:
        coef, intercept = (a.reshape(-1, *a.shape[2:]) for a in (coef, intercept))
        zeros = varying(jnp.zeros((design.shape[0], *intercept.shape[1:]), design.shift.dtype))
        total = lax.fori_loop(
            0, len(coef), lambda i, total: total + at(coef[i], intercept[i]), zeros
        )
        return total / len(coef)

    function = averaged if draws else at
    for _ in range(batch):
        function = jax.vmap(function)
    return function(coef, intercept)
