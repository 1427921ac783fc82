"""`pgem.log_prob`."""

import math
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.families import Binomial, Family, as_family
from pgem.inputs import Inputs, Model, RowOptions, Source, read
from pgem.inputs.arguments import Features
from pgem.inputs.arrays.estimability import inestimable_rows
from pgem.inputs.arrays.matrices import beside
from pgem.inputs.arrays.padding import first_rows
from pgem.mixed.quadrature import log_average
from pgem.mixed.result import ByGrouping, effects_of
from pgem.mixed.rows import Random, RandomRows, Unknown, rows_with_response
from pgem.numerics import per_row
from pgem.numerics.arrays import is_known_false
from pgem.numerics.compilation import executable
from pgem.numerics.precision import in_data_precision
from pgem.numerics.settings import varying
from pgem.prediction import Result, dispersion_of, fit_of
from pgem.results import Fit, Params, Posterior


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
        **options: `trials`, `weights`, `offset`, `zero` and `missing`, as in `fit`. Columns that
            the fit named need not be given again.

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
        dispersion = dispersion_of(estimate)
    assert estimate is not None
    arrays = (estimate.coef, estimate.intercept, dispersion, effects)
    draws = isinstance(fit, Posterior)
    inputs = data.padded_in_rows()
    groups = groups and groups.padded(len(inputs.y))
    survey = isinstance(fit, Fit) and fit.covariance == "survey"
    found, valid = _log_prob(inputs, groups, *arrays, batch=batch, draws=draws, survey=survey)
    if is_known_false(valid):
        data.explain()
    found = first_rows(found, data.shape[0], batch)
    if (
        isinstance(fit, Fit)
        and fit.remarks.dependencies is not None
        and (unknown := inestimable_rows(described, beside(data.X, data.zero), data.weights))
        is not None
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
    zeros = jnp.zeros((inputs.width, *inputs.family.class_shape), dtype)
    valid = inputs.valid() & jnp.isfinite(inputs.predictor(zeros, weights > 0)).all()

    def at(coef: Array, intercept: Array, dispersion: Array | None, effects: Any = None) -> Array:
        theta = zeros.at[0].set(intercept.astype(dtype)).at[1:].set(coef.astype(dtype))
        eta = inputs.predictor(theta, jnp.ones_like(weights, bool))
        # A row of weight 0 keeps a moderate value, on which the derivative in its weight depends.
        eta = jnp.where(per_row(weights > 0, eta) | (jnp.abs(eta) < 40), eta, 0)
        if groups is not None:
            shift = jnp.where(weights > 0, groups.shift(effects), 0).astype(dtype)
            eta += inputs.in_eta(shift)
            if (spread := groups.spread(effects)) is not None:
                spread = jnp.where(weights > 0, spread, 0).astype(dtype)
                return log_average(
                    lambda change: inputs.log_probs(eta + inputs.in_eta(change), dispersion), spread
                )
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
