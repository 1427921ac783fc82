"""Covariances of the estimates.

A covariance is R·C·Rᵀ, where R·Rᵀ is the inverse Hessian and C, if there is one, is the sandwich's
meat in the basis R. Beside a column such as a year, float32 can hold those but not their product.
The rows of R cover the flattened theta and then, if it is estimated, log r.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.design import Design, Levels
from pgem.families import RowCurvature
from pgem.inference import sandwich
from pgem.inference.deviance import Pearson
from pgem.inputs import Data, Groups
from pgem.numerics import (
    any_of,
    diagonal_of,
    einsum,
    is_traced,
    matmul,
    per_row,
    ratio,
    root_of,
)
from pgem.numerics.blocks import BlockCovariance, BlockRoot
from pgem.numerics.linalg import (
    InverseRoot,
    require_matrix_fits,
    square_root,
    through_root,
)
from pgem.numerics.pytree import is_pgems
from pgem.numerics.settings import usual_promotion
from pgem.objective import Firth, Problem
from pgem.objective.coordinates import Coordinates, centred_at
from pgem.penalties import Penalty
from pgem.results import Fit, warn

F = TypeVar("F", bound=Fit)

# The sandwich with MacKinnon & White's (1985) corrections for small samples.
CORRECTED = ("HC0", "HC1", "HC2", "HC3")
ROBUST = ("sandwich", "survey", *CORRECTED)
KINDS = ("observed", "quasi", "complete", "quasi_newton", *ROBUST)


def check_kind(kind: str | None, penalty: Penalty | None, kinds: tuple[str, ...] = KINDS) -> None:
    if kind is not None and kind not in kinds:
        raise ValueError(f"covariance must be None or one of {kinds}, not {kind!r}.")
    if kind is not None and penalty is not None and penalty.is_sparse:
        raise ValueError(
            "Standard errors are refused under a sparse penalty: the data chose which coefficients "
            "are zero, so the estimates are biased and far from normal, and intervals would not "
            "cover. Refit the chosen columns on fresh rows, or use Ridge or Normal."
        )


def check_request(kind: str | None, data: Data) -> None:
    model = data.model
    if data.groups is not None and (kind not in ROBUST or kind in sandwich.BY_LEVERAGE):
        raise ValueError('clusters= needs covariance="sandwich", or "HC1".')
    if kind in sandwich.BY_LEVERAGE and (model.family.class_shape or model.family.is_joint):
        name = type(model.family).__name__
        raise ValueError(
            f"covariance={kind!r} is not defined for classes or several predictors, as in {name}: "
            'use "HC1".'
        )
    if kind is None:
        return
    check_kind(kind, model.penalty)
    if _has_undeclared_kinks(data):
        warn(
            f"{type(model.penalty).__name__} has sparse terms, so the data choose its zeros and "
            "standard errors do not cover. Set is_sparse = True on the class to have them refused."
        )
    if kind == "quasi":
        model.family.require("covariance='quasi'", classes=True)
    if kind in ("complete", "quasi_newton"):
        model.family.require(f"covariance={kind!r}", classes=False)
    if kind == "quasi_newton" and isinstance(model.penalty, Firth):
        raise ValueError('With Firth(), QN-EM learns no remainder. Use covariance="observed".')
    require_matrix_fits(
        data.dense_size, f"covariance={kind!r}", "Leave it out, or fit fewer columns."
    )
    if kind in ("sandwich", "quasi", *CORRECTED) and data.groups is None:
        warn_unless_frequencies(kind, data)


def warn_unless_frequencies(kind: str, data: Data) -> None:
    if data.weights is None or is_traced(data.weights) or data.is_spread:
        return
    if np.any(np.asarray(data.weights) % 1 > 0):
        warn(
            f'covariance="{kind}" takes weights= for numbers of identical rows, which these do '
            "not seem to be. For survey or inverse-probability weights, use "
            """covariance="survey", which is R's sandwich()."""
        )


def as_survey(fit: F, rows: Array) -> F:
    """`fit` with the sums over its `rows` as if the weights had a mean of 1, as in R's svyglm."""
    sums = {name: getattr(fit, name) for name in ("log_likelihood", "deviance", "null_deviance")}
    return fit.replace(**jax.tree.map(lambda own: own * (rows / fit.n_obs), sums), n_obs=rows)


def _has_undeclared_kinks(data: Data) -> bool:
    """Whether a user's own penalty has sparse terms, although it does not set `is_sparse`."""
    penalty = data.model.penalty
    if penalty is None or is_pgems(penalty):
        return False
    terms = partial(type(penalty).terms, class_shape=data.model.family.class_shape)
    with usual_promotion():
        found = jax.eval_shape(terms, penalty, np.ones(data.shape[1], data.dtype))
    return found.sparse is not None


def joint_root(root: Array, profile: tuple[Array, Array] | None) -> Array:
    """The root for theta and log r, from the `root` at a fixed r and `Adjustment.profile`.

    The column for r comes first, so that those of padding stay last.
    """
    if profile is None:
        return root
    pull, variance = profile
    first = root_of(variance) * jnp.append(-pull, 1)
    return jnp.column_stack([first, jnp.pad(root, ((0, 1), (0, 0)))])


def with_errors(
    fit: Fit,
    problem: Problem,
    theta: Array,
    eta: Array,
    clusters: Groups | None,
    factor: InverseRoot | None,
    vanished: Array | None = None,
) -> Fit:
    """`fit` with the covariance that it names, if that follows from the solution alone."""
    bounds = problem.penalty.bounds
    errorless = None if bounds is None else bounds.reached(theta)
    problem = problem if errorless is None else problem.replace(free=problem.free & ~errorless)
    observed = problem.hessian(problem.likelihood.curvature(eta)).covariance_root(factor)
    profile = meat = own = None
    if isinstance(observed, BlockRoot):
        own = observed.own
        observed = observed.dense

    def inverse(vector: Array) -> Array:
        solved = through_root(observed, vector)
        return solved if own is None else solved + own**2 * vector

    if problem.likelihood.estimates_dispersion:
        finite = problem.adjustment.is_finite(problem.likelihood.dispersion)
        profile = problem.adjustment.profile(problem, eta, inverse, finite)
    root = joint_root(observed, profile)
    if clusters is not None:
        meat, count = sandwich.cluster_meat(problem, eta, root, clusters)
        fit = fit.replace(n_clusters=count.astype(jnp.int32))
        if isinstance(problem.design, Levels):
            errorless = sandwich.within_clusters(
                problem.design, problem.likelihood.mass > 0, clusters
            )
    elif fit.covariance in ROBUST:
        meat = sandwich.row_meat(problem, eta, root, fit.covariance)
    if meat is not None and fit.covariance == "HC1":
        left = fit.n_obs - jnp.sum(problem.free, dtype=eta.dtype)
        meat *= jnp.where(left > 0, (fit.n_obs - (clusters is not None)) / left, jnp.nan)
    if fit.covariance == "quasi":
        fit = fit.replace(scale=Pearson.of(problem, eta).dispersion(fit.n_params))
    if fit.covariance == "complete":
        root = problem.hessian(RowCurvature(problem.likelihood.omega(eta))).free_root()
        missing = 1 - ratio(jnp.sum(root**2, axis=1), jnp.sum(observed**2, axis=1))[1:]
        fit = fit.replace(
            missing_information=jnp.where(fit.aliased | jnp.isnan(fit.coef), jnp.nan, missing)
        )
    return attach(fit, problem.coordinates, root, meat, errorless, vanished, own)


def attach(
    fit: F,
    coordinates: Coordinates,
    root: Array,
    meat: Array | None = None,
    errorless: Array | None = None,
    vanished: Array | None = None,
    own: Array | None = None,
) -> F:
    """`fit` with the covariance root·meat·rootᵀ times its `scale`, in the user's coordinates.

    Parameters that are `errorless`, as at a bound, spoil the errors of what is derived from them.
    Those that have `vanished` have no error, and add none to what is derived from them.
    `own` completes a `BlockRoot`. A `meat` does not cover it, so the levels then have no errors.
    """
    stacked = fit.params.stacked
    shape = stacked.shape
    size = stacked.size
    invalid = any_of(jnp.isnan(stacked))
    root = root if fit.scale is None else root * root_of(fit.scale)

    def covariance_of(rows: Array) -> Array:
        return einsum("ik,jk->ij", rows if meat is None else matmul(rows, meat), rows)

    def moved(to: Callable[[Array], Array], root: Array) -> Array:
        return jax.vmap(lambda column: to(column.reshape(shape)).ravel(), 1, 1)(root)

    if len(root) > size:
        variance = covariance_of(root[size:])[0, 0]
        error = jnp.asarray(fit.dispersion) * root_of(variance)
        fit = fit.replace(dispersion_std_error=jnp.where((variance > 0) & ~invalid, error, jnp.nan))

    centred = moved(coordinates.to_centred, root[:size])
    shown = moved(coordinates.unshifted, centred)
    lost = jnp.broadcast_to(invalid, shape) if errorless is None else invalid | errorless
    unknown = (lost | per_row(jnp.pad(fit.aliased, (1, 0)), stacked)).ravel()
    unknown = unknown if vanished is None else unknown | vanished
    first = 0 if fit.has_intercept else stacked[0].size
    half = None if meat is None else square_root(meat)
    centred = jnp.where(
        lost.reshape(-1, 1), jnp.nan, centred if half is None else matmul(centred, half)
    )
    covariance: Any
    cov_root: Any
    if own is None:
        covariance = jnp.where(unknown | unknown[:, None], jnp.nan, covariance_of(shown))
        errors = root_of(diagonal_of(covariance).reshape(shape))
        kept = np.ix_(*[fit.shown_places()] * 2) if fit.family.is_joint else np.s_[first:, first:]
        covariance, cov_root = covariance[kept], centred
    else:
        own = own if fit.scale is None else own * root_of(fit.scale)
        own = own if half is None else jnp.where(own > 0, jnp.nan, own)
        shown = shown if half is None else matmul(shown, half)
        whole = BlockRoot(shown, jnp.where(unknown, jnp.nan, own))
        errors = root_of(BlockCovariance(whole).diagonal())
        covariance = BlockCovariance(jax.tree.map(lambda part: part[first:], whole))
        cov_root = BlockRoot(centred, own)
    if fit.family.is_joint and fit.family.estimates_dispersion:
        fit = fit.replace(dispersion_std_error=jnp.asarray(fit.dispersion) * errors[-1])
    return fit.replace(
        cov=covariance,
        std_errors=errors[1:],
        intercept_std_error=errors[0],
        cov_root=cov_root,
        cov_origin=coordinates.shift,
    )


def about_origin(fit: Fit, design: Design) -> tuple[Design, Array]:
    """New rows and the fit's parameters, in the coordinates of its `cov_root`."""
    stacked = fit.params.stacked.astype(design.shift.dtype)
    if fit.cov_origin is None:
        return design, stacked
    origin = fit.cov_origin.astype(stacked.dtype)
    of_columns = origin[: fit.n_columns]
    if extra := design.shape[1] - 1 - fit.n_columns:  # those of random slopes
        of_columns = jnp.pad(of_columns, (0, extra))
    return design.measured_from(of_columns), centred_at(origin, fit.family).to_theta(stacked)
