"""Where few excess zeros decide a zero part's coefficients, the likelihood may have several optima.

The first start has no slopes. The second takes every zero for an excess one, as in R's `zeroinfl`.
"""

import jax.numpy as jnp
from jax import Array

from pgem.design import Joined
from pgem.families.excess_zeros import ExcessZerosLikelihood
from pgem.families.special import logistic_pair
from pgem.numerics import inner, log, matmul, ratio
from pgem.objective import Problem
from pgem.solvers import tuning


def may_help(problem: Problem) -> bool:
    likelihood, design = problem.likelihood, problem.design
    if not (isinstance(likelihood, ExcessZerosLikelihood) and isinstance(design, Joined)):
        return False
    has_slopes = design.blocks[1].shape[1] > 1
    return has_slopes and not likelihood.is_hurdle and problem.penalty.sparse is None


def is_wanted(problem: Problem, eta: Array) -> Array:
    return inner(jnp.sign(problem.weights), logistic_pair(eta[:, 1])[0]) < tuning.FEW_ZEROS


def theta_of(problem: Problem, first: Array) -> Array:
    """`first`, with a zero part from each column's regression on whether y is 0."""
    likelihood, design = problem.likelihood, problem.design
    assert isinstance(likelihood, ExcessZerosLikelihood) and isinstance(design, Joined)
    shares, columns = problem.weights / jnp.sum(problem.weights), design.blocks[1][:, :-1]
    zeros = 1 - jnp.sign(likelihood.y)
    chance, means = jnp.clip(inner(shares, zeros), 1e-3, 1 - 1e-3), matmul(shares, columns)
    centred = columns - means[None]
    slopes = ratio(
        matmul(shares * zeros, centred), chance * (1 - chance) * matmul(shares, centred**2)
    )
    own = jnp.append(slopes, log(chance / (1 - chance)) - inner(slopes, means))
    d = design.main.shape[1]
    theta = problem.null_theta().at[:d].set(first[:d]).at[d : d + len(own)].set(own)
    return jnp.where(problem.free, theta, 0)
