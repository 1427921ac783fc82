"""Covariances of the estimates.

Matrices here cover the flattened theta and then, if it is estimated, log r.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.families import RowCurvature
from pgem.inference.deviance import pearson_dispersion
from pgem.inputs import Data, Groups
from pgem.numerics import (
    any_of,
    diagonal_of,
    inner,
    is_traced,
    matmul,
    per_row,
    ratio,
    root_of,
)
from pgem.numerics.control import is_untransformed
from pgem.numerics.differentiation import constant, with_derivatives_of
from pgem.numerics.linalg import InverseRoot, require_matrix_fits
from pgem.numerics.settings import varying
from pgem.objective import Firth, Problem
from pgem.objective.coordinates import Coordinates
from pgem.objective.hessian import Hessian
from pgem.penalties import Penalty
from pgem.results import Fit, warn

KINDS = ("observed", "sandwich", "survey", "quasi", "complete", "quasi_newton")
_ROBUST = ("sandwich", "survey")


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
    if data.groups is not None and kind not in _ROBUST:
        raise ValueError('clusters= needs covariance="sandwich".')
    if kind is None:
        return
    check_kind(kind, model.penalty)
    if kind == "quasi":
        model.family.require("covariance='quasi'", classes=True)
        if _are_not_frequencies(data):
            warn(
                'covariance="quasi" counts weights= as identical rows in its degrees of freedom, '
                "which these do not seem to be. For proportions, pass successes and trials=."
            )
    if kind in ("complete", "quasi_newton"):
        model.family.require(f"covariance={kind!r}", classes=False)
    if kind == "quasi_newton" and isinstance(model.penalty, Firth):
        raise ValueError('With Firth(), QN-EM learns no remainder. Use covariance="observed".')
    size = (data.shape[1] + 1) * math.prod(model.family.class_shape)
    require_matrix_fits(size, f"covariance={kind!r}", "Leave it out, or fit fewer columns.")
    if kind == "sandwich" and data.groups is None and _are_not_frequencies(data):
        warn(
            'covariance="sandwich" takes weights= for numbers of identical rows, which these do '
            "not seem to be. For survey weights, or proportions weighted by their trials, use "
            """covariance="survey", which is R's sandwich()."""
        )


def _are_not_frequencies(data: Data) -> bool:
    if data.weights is None or is_traced((data.weights, data.y)) or data.is_spread:
        return False
    weights = np.asarray(data.weights)
    y = np.asarray(data.y)
    return bool(np.any(weights % 1 > 0) or np.any(y[weights > 1] % 1 > 0))


def inverse(hessian: Hessian, factor: InverseRoot | None = None) -> Array:
    """The inverse on the free parameters, 0 elsewhere. Differentiable to any order."""
    factor = factor or constant(hessian).factor()
    found = factor.inverse(hessian.free)
    if is_untransformed():
        return found
    matrix = hessian.matrix()  # only derivatives use it
    twin = lax.custom_linear_solve(
        lambda columns: matmul(matrix, columns),
        varying(jnp.diag(hessian.free.ravel().astype(found.dtype))),
        lambda _, columns: matmul(factor.root, matmul(factor.root.T, columns)),
        symmetric=True,
    )
    return with_derivatives_of(found, twin)


def _bordered(matrix: Array, edge: Array, corner: Array) -> Array:
    return jnp.block([[matrix, edge[:, None]], [edge[None], corner.reshape(1, 1)]])


def assembled(
    inverse: Array, profile: tuple[Array, Array] | None, meat: Array | None, scale: Array | None
) -> Array:
    """From the `inverse` Hessian at a fixed r, and what `Adjustment.profile` adds if r is free.

    With `meat`, the products of the scores, it is the sandwich.
    """
    covariance = inverse
    if profile is not None:
        pull, variance = profile
        covariance += variance * jnp.outer(pull, pull)
        covariance = _bordered(covariance, -variance * pull, variance)
    if meat is not None:
        covariance = matmul(covariance, matmul(meat, covariance))
    return covariance if scale is None else scale * covariance


def score_products(problem: Problem, eta: Array, frequencies: bool) -> Array:
    # A row of frequency w stands for w independent rows, each with 1/w of its score.
    share = root_of(ratio(1, problem.weights)) if frequencies else jnp.ones_like(problem.weights)
    scores = per_row(share, eta) * problem.likelihood.gradient(eta)
    meat = -problem.design.gram(-(scores**2), scores if scores.ndim == 2 else None)
    if not problem.likelihood.estimates_dispersion:
        return meat
    of_r = share * problem.adjustment.scores(problem, eta)
    return _bordered(meat, problem.design.rmatvec(scores * of_r), inner(of_r, of_r))


def _cluster_products(problem: Problem, eta: Array, clusters: Groups) -> Array:
    """With the factor G / (G - 1) for G clusters, as `sandwich::vcovCL(type = "HC0")` has."""
    likelihood = problem.likelihood
    groups = (clusters.labels, clusters.bound)
    sums = problem.design.group_sums(likelihood.gradient(eta), *groups).reshape(clusters.bound, -1)
    if likelihood.estimates_dispersion:
        sums = jnp.column_stack(
            [sums, jax.ops.segment_sum(problem.adjustment.scores(problem, eta), *groups)]
        )
    count = jnp.sum(jax.ops.segment_sum(likelihood.mass, *groups) > 0, dtype=eta.dtype)
    return matmul(sums.T, sums) * jnp.where(count > 1, count / (count - 1), jnp.nan)


def with_errors(
    fit: Fit,
    problem: Problem,
    theta: Array,
    eta: Array,
    clusters: Groups | None,
    factor: InverseRoot | None,
) -> Fit:
    """`fit` with the covariance that it names, if that follows from the solution alone."""
    bounds = problem.penalty.bounds
    at_bound = None if bounds is None else bounds.reached(theta)
    problem = problem if at_bound is None else problem.replace(free=problem.free & ~at_bound)
    observed = inverse(problem.hessian(problem.likelihood.curvature(eta)), factor)
    profile = meat = None
    if problem.likelihood.estimates_dispersion:
        finite = problem.adjustment.is_finite(problem.likelihood.dispersion)
        profile = problem.adjustment.profile(problem, eta, lambda v: matmul(observed, v), finite)
    if clusters is not None:
        meat = _cluster_products(problem, eta, clusters)
    elif fit.covariance in _ROBUST:
        meat = score_products(problem, eta, frequencies=fit.covariance == "sandwich")
    if fit.covariance == "quasi":
        fit = fit.replace(scale=pearson_dispersion(problem, eta, fit.n_params))
    covariance = assembled(observed, profile, meat, fit.scale)
    if fit.covariance == "complete":
        covariance = inverse(problem.hessian(RowCurvature(problem.likelihood.omega(eta))))
        missing = 1 - ratio(diagonal_of(covariance), diagonal_of(observed))[1:]
        fit = fit.replace(
            missing_information=jnp.where(fit.aliased | jnp.isnan(fit.coef), jnp.nan, missing)
        )
    return attach(fit, problem.coordinates, covariance, at_bound)


def attach(
    fit: Fit, coordinates: Coordinates, covariance: Array, at_bound: Array | None = None
) -> Fit:
    """`fit` with `covariance`, moved to the user's coordinates."""
    stacked = fit.params.stacked
    shape = stacked.shape
    size = stacked.size
    invalid = any_of(jnp.isnan(stacked))
    if len(covariance) > size:
        known = (covariance[size, size] > 0) & ~invalid
        error = jnp.asarray(fit.dispersion) * root_of(covariance[size, size])
        fit = fit.replace(dispersion_std_error=jnp.where(known, error, jnp.nan))

    to_user = jax.vmap(lambda row: coordinates.to_user(row.reshape(shape)).ravel(), out_axes=1)
    covariance = to_user(to_user(covariance[:size, :size]))
    unknown = jnp.broadcast_to(per_row(jnp.pad(fit.aliased, (1, 0)) | invalid, stacked), shape)
    unknown = unknown if at_bound is None else unknown | at_bound
    covariance = jnp.where(unknown.ravel() | unknown.ravel()[:, None], jnp.nan, covariance)
    errors = root_of(diagonal_of(covariance)).reshape(shape)
    first = 0 if fit.has_intercept else errors[0].size
    return fit.replace(
        cov=covariance[first:, first:], std_errors=errors[1:], intercept_std_error=errors[0]
    )
