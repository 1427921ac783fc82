"""Predictions that carry the uncertainty of the coefficients."""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pgem.design import Design
from pgem.families import Family
from pgem.inference.covariance import about_origin
from pgem.inputs.arguments import Features, PerRow
from pgem.mixed.result import refuse_mixed
from pgem.numerics import matmul, root_of
from pgem.numerics.arrays import require_level
from pgem.numerics.compilation import executable
from pgem.numerics.precision import in_data_precision
from pgem.posterior import tuning
from pgem.prediction import NewRows, Result, fit_of
from pgem.results import Fit, Posterior


class Predictive(NamedTuple):
    """The posterior mean of each probability or mean count, and its central interval.

    >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10, covariance="observed")
    >>> pgem.posterior_predictive(fit, [[1]])._fields
    ('mean', 'lower', 'upper')
    """

    mean: Array
    lower: Array
    upper: Array


jax.export.register_namedtuple_serialization(Predictive, serialized_name="pgem.Predictive")


@in_data_precision
def posterior_predictive(
    result: Result, X: Features, offset: PerRow = None, *, level: float = 0.95
) -> Predictive:
    """E[inverse link(eta)] and its interval at `level`, each shaped as `predict`'s result.

    The interval is for the probability or the mean count, not for a new y.

    Args:
        result: a `Posterior`, or a `Fit` with a covariance of any kind, taken as normal. For a
            multinomial `Fit` the integral is over 4,000 fixed draws.
        X: new rows, as in `predict`.
        offset: as in `predict`.
        level: the probability that an interval is to have.

    Returns:
        A named tuple of the mean and the two ends.

    Raises:
        ValueError: for a fit that is mixed, is a batch, or has no covariance.

    >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10, covariance="observed")
    >>> [round(float(value[0]), 2) for value in pgem.posterior_predictive(fit, [[1]])]
    [0.77, 0.46, 0.95]
    """
    require_level(level)
    refuse_mixed("posterior_predictive", fit := fit_of(result), "Use predict_intervals.")
    fit.family.require_one_design("posterior_predictive")
    result = result if isinstance(result, Posterior) else fit
    result.require_single("posterior_predictive")
    if not isinstance(result, Posterior) and fit.cov is None:
        raise ValueError('This needs one fit with a covariance: pass covariance="observed" to fit.')
    rows = NewRows.of(fit, X, offset, pad_columns=False)
    if isinstance(result, Posterior):
        found = _from_draws(fit.family, result.stacked, rows.design, rows.offset, level=level)
    else:
        found = _from_normal(fit.unnamed(), rows.design, rows.offset, level=level)
    return Predictive(*map(rows.trimmed, found))


def _summarised(values: Array, level: float) -> Predictive:
    tails = jnp.array([1 - level, 1 + level], values.dtype) / 2
    return Predictive(values.mean(axis=0), *jnp.quantile(values, tails, axis=0))


@executable(rounds=1000)
def _from_draws(
    family: Family, draws: Array, design: Design, offset: Array | None, *, level: float
) -> Predictive:
    eta = jax.vmap(design.matvec)(draws.astype(design.shift.dtype))
    return _summarised(family.mean(eta if offset is None else eta + offset), level)


@executable(rounds=100)
def _from_normal(fit: Fit, design: Design, offset: Array | None, *, level: float) -> Predictive:
    design, centre = about_origin(fit, design)
    root = jax.tree.map(lambda part: jnp.asarray(part, centre.dtype), fit.cov_root)
    eta = design.matvec(centre) + (0 if offset is None else offset)
    if centre.ndim == 2:
        shape = tuning.CLASS_DRAWS // 2, root.shape[1]
        # The same draws in either precision.
        noise = jax.random.normal(jax.random.key(0), shape, jnp.float32).astype(root.dtype)
        # Added to the coefficients, a small move would drown in the rounding of their terms.
        moves = jax.vmap(design.matvec)(matmul(noise, root.T).reshape(-1, *centre.shape))
        return _summarised(fit.family.mean(eta + jnp.concatenate([moves, -moves])), level)

    spread = root_of(design.row_variances(root))
    mean = fit.family.mean_under_normal(eta, spread)
    half_width = NormalDist().inv_cdf((1 + level) / 2) * spread
    return Predictive(mean, fit.family.mean(eta - half_width), fit.family.mean(eta + half_width))
