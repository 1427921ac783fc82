"""Covariances of the estimates.

Matrices here cover the flattened theta and then, if it is estimated, log r.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.coordinates import Coordinates
from pgem.families import RowCurvature, dispersion
from pgem.hessian import Hessian
from pgem.inputs import Inputs
from pgem.linalg import require_matrix_fits
from pgem.numerics import diagonal_of, inner, is_traced, matmul, per_row, ratio, root_of
from pgem.penalties import Firth, Penalty, SparsePenalty
from pgem.problem import Problem
from pgem.pytree import Pytree, static
from pgem.results import Fit

KINDS = ("observed", "sandwich", "complete", "quasi_newton")


def check_kind(kind: str | None, penalty: Penalty | None, kinds: tuple[str, ...] = KINDS) -> None:
    if kind is not None and kind not in kinds:
        raise ValueError(f"covariance must be None or one of {kinds}, not {kind!r}.")
    if kind is not None and isinstance(penalty, SparsePenalty):
        raise ValueError(
            "Standard errors are refused under a sparse penalty: the data chose which coefficients "
            "are zero, so the estimates are biased and far from normal, and intervals would not "
            "cover. Refit the chosen columns on fresh rows, or use Ridge or Normal."
        )


def check_request(kind: str | None, inputs: Inputs) -> None:
    if kind is None:
        return
    check_kind(kind, inputs.penalty)
    if kind in ("complete", "quasi_newton"):
        inputs.family.require(f"covariance={kind!r}", classes=False)
    if kind == "quasi_newton" and isinstance(inputs.penalty, Firth):
        raise ValueError('With Firth(), QN-EM learns no remainder. Use covariance="observed".')
    size = inputs.design.shape[1] * math.prod(inputs.family.class_shape)
    require_matrix_fits(size, f"covariance={kind!r}", "Leave it out, or fit fewer columns.")


def inverse(hessian: Hessian) -> Array:
    """The inverse on the free parameters, 0 elsewhere. Differentiable to any order."""
    root = lax.stop_gradient(hessian).factor()[0].root
    matrix = hessian.matrix()  # only derivatives use it
    return lax.custom_linear_solve(
        lambda columns: matmul(matrix, columns),
        jnp.diag(hessian.free.ravel().astype(root.dtype)),
        lambda _, columns: matmul(root, matmul(root.T, columns)),
        symmetric=True,
    )


def _bordered(matrix: Array, edge: Array, corner: Array) -> Array:
    return jnp.block([[matrix, edge[:, None]], [edge[None], corner.reshape(1, 1)]])


def with_dispersion(covariance: Array, problem: Problem, eta: Array) -> Array:
    """The joint covariance, from that of theta at a fixed r, if r is estimated."""
    if not problem.likelihood.estimates_dispersion:
        return covariance
    finite = dispersion.is_finite(problem.likelihood.dispersion)
    pull, variance = problem.profiled_dispersion(eta, lambda v: matmul(covariance, v), finite)
    return _bordered(covariance + variance * jnp.outer(pull, pull), -variance * pull, variance)


def _score_products(problem: Problem, eta: Array) -> Array:
    # A row of weight w stands for w rows, each with 1/w of its score.
    share = root_of(ratio(1, problem.weights))
    scores = per_row(share, eta) * problem.likelihood.gradient(eta)
    meat = -problem.design.gram(-(scores**2), scores if scores.ndim == 2 else None)
    if not problem.likelihood.estimates_dispersion:
        return meat
    of_r = share * problem.likelihood.dispersion_gradient(eta)
    return _bordered(meat, problem.design.rmatvec(scores * of_r), inner(of_r, of_r))


class Clusters(Pytree):
    labels: Array  # (n,) from 0 up
    bound: int = static()  # above every label


def as_clusters(clusters: Any, kind: str | None, n: int) -> Clusters | None:
    if clusters is None:
        return None
    if kind != "sandwich":
        raise ValueError('clusters= needs covariance="sandwich".')
    if np.shape(clusters) != (n,):
        raise ValueError(f"clusters has shape {np.shape(clusters)}, but X has {n} rows.")
    if is_traced(clusters):
        return Clusters(jnp.unique(clusters, return_inverse=True, size=n)[1], n)
    labels = np.asarray(clusters)
    missing = (
        [v is None or type(v).__name__ == "NAType" or v != v for v in labels]
        if labels.dtype == object
        else labels != labels
    )
    if np.any(missing):
        raise ValueError(f"clusters is missing at row {np.argmax(missing)}.")
    distinct, labels = np.unique(labels, return_inverse=True)
    if len(distinct) < 2:
        raise ValueError("clusters must hold at least two different labels.")
    return Clusters(labels.astype(np.int32), 1 << len(distinct).bit_length())  # type: ignore[arg-type]


def _cluster_products(problem: Problem, eta: Array, clusters: Clusters) -> Array:
    """With the factor G / (G - 1) for G clusters, as `sandwich::vcovCL(type = "HC0")` has."""
    likelihood, groups = problem.likelihood, (clusters.labels, clusters.bound)
    sums = problem.design.group_sums(likelihood.gradient(eta), *groups).reshape(clusters.bound, -1)
    if likelihood.estimates_dispersion:
        sums = jnp.column_stack(
            [sums, jax.ops.segment_sum(likelihood.dispersion_gradient(eta), *groups)]
        )
    count = jnp.sum(jax.ops.segment_sum(likelihood.mass, *groups) > 0, dtype=eta.dtype)
    return matmul(sums.T, sums) * jnp.where(count > 1, count / (count - 1), jnp.nan)


def with_errors(fit: Fit, problem: Problem, eta: Array, clusters: Clusters | None) -> Fit:
    """`fit` with the covariance that it names, if that follows from the solution alone."""
    observed = inverse(problem.hessian(problem.likelihood.curvature(eta)))
    covariance = with_dispersion(observed, problem, eta)
    if fit.covariance == "sandwich":
        meat = (
            _score_products(problem, eta)
            if clusters is None
            else _cluster_products(problem, eta, clusters)
        )
        covariance = matmul(covariance, matmul(meat, covariance))
    if fit.covariance == "complete":
        covariance = inverse(problem.hessian(RowCurvature(problem.likelihood.omega(eta))))
        missing = 1 - ratio(diagonal_of(covariance), diagonal_of(observed))[1:]
        fit = fit.replace(
            missing_information=jnp.where(fit.aliased | jnp.isnan(fit.coef), jnp.nan, missing)
        )
    return attach(fit, problem.coordinates, covariance)


def attach(fit: Fit, coordinates: Coordinates, covariance: Array) -> Fit:
    """`fit` with `covariance`, moved to the user's coordinates."""
    stacked = fit.params.stacked
    shape, size = stacked.shape, stacked.size
    invalid = jnp.isnan(stacked).any()
    if len(covariance) > size:
        known = (covariance[size, size] > 0) & ~invalid
        error = jnp.asarray(fit.dispersion) * root_of(covariance[size, size])
        fit = fit.replace(dispersion_std_error=jnp.where(known, error, jnp.nan))

    to_user = jax.vmap(lambda row: coordinates.to_user(row.reshape(shape)).ravel(), out_axes=1)
    covariance = to_user(to_user(covariance[:size, :size]))
    unknown = jnp.broadcast_to(per_row(jnp.pad(fit.aliased, (1, 0)) | invalid, stacked), shape)
    errors = jnp.where(unknown, jnp.nan, root_of(diagonal_of(covariance)).reshape(shape))
    covariance = jnp.where(unknown.ravel() | unknown.ravel()[:, None], jnp.nan, covariance)
    first = 0 if fit.has_intercept else errors[0].size
    return fit.replace(
        cov=covariance[first:, first:], std_errors=errors[1:], intercept_std_error=errors[0]
    )
