"""Naming a fit's parameters, and the distribution by which they are tested."""

from collections.abc import Iterable, Sequence
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from pgem.families import Family, JointFamily
from pgem.families.excess_zeros import ExcessZeros
from pgem.families.negative_binomial import POISSON
from pgem.inference.covariance import ROBUST
from pgem.inputs.tuning import FEWEST_LEVELS
from pgem.numerics import eps, is_traced
from pgem.numerics.arrays import as_argument, on_host, require_level
from pgem.numerics.compilation import executable
from pgem.numerics.settings import varying
from pgem.prediction import Result, fit_of
from pgem.results import Fit, Status

NO_LEVEL_ERRORS = (
    "The long factor's levels have no robust errors, since they lie within the clusters or number "
    "over a thousand. Nor have the predictions and effects that depend on them."
)


def one_fit(result: Result, *, with_covariance: bool = False) -> Fit:
    fit = fit_of(result)
    if np.ndim(fit.status) > 0:
        raise ValueError(f"This holds a batch of shape {fit.status.shape}. Pick one: fit[i].")
    if with_covariance and fit.cov is None:
        raise ValueError('This needs standard errors: pass covariance="observed" to fit.')
    return fit


def is_separated(fit: Fit) -> bool:
    """As far as that is known before the program runs."""
    return not is_traced(fit) and bool(on_host(fit.status) == Status.SEPARATED)


def _require_list(argument: str, labels: object) -> None:
    if labels is not None and not isinstance(labels, Iterable):
        raise ValueError(f"{argument} must be a list of labels, not {labels!r}.")


def class_labels(fit: Fit, classes: Sequence[object] | None = None) -> list[object]:
    count = fit.family.n_outcomes
    _require_list("classes", classes)
    if classes is not None and fit.family.has_labels and len(classes) != count:
        raise ValueError(
            f"classes has {len(classes)} entries, but the fit has {count}, the reference included."
        )
    return list((fit.classes or range(count)) if classes is None else classes)


def column_labels(fit: Fit, names: Sequence[object] | None = None) -> list[str]:
    p = fit.n_features
    _require_list("names", names)
    labels = [str(name) for name in (fit.column_names[:p] if names is None else names)]
    if len(labels) != p:
        raise ValueError(f"names has {len(labels)} entries, but the fit has {p} columns.")
    return labels


def constant_labels(fit: Fit, classes: Sequence[object] | None = None) -> list[str]:
    """Of cutpoints, or of a zero part's intercept."""
    family = fit.family
    return (
        family.constant_names(class_labels(fit, classes)) if isinstance(family, JointFamily) else []
    )


def parameter_places(
    fit: Fit, names: Sequence[object] | None = None, classes: Sequence[object] | None = None
) -> list[tuple[str, int]]:
    """Each parameter that tables show: its name, and its place in the flat `params.stacked`."""
    titles = ["(Intercept)", *column_labels(fit, names), *fit.column_names[fit.n_features :]]
    titles += constant_labels(fit, classes)
    columns = [(j, titles[j]) for j in fit.shown_places()]
    if not fit.family.class_shape:
        return [(name, j) for j, name in columns]
    labels = class_labels(fit, classes)
    shown = list(enumerate(labels))[not fit.family.symmetric :]
    return [(f"{label}: {name}", j * len(labels) + k) for k, label in shown for j, name in columns]


def lacks_level_errors(fit: Fit) -> bool:
    """Whether robust errors are missing for a long factor, and not just for a few columns."""
    if fit.covariance not in ROBUST or fit.std_errors is None or is_traced(fit):
        return False
    missing = np.isnan(on_host(fit.std_errors)).reshape(len(fit.aliased), -1).any(axis=1)
    known = on_host(fit.aliased).sum() + len(fit.remarks.one_sided)
    return bool(missing.sum() - known >= FEWEST_LEVELS // 2)


def residual_df(fit: Fit) -> Array:
    """As R counts them, with an estimated r left out."""
    cells = fit.n_obs * max(fit.family.n_outcomes - 1, 1)
    return cells - coefficient_count(fit).astype(cells.dtype)


def coefficient_count(fit: Fit) -> Array:
    if not fit.family.estimates_dispersion or fit.dispersion is None:
        return fit.n_params
    return fit.n_params - (fit.dispersion < POISSON / 2).astype(fit.n_params.dtype)


def chi_square_tail(statistic: Array, df: Array) -> Array:
    return special.gammaincc(df.astype(statistic.dtype) / 2, jnp.maximum(statistic, 0) / 2)


def wald_tail(fit: Fit, statistic: Array, df: Array) -> Array:
    """Chi-square, or F where the dispersion was estimated."""
    if fit.scale is None:
        return chi_square_tail(statistic, df)
    return _f_tail(statistic, df, residual_df(fit))


def _f_tail(statistic: Array, df: Array, left: Array) -> Array:
    """Of statistic / df, on `df` and `left` degrees of freedom."""
    df = df.astype(statistic.dtype)
    left = left.astype(statistic.dtype)
    exact = special.betainc(left / 2, df / 2, left / (left + statistic))
    # The rounding of that grows with `left`, and the error of Bartlett's chi-square falls.
    limit = chi_square_tail((left + df / 2 - 1) * jnp.log1p(statistic / left), df)
    return jnp.where(left > 4 * df * eps(statistic) ** (-1 / 3), limit, exact)


def wald_quantile(fit: Fit, level: float) -> Array:
    """Half an interval's width in standard errors: t where the dispersion was estimated."""
    require_level(level)
    if fit.scale is None:
        return as_argument(NormalDist().inv_cdf((1 + level) / 2), fit.coef.dtype)
    return _t_quantile(as_argument(1 - level, fit.coef.dtype), residual_df(fit))


@executable()
def _t_quantile(tails: Array, left: Array) -> Array:
    """By bisection in its logarithm."""

    def halved(_: Array, ends: Array) -> Array:
        middle = ends.mean()
        beyond = _f_tail(jnp.exp(2 * middle), jnp.ones_like(middle), left) < tails
        return jnp.where(beyond, ends.at[1].set(middle), ends.at[0].set(middle))

    left = lax.stop_gradient(left)
    ends = lax.fori_loop(0, 50, halved, varying(jnp.array([-20, 20], tails.dtype)))
    return jnp.where(left > 0, jnp.exp(ends.mean()), jnp.nan)


def ratios_note(fit: Fit) -> str:
    if (kind := fit.family.ratio) is None:
        raise ValueError("Under this link exp(coef) is no ratio: use marginal_effects(ratio=True).")
    of_zeros = ", and odds ratios for a zero" * fit.family.has_zero_part
    return f"{kind} ratios{of_zeros}. Standard errors and tests are of their logarithms."


def family_title(family: Family) -> str:
    inner = f"({type(family.family).__name__})" if isinstance(family, ExcessZeros) else ""
    link = getattr(family, "link", "logit")
    return type(family).__name__ + inner + f" ({link})" * (link != "logit")
