"""Measuring the distance from optimality under a sparse penalty."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.inputs import Model
from pgem.numerics import eps, inner, is_traced, per_row, tiny, when
from pgem.numerics.control import Flag
from pgem.objective.problem import Problem
from pgem.results import Fit, Status, warn
from pgem.results.status import CATEGORY

# In units of lam. If rounding leaves a default fit further off than this, the user is told.
PROMISED = 1e-3
# A violation must also be under this many times `tol` in standard errors. Otherwise a large lam
# would excuse the intercept, and columns in small units, from being fitted at all.
_STANDARD_ERRORS = 100.0
# Tighter than a smooth fit's default, because it is met by each coordinate and not jointly.
_BOUNDED_TOL = 1e-6
# Rounding excuses no more than this in the predictor.
_WORST_ETA_ERROR = 3e-4
# In standard errors: a violation this small that no longer falls is put down to rounding.
_NEGLIGIBLE = 1e-6
# A step that leaves this share has failed: rounding can let a violation shrink a little for ever.
_CREEPING = 0.999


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

    default, errors = problem.default_kkt_tol, _STANDARD_ERRORS
    if not problem.penalty.selects:  # bounds alone leave `tol` in standard errors
        default, errors = _BOUNDED_TOL, 1.0
    tol = default if problem.tol is None else problem.tol
    unit = jnp.where(sparse.lam > 0, sparse.lam * sparse.scale, jnp.inf)
    bound = 0.9 * tol * jnp.minimum(unit, errors * spread * jnp.sqrt(jnp.sum(weights)))
    # In the user's coordinates the intercept's gradient leaks into every shifted column's, and a
    # pinned class collects the gradients of all the others.
    leak = jnp.abs(problem.design.shift) / jnp.where(spread[1:] > 0, bound[1:], jnp.inf)
    bound = bound.at[0].set(jnp.fmin(bound[0], 0.1 / jnp.max(leak, initial=0)))
    bound = jnp.where(problem.penalty.unpenalised, bound / math.prod(theta.shape[1:]), bound)

    excess = jnp.where(problem.free, sparse.excess(theta, gradient, problem.penalty.bounds), 0)
    residual = jnp.max(excess / per_row(jnp.where(sparse.lam > 0, unit, 1), theta), initial=0)
    allowed = jnp.maximum(per_row(bound, theta), tiny(eta) ** 0.5)
    if problem.tol is None:
        stalled = previous is not None and residual >= _CREEPING * previous.residual
        excused = _with_rounding(problem, theta, eta, gradient, excess, allowed, stalled)
        # The estimate of rounding is generous, so beyond the promise it counts only if steps fail.
        promised = jnp.maximum(allowed, per_row(0.9 * PROMISED * unit, theta))
        allowed = jnp.where(stalled, excused, jnp.minimum(excused, promised))
    allowed = jnp.where(problem.free, allowed, jnp.inf)
    return KKT(gradient, allowed, jnp.where(problem.free, excess / allowed, -jnp.inf), residual)


def _with_rounding(
    problem: Problem,
    theta: Array,
    eta: Array,
    gradient: Array,
    excess: Array,
    allowed: Array,
    stalled: Flag,
) -> Array:
    """`allowed`, raised to what rounding can leave in each coordinate's gradient."""
    assert problem.spread is not None
    n, spread = jnp.sum(problem.weights > 0, dtype=eta.dtype), per_row(problem.spread, theta)
    weights = problem.likelihood.curvature(eta).diagonal
    # eta is usually rounded as a number of its own size, but at worst as its largest terms are.
    terms = jnp.minimum(problem.bound_on_change(theta), _WORST_ETA_ERROR / eps(eta))
    size = 1 + jnp.abs(eta) + jnp.where(stalled, terms, 0)
    errors = eps(eta) * (jnp.abs(problem.likelihood.gradient(eta)) + weights * size)
    rounding = spread * jnp.sqrt(n * inner(errors, errors))
    # Over identical rows, errors add up alike.
    alike = jnp.minimum(rounding * n / 64, _NEGLIGIBLE * spread * jnp.sqrt(jnp.sum(weights)))
    allowed = jnp.maximum(allowed, jnp.where(stalled, alike, 0) + 4 * eps(eta) * jnp.abs(gradient))
    if eps(eta) < 1e-10:  # too small to matter in any column
        return jnp.maximum(allowed, rounding)

    def in_own_rows(rounding: Array) -> Array:
        """A column whose rows have saturated is summed far more exactly than the typical one."""
        squares = functools.partial(problem.design.squares, centre=jnp.zeros_like(spread.ravel()))
        own = jax.vmap(squares, 1, 1)((errors / eps(eta)).reshape(len(eta), -1) ** 2).reshape(
            theta.shape
        )
        return jnp.fmin(rounding, 4 * eps(eta) * jnp.sqrt(n * own))

    decides = jnp.any(excess > allowed) & jnp.all(excess <= jnp.maximum(allowed, rounding))
    return jnp.maximum(allowed, when(decides, in_own_rows, jnp.broadcast_to(rounding, theta.shape)))


def warn_if_short(fit: Fit, model: Model) -> None:
    """Say what was reached, if a default tolerance gave way to rounding beyond the promise."""
    if model.tol is not None or not (model.penalty and model.penalty.is_sparse) or is_traced(fit):
        return
    residual = np.asarray(fit.residual)
    short = (residual > PROMISED) & (np.asarray(fit.status) == Status.CONVERGED)
    if fit.lams is not None:
        short &= np.asarray(fit.lams) > 0
    if short.any():
        where = f" at {short.sum()} of {short.size} strengths" if short.ndim else ""
        warn(
            f"Rounding in {residual.dtype} left KKT violations of up to "
            f"{residual[short].max():.2g} times lam{where}, above the usual {PROMISED:g}; "
            "fit.residual holds them. Centre the columns, use larger strengths, or use float64.",
            CATEGORY.get(),
        )
