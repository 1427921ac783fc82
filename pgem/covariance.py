"""Covariances of the estimates."""

import jax.numpy as jnp
from jax import Array, lax

from pgem.hessian import Hessian
from pgem.linalg import require_matrix_fits
from pgem.numerics import diagonal_of, matmul, per_row, ratio
from pgem.problem import Problem
from pgem.results import Fit

KINDS = ("observed", "sandwich")


def check_request(kind: str | None, size: int) -> None:
    if kind is None:
        return
    if kind not in KINDS:
        raise ValueError(f"covariance must be None or one of {KINDS}, not {kind!r}.")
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


def theta_covariance(kind: str, problem: Problem, eta: Array) -> Array:
    bread = inverse(problem.hessian(problem.likelihood.curvature(eta)))
    if kind == "observed":
        return bread
    # A row of weight w stands for w rows, each with 1/w of its score.
    scores = problem.likelihood.gradient(eta)
    meat = problem.design.gram(scores**2 * per_row(ratio(1, problem.weights), scores))
    return matmul(bread, matmul(meat, bread))


def with_covariance(fit: Fit, problem: Problem, covariance: Array) -> Fit:
    """`fit` with `covariance`, which is that of theta, in the user's coordinates."""
    shape = problem.free.shape

    def unshift(matrix: Array) -> Array:
        rows = matrix.reshape(shape[0], -1)
        return rows.at[0].add(-matmul(problem.design.shift, rows[1:])).reshape(matrix.shape)

    covariance = unshift(unshift(covariance).T)
    variances = diagonal_of(covariance).reshape(shape)
    errors = jnp.where(variances > 0, jnp.sqrt(jnp.where(variances > 0, variances, 1)), variances)
    unknown = jnp.broadcast_to(per_row(problem.aliased | jnp.isnan(fit.objective), errors), shape)
    errors = jnp.where(unknown, jnp.nan, errors)
    covariance = jnp.where(unknown.ravel() | unknown.ravel()[:, None], jnp.nan, covariance)
    first = 0 if problem.has_intercept else errors[0].size
    return fit.replace(
        cov=covariance[first:, first:], std_errors=errors[1:], intercept_std_error=errors[0]
    )
