"""New responses from a fit."""

import math
from typing import Unpack

import jax
import jax.numpy as jnp
from jax import Array

from pgem.design import Design
from pgem.families import Family
from pgem.inputs import RowOptions
from pgem.inputs.arguments import Features
from pgem.inputs.arrays.padding import as_design, padded_rows
from pgem.inputs.rereading import read_rows_to_draw
from pgem.mixed import Grouping
from pgem.mixed.result import ByGrouping, effects_of
from pgem.mixed.rows import Random, drawn, to_draw
from pgem.numerics import per_row
from pgem.numerics.arrays import as_key
from pgem.numerics.compilation import executable
from pgem.numerics.precision import in_data_precision
from pgem.prediction import Result, dispersion_of, fit_of
from pgem.results import Params, Posterior, warn


@in_data_precision
def simulate(
    key: Array | int,
    fit: Result,
    *rows: Features,
    random: Random = None,
    **options: Unpack[RowOptions],
) -> Array:
    """Draw a new y from a fit. For a parametric bootstrap, `vmap` over keys and fit again.

    A mixed fit draws new random effects too, and a `Posterior` one of its draws.

    Args:
        key: a JAX key, or a whole number.
        fit: one result, not a batch.
        *rows: X or (X, y), or after a formula the table. y serves only to count the trials.
        random: after a mixed fit to arrays, the groupings of these rows.
        **options: `trials`, `offset` and `zero`, unless the fit read them from the table.

    Returns:
        (n,) successes, counts, or places in `fit.classes`; (n, K) for a multinomial's counts. A
        row that lacks a value gives NaN, as does one that the fit dropped for lack of y.

    Raises:
        ValueError: if the rows do not suit the fit, or that is a quasi-likelihood one.

    >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10)
    >>> pgem.simulate(jax.random.key(0), fit, [[0], [1], [1]], trials=10).shape
    (3,)
    """
    key = as_key(key)
    described = fit_of(fit)
    (fit if isinstance(fit, Posterior) else described).require_single("simulate")
    if described.scale is not None:
        raise ValueError(
            'simulate needs a distribution, which covariance="quasi" does not give. For '
            "overdispersed counts, fit a negative binomial."
        )
    if described.remarks.weighted:
        warn("simulate draws once for each row, whatever its weight. Repeat rows, or use trials=.")
    X, offset, trials = read_rows_to_draw(described, rows, options)
    n = X.shape[0]
    dtype = described.coef.dtype
    offset, trials = (None if v is None else padded_rows(v, n, dtype) for v in (offset, trials))
    estimate = fit if isinstance(fit, Posterior) else described
    return _simulate(
        key,
        described.family,
        Params(estimate.coef, estimate.intercept),
        dispersion_of(estimate),
        as_design(X, X.shape, dtype),
        offset,
        trials,
        to_draw(described, rows[-1] if isinstance(rows[0], str) else rows[0], n, random),
        effects_of(described),
    )


@executable(rounds=10)
def _simulate(
    key: Array,
    family: Family,
    params: Params,
    dispersion: Array | None,
    design: Design,
    offset: Array | None,
    trials: Array | None,
    groupings: list[Grouping],
    effects: ByGrouping | None,
) -> Array:
    of_params, of_effects, of_y = jax.random.split(key, 3)
    if draws := params.intercept.shape[: params.intercept.ndim - len(family.class_shape)]:
        chosen = jax.random.randint(of_params, (), 0, math.prod(draws), jnp.int32)
        place = jnp.unravel_index(chosen, draws)
        params = jax.tree.map(lambda values: values[place], params)
        dispersion = None if dispersion is None else jnp.broadcast_to(dispersion, draws)[place]
    eta, family = family.predictor(design.matvec, params.stacked)
    eta = eta if offset is None else eta + offset
    eta = eta if effects is None else eta + drawn(of_effects, groupings, effects)
    known = ~jnp.isnan(eta).any(axis=tuple(range(1, eta.ndim)))
    known &= True if trials is None else trials >= 0
    trials = None if trials is None else jnp.where(known, trials, 0)
    y = family.draw(of_y, jnp.where(per_row(known, eta), eta, 0), trials, dispersion)
    return jnp.where(per_row(known, y), y.astype(eta.dtype), jnp.nan)
