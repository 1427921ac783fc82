"""QN-EM: section 2.2 of Scott & Sun (2013), after Lange (1995).

    theta -= (ZᵀΩZ + precision - R)⁻¹·gradient

R is learnt by rank-one updates, so that this matrix takes each step to its gradient difference.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from pgem.numerics import eps, inner, loop, matmul
from pgem.numerics.differentiation import constant, with_derivatives_of
from pgem.numerics.linalg import as_root_of, inverse_root, require_matrix_fits, square_root
from pgem.objective.problem import Problem
from pgem.results import RUNNING
from pgem.solvers import tuning
from pgem.solvers.base import Solver, State, advance, decrement_along
from pgem.solvers.em import expectation
from pgem.solvers.line_search import Line, reversible_search


class _Memory(NamedTuple):
    remainder: Array
    steps: Array  # the latest first
    gradient: Array  # where that began


class QNEM(Solver):
    """EM with a running estimate of the curvature that it lacks.

    The Hessian is the complete-data precision minus a remainder. Each step learns the remainder
    along its own direction, by a symmetric rank-one update. The remainder is shrunk until the
    difference is positive definite and the step until it goes downhill, so QN-EM is as safe as EM.

    >>> bool(pgem.fit([[0.0], [1.0], [3.0]], [0, 1, 0], solver=pgem.QNEM()).converged)
    True
    """

    default_max_iter: ClassVar[int] = 2000

    def remember(self, problem: Problem, state: State) -> _Memory:
        if problem.penalty.sparse is not None:
            raise ValueError("QNEM() needs a smooth penalty. Use EM() or the default solver.")
        require_matrix_fits(state.theta.size, "QNEM()", "Use the default solver.")
        zeros = jnp.zeros_like(state.theta).ravel()
        return _Memory(jnp.outer(zeros, zeros), jnp.tile(zeros, (tuning.STEPS_KEPT, 1)), zeros)

    def update(self, problem: Problem, state: State) -> State:
        surrogate = expectation(problem, state.theta, state.eta)
        root = as_root_of(constant(surrogate.hessian).factor().root, surrogate.hessian.matrix())
        gradient = surrogate.gradient.ravel()
        remainder, steps, previous = state.memory
        step = steps[0]

        # Secant condition: (precision - remainder)·step = the change in gradient.
        miss = surrogate.hessian.flat(step) - (gradient - previous) - matmul(remainder, step)
        overlap = inner(miss, step)
        bound = jnp.linalg.norm(matmul(miss, root)) * jnp.sqrt(
            jnp.abs(inner(gradient - previous, step))
        )
        usable = jnp.abs(overlap) > 1e-3 * bound
        remainder += jnp.outer(miss, jnp.where(usable, miss / jnp.where(usable, overlap, 1), 0))

        # In the basis `root` the complete-data precision is the identity.
        lower, share = _positive_definite(matmul(root.T, matmul(remainder, root)))
        change = -matmul(root, cho_solve((lower, True), matmul(gradient, root)))
        change = change.reshape(state.theta.shape)
        eta_change = problem.eta_change(change)
        line = Line.none(state)._replace(
            change=change,
            eta_change=eta_change,
            slope=inner(surrogate.gradient, change),
            longest=jnp.asarray(16, change.dtype),
            wanted=state.status == RUNNING,
        )
        length = reversible_search(problem, state, line)
        remainder = jnp.where((length > 0) & (share > 0), share * remainder, 0)
        moved = advance(problem, state, change, eta_change, length)
        memory = _Memory(remainder, jnp.vstack([length * change.ravel(), steps[:-1]]), gradient)
        residual = decrement_along(problem, state, surrogate.gradient, change, eta_change)
        return moved.replace(residual=residual, memory=memory)


def covariance_root(problem: Problem, state: State) -> Array:
    """Of the inverse of the complete-data precision less a remainder of low rank.

    The running remainder mixes curvatures from all along the way, and its error bars can be off by
    half in either direction. So the remainder is measured again, at the solution, along the last
    steps. That puts the result between the complete-data covariance and the observed one.
    """
    complete = expectation(problem, state.theta, state.eta).hessian
    observed = problem.hessian(problem.likelihood.curvature(state.eta))
    root = complete.factor().root
    steps = state.memory.steps
    pushes = lax.map(lambda step: complete.flat(step) - observed.flat(step), steps)
    within = inverse_root(matmul(steps, pushes.T), eps(root) ** 0.75).root
    half = matmul(matmul(pushes, root).T, within)
    lower, _ = _positive_definite(matmul(half, half.T))
    unit = jnp.eye(len(root), dtype=root.dtype)
    return matmul(root * problem.free.reshape(-1, 1), square_root(cho_solve((lower, True), unit)))


def _positive_definite(remainder: Array) -> tuple[Array, Array]:
    """The Cholesky factor of I - share·remainder, for the largest share in 1, 1/2, ... with one."""
    unit = jnp.eye(len(remainder), dtype=remainder.dtype)

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        share = carry[1] / 2
        exhausted = share < 2.0**-tuning.MAX_HALVINGS
        lower = jnp.linalg.cholesky(unit - share * constant(remainder))
        return jnp.where(exhausted, unit, lower), jnp.where(exhausted, 0, share)

    start = (unit * jnp.nan, jnp.asarray(2, unit.dtype))
    lower, share = loop(lambda carry: ~jnp.isfinite(carry[0]).all(), halve, start)
    return with_derivatives_of(lower, jnp.linalg.cholesky(unit - share * remainder)), share
