"""Measuring the distance from optimality under a sparse penalty."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pgem.numerics import eps, inner, per_row, tiny
from pgem.penalties.terms import excess_slope
from pgem.problem import Problem

# A violation must also be under this many times `tol` in standard errors. Otherwise a large lam
# would excuse the intercept, and columns in small units, from being fitted at all.
_STANDARD_ERRORS = 100.0
# Rounding excuses no more than this in the predictor.
_WORST_ETA_ERROR = 3e-4


class KKT(NamedTuple):
    gradient: Array  # of the smooth part of the objective
    allowed: Array  # the violation at which each coordinate has converged; infinite if not free
    urgency: Array  # violation / allowed; negative for a zero with room to spare
    residual: Array  # the largest violation, in units of lam


def examine(problem: Problem, theta: Array, eta: Array, previous: KKT | None) -> KKT:
    sparse, spread = problem.penalty.sparse, problem.spread
    assert sparse is not None and spread is not None
    gradient = problem.gradient(theta, eta)
    weights = problem.likelihood.curvature(eta).diagonal

    tol = problem.default_kkt_tol if problem.tol is None else problem.tol
    unit = jnp.where(sparse.lam > 0, sparse.lam * sparse.scale, jnp.inf)
    bound = 0.9 * tol * jnp.minimum(unit, _STANDARD_ERRORS * spread * jnp.sqrt(jnp.sum(weights)))
    # In the user's coordinates the intercept's gradient leaks into every shifted column's, and a
    # pinned class collects the gradients of all the others.
    leak = jnp.abs(problem.design.shift) / jnp.where(spread[1:] > 0, bound[1:], jnp.inf)
    bound = bound.at[0].set(jnp.fmin(bound[0], 0.1 / jnp.max(leak, initial=0)))
    bound = jnp.where(problem.penalty.unpenalised, bound / math.prod(theta.shape[1:]), bound)

    excess = excess_slope(theta, gradient, problem.penalty.slopes(theta))
    residual = jnp.max(excess / per_row(jnp.where(sparse.lam > 0, unit, 1), theta), initial=0)
    allowed = jnp.maximum(per_row(bound, theta), tiny(eta) ** 0.5)
    if problem.tol is None:
        # eta is usually rounded as a number of its own size, but at worst as its largest terms are.
        stalled = previous is not None and residual >= previous.residual
        terms = jnp.minimum(problem.bound_on_change(theta), _WORST_ETA_ERROR / eps(eta))
        size = 1 + jnp.abs(eta) + jnp.where(stalled, terms, 0)
        errors = jnp.abs(problem.likelihood.gradient(eta)) + weights * size
        rounding = per_row(spread, theta) * jnp.sqrt(len(eta) * inner(errors, errors))
        allowed = jnp.maximum(allowed, eps(eta) * (rounding + 4 * jnp.abs(gradient)))
    allowed = jnp.where(problem.free, allowed, jnp.inf)
    return KKT(gradient, allowed, excess / allowed, residual)
