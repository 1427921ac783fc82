"""The M-step of online EM: minimising the averaged quadratic plus the penalty."""

import jax.numpy as jnp
from jax import Array

from pgem.m_steps import active_set
from pgem.m_steps.derivatives import on_support
from pgem.numerics import diagonal_of, eps, matmul, tiny, when
from pgem.numerics.conjugate_gradients import conjugate_gradients
from pgem.numerics.differentiation import as_result_of, constant
from pgem.numerics.linalg import as_root_of, inverse_root, solve_principal, through_root
from pgem.online import tuning
from pgem.online.state import OnlineState
from pgem.penalties import PenaltyTerms
from pgem.solvers import proximal


def root_of_inverse(matrix: Array, rounding: float) -> Array:
    """With derivatives."""
    return as_root_of(inverse_root(constant(matrix), rounding).root, matrix)


def _lifted_root(matrix: Array) -> Array:
    # Early on the matrix is singular; the lift keeps rounding from wandering in its null space.
    return root_of_inverse(matrix, max(eps(matrix), 1e-12))


def maximise(state: OnlineState) -> OnlineState:
    """The M-step, by a few iterations on an earlier factor while that serves."""
    matrix, gradient = state.quadratic(state.free)
    gradient = gradient.ravel()
    stale = state.seen.value > tuning.FACTOR_GROWTH * state.rooted_at
    end = conjugate_gradients(
        lambda v: matmul(v, matrix),
        -gradient,
        lambda v: through_root(state.root, v),
        1e-2,
        4,
        reversible=True,
    )
    # A column that was empty until now would swamp the test of whether that solve succeeded.
    stale |= ~end.solved | (jnp.max(diagonal_of(matrix) * diagonal_of(state.root) ** 2) > 1e14)

    def afresh(_: object) -> tuple[Array, Array, Array]:
        root = _lifted_root(matrix)
        return -through_root(root, gradient), root, state.seen.value

    change, root, rooted_at = when(stale, afresh, (end.solution, state.root, state.rooted_at))
    theta = state.theta + change.reshape(state.theta.shape)
    if state.terms.sparse is not None:
        theta = sparse_optimum(state, matrix, gradient, state.free, rounds=4)
    return state.moved_to(theta).replace(root=root, rooted_at=rooted_at)


def maximise_exactly(state: OnlineState) -> OnlineState:
    matrix, gradient = state.quadratic(state.free)
    if state.terms.sparse is not None:
        return state.moved_to(sparse_optimum(state, matrix, gradient, state.free, rounds=4))
    return state.moved_to(state.theta - through_root(_lifted_root(matrix), gradient))


def sparse_optimum(
    state: OnlineState, matrix: Array, gradient: Array, free: Array, rounds: int
) -> Array:
    """The lasso's optimum, and for a bridge `rounds` of descent from it."""
    given = state.terms_per_row, state.theta, matrix, gradient.reshape(free.shape), free
    terms, start, matrix, gradient, _ = constant(given)
    quadratic = active_set.of_matrix(matrix)
    scale = jnp.sqrt(jnp.maximum(diagonal_of(matrix), tiny(matrix))).reshape(free.shape)
    allowed = jnp.where(free, max(16 * eps(matrix), 1e-10) * scale, jnp.inf)
    count = rounds // 4 if terms.sparse is None or terms.sparse.is_convex else rounds
    end = proximal.descended(
        quadratic, terms, start, gradient, allowed, count, lasso_rounds=rounds // 2
    )
    return as_result_of(_on_support, given, end)


def _on_support(given: tuple[PenaltyTerms, Array, Array, Array, Array], found: Array) -> Array:
    terms, start, matrix, gradient, free = given
    sparse = terms.sparse
    assert sparse is not None
    support = free & constant(terms).leaves_free(found)

    def pull(at: Array) -> Array:
        pushed = matmul(matrix, (at - start).ravel()).reshape(at.shape)
        return gradient + pushed + sparse.gradient(at)

    curvature = sparse.curvature(found)
    hessian = constant(matrix if curvature is None else matrix + curvature.matrix)
    return on_support(found, support, pull, lambda right: solve_principal(hessian, support, right))
