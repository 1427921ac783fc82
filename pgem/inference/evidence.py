"""The integral of the likelihood over a normal prior."""

import math

import jax.numpy as jnp
from jax import Array

from pgem.numerics import diagonal_of, eps, matmul
from pgem.numerics.differentiation import constant
from pgem.objective import Problem
from pgem.objective.hessian import Hessian


def laplace(problem: Problem, theta: Array, eta: Array, hessian: Hessian) -> Array:
    """The logarithm of the integral, were the log joint density a quadratic with this Hessian."""
    penalty = problem.penalty
    free = problem.free
    at_mode = problem.likelihood.log_likelihood(eta)
    at_mode -= penalty.value(jnp.where(free, theta, penalty.mean))
    by_class = free.reshape(len(free), -1)
    columns = by_class[:, -1] & ~penalty.unpenalised
    log_determinant, rank = _of_prior(penalty.precision, columns)
    classes = jnp.sum((by_class & columns[:, None]).any(axis=0), dtype=theta.dtype)
    flat = jnp.sum(free, dtype=theta.dtype) - classes * rank
    volume = classes * log_determinant + flat * math.log(2 * math.pi) - hessian.log_determinant()
    return at_mode + volume / 2


def _of_prior(precision: Array, columns: Array) -> tuple[Array, Array]:
    """On these columns: the logarithm of the product of the nonzero eigenvalues, and how many."""
    count = jnp.sum(columns, dtype=precision.dtype)
    if precision.ndim == 1:
        return jnp.sum(jnp.log(jnp.where(columns, precision, 1))), count
    unit = jnp.eye(len(precision), dtype=precision.dtype)
    precision = jnp.where(columns & columns[:, None], precision, unit)
    scale = constant(diagonal_of(precision)) ** -0.5
    values, vectors = jnp.linalg.eigh(constant(precision) * scale * scale[:, None])
    is_flat = values < 8 * len(values) * eps(values)
    # Flat directions get a precision of the matrix's own size, whose part is then taken out.
    null = jnp.linalg.qr(scale[:, None] * vectors).Q * is_flat
    size = jnp.min(jnp.where(columns, scale, jnp.inf)) ** -2
    nullity = jnp.sum(is_flat, dtype=count.dtype)
    lower = jnp.linalg.cholesky(precision + size * matmul(null, null.T))
    return 2 * jnp.sum(jnp.log(diagonal_of(lower))) - nullity * jnp.log(
        jnp.where(nullity > 0, size, 1)
    ), count - nullity
