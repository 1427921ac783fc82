"""Firth's penalty, and a majorisation of it that any solver can step on.

The log determinant of the information is convex in the rows' log weights, so it lies above its
tangent, whose slopes are the leverages h. That tangent is the log-likelihood of h/2 more successes
and h/2 more failures in each row. A step on those data therefore lowers Firth's objective.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from pgem.families import Likelihood
from pgem.families.binomial import BinomialLikelihood
from pgem.hessian import Hessian
from pgem.numerics import diagonal_of, matmul


def penalty(information: Hessian) -> Array:
    """Minus half the log determinant, differentiable to any order."""
    root = lax.stop_gradient(information).factor()[0].root  # triangular
    # In that basis the matrix is the identity, so its term is 0 but for its derivatives.
    whitened = matmul(root.T, matmul(information.matrix(), root))
    whitened = jnp.eye(len(root), dtype=root.dtype) + (whitened - lax.stop_gradient(whitened))
    return jnp.sum(jnp.log(diagonal_of(root) / diagonal_of(jnp.linalg.cholesky(whitened))))


def tangent(likelihood: Any, information: Hessian) -> Likelihood:
    root = information.factor()[0].root * information.free[:, None]
    leverages = information.rows.diagonal * information.design.row_squares(root)
    half = jnp.where(likelihood.mass > 0, leverages / 2, 0)
    return BinomialLikelihood(
        likelihood.successes + half,
        likelihood.failures + half,
        likelihood.mass + 2 * half,
        likelihood.counts,
    )
