"""`pgem.predict_intervals`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem.design import Design
from pgem.families.base import sum_of_others
from pgem.inference.covariance import about_origin
from pgem.inference.influence import row_covariances
from pgem.inputs.arguments import Features, PerRow
from pgem.inputs.tables.table import labels_of_rows
from pgem.mixed import MixedFit
from pgem.mixed.rows import Random, RandomRows, Unknown
from pgem.numerics import einsum, root_of
from pgem.numerics.compilation import executable
from pgem.numerics.precision import in_data_precision
from pgem.prediction import NewRows, Result, mean_of
from pgem.reports.estimates import Estimates, Quantile, quantile_of
from pgem.reports.layout import NO_LEVEL_ERRORS, class_labels, lacks_level_errors, one_fit
from pgem.results import Fit


@in_data_precision
def predict_intervals(
    fit: Result,
    X: Features,
    offset: PerRow = None,
    *,
    zero: PerRow = None,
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
        zero: likewise.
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
    rows = NewRows.of(fit, X, offset, random, new_levels, pad_columns=False, zero=zero)
    given = rows.design, rows.offset, rows.groups, quantile_of(fit, level)
    found = (_of_joint if fit.family.is_joint else _predictions)(fit.unnamed(), *given, link=link)
    found = jax.tree.map(lambda values: rows.trimmed(values) if values.ndim else values, found)
    return found.replace(
        terms=range(rows.n),
        classes=tuple(class_labels(fit)),
        heading="Predictions",
        notes=(NO_LEVEL_ERRORS,) * lacks_level_errors(fit),
    ).remarked(row_labels=labels_of_rows(X))


@executable(rounds=30)
def _predictions(
    fit: Fit,
    design: Design,
    offset: Array | None,
    groups: RandomRows | None,
    quantile: Quantile,
    *,
    link: bool,
) -> Estimates:
    design, theta = about_origin(fit, design)
    eta = design.matvec(theta) + (0 if offset is None else offset)
    root = jax.tree.map(lambda part: jnp.asarray(part, eta.dtype), fit.cov_root)
    mean: Callable[[Array], Array] = (lambda eta: eta) if link else fit.family.mean
    if groups is None:
        spread = row_covariances(design, root, theta.shape[1:])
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
    return Estimates.through(mean, eta, root_of(spread), quantile)


@executable(rounds=100)
def _of_joint(
    fit: Fit,
    design: Design,
    offset: Array | None,
    groups: RandomRows | None,
    quantile: Quantile,
    *,
    link: bool,
) -> Estimates:
    """The mean rests on all the predictors, so it is differentiated along each error in turn."""
    design, theta = about_origin(fit, design)
    root = jnp.asarray(fit.cov_root, theta.dtype)
    shift = jnp.zeros(design.shape[0], theta.dtype)
    shift_moves = variance = variance_moves = None
    if groups is not None:
        assert isinstance(fit, MixedFit)
        shift, shift_moves = groups.shift(fit.random), groups.shift_moves(fit.random).T
        if (spread := groups.spread(fit.random)) is not None:
            variance, variance_moves = spread**2, groups.variance_moves(fit.random).T

    def unbounded(theta: Array, shift: Array, variance: Array | None) -> Array:
        """The main predictor, or the log odds or logarithm of the mean."""
        eta, family = fit.family.predictor(design.matvec, theta)
        eta += shift if offset is None else shift + offset
        if link:
            return eta
        mean = mean_of(family, eta, None if variance is None else root_of(variance))
        return jnp.log(mean / sum_of_others(mean) if family.has_labels else mean)

    def add(total: Array, moves: tuple[Array, Array | None, Array | None]) -> tuple[Array, None]:
        of_shift = jnp.zeros_like(shift) if moves[1] is None else moves[1]
        return total + jax.jvp(unbounded, at, (moves[0], of_shift, moves[2]))[1] ** 2, None

    at = theta, shift, variance
    own = jnp.zeros_like(shift) if groups is None else root_of(groups.own_variance(fit))
    value, first = jax.jvp(lambda shift: unbounded(theta, shift, variance), (shift,), (own,))
    error = root_of(lax.scan(add, first**2, (root.T, shift_moves, variance_moves))[0])
    bounded = (lambda eta: eta) if link else jax.nn.sigmoid if value.ndim == 2 else jnp.exp
    return Estimates.through(bounded, value, error, quantile)
