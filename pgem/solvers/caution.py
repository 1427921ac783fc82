"""Moving between Newton's curvature, which is fast, and EM's, which is safe."""

import jax.numpy as jnp
from jax import Array

from pgem.numerics import TROUBLE, eps, per_row, when
from pgem.objective import Problem
from pgem.objective.classes import recentres
from pgem.objective.hessian import Hessian

# A row's curvature changes by at most exp(its move). Integrating that twice shows that a Newton
# step which moves no row further than this goes downhill, even on curvature that is 30% too low.
SURELY_DOWNHILL = 0.7
_FADING = 100.0


def cautious_hessian(problem: Problem, eta: Array, caution: Array) -> Hessian:
    """The observed Hessian at caution 0, and the complete-data precision at 1."""
    likelihood = problem.likelihood
    rows = likelihood.curvature(eta)
    # A trace of each row's mass keeps it invertible where probabilities underflow. It fades with
    # eta, or it would let one far outlier stiffen its column.
    trace = eps(eta) ** 2.5 * per_row(likelihood.mass, eta) / (1 + (eta / _FADING) ** 2)
    rows = rows.replace(diagonal=rows.diagonal + trace)
    rows = when(
        caution > 0,
        lambda rows: rows.toward(likelihood.cautious_weights(eta), caution),
        rows,
        TROUBLE,
    )
    hessian = problem.hessian(rows)
    if not recentres(problem):
        return hessian
    # Only the penalty resists moving all classes together, and it may be lost in rounding. The
    # best such move is known, so the Hessian may as well be well conditioned along it.
    squares = problem.design.squares(
        rows.diagonal.mean(axis=1), jnp.zeros(len(problem.free), eta.dtype)
    )
    return hessian.replace(stiffness=jnp.where(problem.free.all(axis=1), squares, 0))


def next_caution(caution: Array, length: Array) -> Array:
    """Fall back on EM after a step that the line search cut to `length`, and then relax."""
    relaxed = jnp.where(caution > 1e-5, caution / 100, 0)
    return jnp.where((length < 0.1) & (caution < 1), 1, relaxed)
