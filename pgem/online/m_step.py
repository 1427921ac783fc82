"""The M-step of online EM: minimising the averaged quadratic plus the penalty."""

import jax.numpy as jnp
from jax import Array

from pgem.m_steps import active_set
from pgem.numerics import count, diagonal_of, eps, matmul, tiny, when
from pgem.numerics.conjugate_gradients import conjugate_gradients
from pgem.numerics.linalg import InverseRoot, inverse_root, through_root
from pgem.online.state import OnlineState

# The factor is renewed when the rows have grown by this much, or when it no longer serves.
_GROWTH = 1.25


def _factor(matrix: Array) -> InverseRoot:
    # Early on the matrix is singular; the lift keeps rounding from wandering in its null space.
    return inverse_root(matrix, max(eps(matrix), 1e-12))


def maximise(state: OnlineState) -> OnlineState:
    """The M-step."""
    matrix, gradient = state.quadratic(state.complete or state.observed, state.free)
    gradient = gradient.ravel()
    stale = (state.seen.value > _GROWTH * state.rooted_at) | (state.schedule is not None)
    end = conjugate_gradients(
        lambda v: matmul(v, matrix), -gradient, lambda v: through_root(state.root, v), 1e-2, 4
    )
    # A column that was empty until now would swamp the test of whether that solve succeeded.
    stale |= ~end.solved | (jnp.max(diagonal_of(matrix) * diagonal_of(state.root) ** 2) > 1e14)

    def afresh(_: object) -> tuple[Array, Array, Array]:
        factor = _factor(matrix)
        return -factor.solve(gradient), factor.root, state.seen.value

    change, root, rooted_at = when(stale, afresh, (end.solution, state.root, state.rooted_at))
    theta = state.theta + change.reshape(state.theta.shape)
    if state.terms.sparse is not None:
        theta = sparse_optimum(state, matrix, gradient, state.free, rounds=4)
    state = state.moved_to(theta).replace(root=root, rooted_at=rooted_at)
    averaged = 1 if state.burn_in is None else jnp.maximum(state.n_batches - state.burn_in, 1)
    nudge = (theta - state.mean_theta) / jnp.asarray(averaged, theta.dtype)
    return state.replace(mean_theta=state.mean_theta + nudge)


def sparse_optimum(
    state: OnlineState, matrix: Array, gradient: Array, free: Array, rounds: int
) -> Array:
    """The lasso's optimum, and for a bridge `rounds` of descent from it."""
    terms = state.terms_per_row
    quadratic = active_set.of_matrix(matrix)
    scale = jnp.sqrt(jnp.maximum(diagonal_of(matrix), tiny(matrix))).reshape(free.shape)
    allowed = jnp.where(free, max(16 * eps(matrix), 1e-10) * scale, jnp.inf)
    convex = terms.sparse is None or terms.sparse.is_convex

    def descend(i: Array, theta: Array) -> Array:
        staged = terms.as_lasso_if(i < rounds // 2)
        there = gradient.reshape(free.shape) + quadratic.apply(theta - state.theta)
        return active_set.minimise(quadratic, theta, there, staged.slopes(theta), allowed)

    return count(0, rounds // 4 if convex else rounds, descend, state.theta)
