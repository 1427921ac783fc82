"""Covariances of the estimates.

Matrices here cover the flattened theta and then, if it is estimated, log r.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem.coordinates import Coordinates
from pgem.families import dispersion
from pgem.hessian import Hessian
from pgem.inputs import Inputs
from pgem.linalg import require_matrix_fits
from pgem.numerics import diagonal_of, inner, matmul, per_row, ratio, root_of
from pgem.penalties import Penalty, SparsePenalty
from pgem.problem import Problem
from pgem.results import Fit

KINDS = ("observed", "sandwich")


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
    cross, own = problem.dispersion_curvature(eta)
    pull = matmul(covariance, cross)
    finite = dispersion.is_finite(problem.likelihood.dispersion)
    variance = ratio(1, jnp.where(finite, own - inner(cross, pull), 0))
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


def estimate(kind: str, problem: Problem, eta: Array) -> Array:
    bread = inverse(problem.hessian(problem.likelihood.curvature(eta)))
    bread = with_dispersion(bread, problem, eta)
    if kind == "observed":
        return bread
    return matmul(bread, matmul(_score_products(problem, eta), bread))


def attach(fit: Fit, coordinates: Coordinates, covariance: Array) -> Fit:
    """`fit` with `covariance`, moved to the user's coordinates."""
    stacked = fit.params.stacked
    shape, size = stacked.shape, stacked.size
    invalid = jnp.isnan(stacked).any()
    if len(covariance) > size:
        known = (covariance[size, size] > 0) & ~invalid
        error = fit.dispersion * root_of(covariance[size, size])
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
