"""The Hessian that Newton's method steps on, between the observed one and EM's.

    W = (1 - damping)·loss''(eta) + damping·omega

It is Levenberg and Marquardt's damping, toward the Polya-Gamma weights in place of the identity.
"""

import jax.numpy as jnp
from jax import Array

from pgem.families import RowCurvature
from pgem.numerics import all_of, diagonal_of, eps, matmul, per_row, when
from pgem.numerics.linalg import inverse_root
from pgem.numerics.platforms import by_platform
from pgem.objective.classes import recentres
from pgem.objective.hessian import Hessian
from pgem.objective.problem import Problem


def positive_curvature(problem: Problem, eta: Array) -> RowCurvature:
    """With a trace of each row's mass, which keeps it invertible where probabilities underflow."""
    rows = problem.likelihood.curvature(eta)
    # It fades with eta, or it would let one far outlier stiffen its column.
    trace = eps(eta) ** 2.5 * per_row(problem.likelihood.mass, eta) / (1 + (eta / 100) ** 2)
    return rows.replace(diagonal=rows.diagonal + trace)


def damped_hessian(problem: Problem, eta: Array, damping: Array) -> Hessian:
    """The observed Hessian at a damping of 0, and the complete-data precision at 1."""
    likelihood = problem.likelihood
    rows = positive_curvature(problem, eta)

    def damped(rows: RowCurvature) -> RowCurvature:
        return rows.toward(likelihood.cautious_weights(eta), damping)

    # On an accelerator the branch would cost a wait, and the memory to hold what comes out of it.
    blend = by_platform(lambda: when(damping > 0, damped, rows), lambda: damped(rows))
    hessian = problem.hessian(blend)
    if not recentres(problem):
        return hessian
    origin = jnp.zeros(len(problem.free), eta.dtype)
    return hessian.stiffened(problem.design.squares(hessian.rows.diagonal.mean(axis=1), origin))


def least_damping(problem: Problem, theta: Array, eta: Array) -> Array:
    """For a loss that is not convex: 0, or twice what makes the Hessian positive definite.

    That turns its most negative curvature into a positive one as large, so a step leaves a saddle.
    """
    none = jnp.zeros((), eta.dtype)
    if not problem.method.has_matrix:
        return none
    rows = positive_curvature(problem, eta)
    hessian = problem.hessian(rows).replace(free=problem.support(theta))
    observed = hessian.matrix()

    def by_eigenvalues(_: Array) -> Array:
        blend = rows.toward(problem.likelihood.cautious_weights(eta), none + 1)
        root = inverse_root(hessian.replace(rows=blend).matrix(), eps(eta)).root
        least = jnp.linalg.eigvalsh(matmul(root.T, matmul(observed, root)))[0]
        return jnp.clip(jnp.nan_to_num(-2 * least / (1 - least), nan=1), 0, 1)

    has_factor = jnp.isfinite(inverse_root(observed, eps(eta)).inflation)
    return when(~(has_factor & all_of(diagonal_of(observed) > 0)), by_eigenvalues, none)
