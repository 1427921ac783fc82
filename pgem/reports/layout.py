"""Naming a fit's parameters, and the distribution by which they are tested."""

from collections.abc import Sequence
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from pgem.numerics import is_traced
from pgem.numerics.arrays import as_argument
from pgem.prediction import Result, fit_of
from pgem.results import Fit, Status


def one_fit(result: Result, *, with_covariance: bool = False) -> Fit:
    fit = fit_of(result)
    if np.ndim(fit.status) > 0:
        raise ValueError(f"This holds a batch of shape {fit.status.shape}. Pick one: fit[i].")
    if with_covariance and fit.cov is None:
        raise ValueError('This needs standard errors: pass covariance="observed" to fit.')
    return fit


def require_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level}.")


def class_labels(fit: Fit, classes: Sequence[object] | None = None) -> list[object]:
    count = fit.family.n_outcomes
    if classes is not None and fit.family.has_labels and len(classes) != count:
        raise ValueError(
            f"classes has {len(classes)} entries, but the fit has {count}, the reference included."
        )
    return list((fit.classes or range(count)) if classes is None else classes)


def column_labels(fit: Fit, names: Sequence[object] | None = None) -> list[str]:
    p = fit.aliased.shape[-1]
    names = fit.names if names is None else names
    labels = [f"x{j}" for j in range(p)] if names is None else [str(name) for name in names]
    if len(labels) != p:
        raise ValueError(f"names has {len(labels)} entries, but the fit has {p} columns.")
    return labels


def parameter_places(
    fit: Fit, names: Sequence[object] | None = None, classes: Sequence[object] | None = None
) -> list[tuple[str, int]]:
    """Each parameter that tables show: its name, and its place in the flat `params.stacked`."""
    columns = list(enumerate(["(Intercept)", *column_labels(fit, names)]))[not fit.has_intercept :]
    if not fit.family.class_shape:
        return [(name, j) for j, name in columns]
    labels = class_labels(fit, classes)
    shown = list(enumerate(labels))[not fit.family.symmetric :]
    return [(f"{label}: {name}", j * len(labels) + k) for k, label in shown for j, name in columns]


def residual_df(fit: Fit) -> Array:
    """As R counts them, with an estimated r left out."""
    cells = fit.n_obs * max(fit.family.n_outcomes - 1, 1)
    return cells - coefficient_count(fit).astype(cells.dtype)


def coefficient_count(fit: Fit) -> Array:
    counts_r = fit.family.estimates_dispersion & (fit.status != Status.POISSON_LIMIT)
    return fit.n_params - counts_r.astype(fit.n_params.dtype)


def chi_square_tail(statistic: Array, df: Array) -> Array:
    return special.gammaincc(df.astype(statistic.dtype) / 2, jnp.maximum(statistic, 0) / 2)


def wald_tail(fit: Fit, statistic: Array, df: Array) -> Array:
    """Chi-square, or F where the dispersion was estimated."""
    if fit.scale is None:
        return chi_square_tail(statistic, df)
    left = residual_df(fit).astype(statistic.dtype)
    return special.betainc(left / 2, df.astype(left.dtype) / 2, left / (left + statistic))


def wald_quantile(fit: Fit, level: float) -> Array:
    """Half an interval's width in standard errors: normal, or t where the dispersion was estimated.

    Under a transformation the degrees of freedom are not known, and it is normal.
    """
    require_level(level)
    quantile = NormalDist().inv_cdf((1 + level) / 2)
    if fit.scale is not None and not is_traced(fit):
        from scipy.special import stdtrit  # which JAX requires

        quantile = stdtrit(float(residual_df(fit)), (1 + level) / 2)
    return as_argument(quantile, fit.coef.dtype)


def ratios_note(fit: Fit) -> str:
    kind = "Odds" if fit.family.has_labels else "Rate"
    return f"{kind} ratios. Standard errors and tests are of their logarithms."
