"""The default solver's step under a sparse penalty."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pgem.m_steps import active_set, group_newton
from pgem.numerics import when
from pgem.objective import Problem
from pgem.objective.classes import recentred
from pgem.penalties import PenaltyTerms
from pgem.penalties.groups import GroupTerms
from pgem.penalties.terms import SparseTerms
from pgem.results import RUNNING
from pgem.solvers.base import State, advance
from pgem.solvers.caution import SURELY_DOWNHILL, cautious_hessian, next_caution
from pgem.solvers.line_search import line_search

# The matrix is kept, from step to step and along a path, while a step cuts the violation by this
# factor. It only steers: the KKT conditions are checked on the true gradient.
_CONTRACTION = 0.1


class Memory(NamedTuple):
    caution: Array
    matrix: Array | None
    drift: Array  # the most that a row has moved since `matrix` was built
    urgency: Array  # the worst violation before the last step
    slopes: Array | None  # in the last step, of a penalty that each step replaces by its tangent


def remember(problem: Problem, state: State) -> Memory:
    zero, size = jnp.zeros((), state.theta.dtype), state.theta.size
    matrix = jnp.zeros((size, size), zero.dtype) if problem.direct else None
    return Memory(zero, matrix, zero + jnp.inf, zero, _tangent(problem, state.theta))


def _tangent(problem: Problem, theta: Array) -> Array | None:
    sparse = problem.penalty.sparse
    return None if sparse is None or sparse.is_convex else sparse.slopes(theta)


def resumed(memory: Memory) -> Memory:
    """What is worth keeping for a nearby problem, after an unknown move."""
    urgency = jnp.where(jnp.isfinite(memory.drift), jnp.inf, 0)
    return memory._replace(drift=memory.drift + 1, urgency=urgency.astype(memory.urgency.dtype))


def _without_drift(problem: Problem, sparse: SparseTerms, target: Array, slopes: Array) -> Array:
    """`target`, recentred in the rows where that does not raise the lasso with these slopes.

    Only the penalty resists moving all classes together. In a column of large units it is lost in
    rounding, and the solve can wander so far that eta loses its digits.
    """
    centred = recentred(problem, target)
    rise = jnp.sum(slopes * (jnp.abs(centred) - jnp.abs(target)), axis=1, keepdims=True)
    rise = rise if sparse.by_coordinate else sparse.rise(target, centred)
    return jnp.where(rise <= 0, centred, target)


def target(
    quadratic: active_set.Quadratic,
    penalty: PenaltyTerms,
    theta: Array,
    gradient: Array,
    allowed: Array,
) -> Array:
    """Near the minimum of the quadratic plus the sparse penalty, or plus its tangent."""
    if isinstance(penalty.sparse, GroupTerms):
        return group_newton.minimise(quadratic, penalty.sparse, theta, gradient, allowed)
    slopes = penalty.slopes(theta)
    return active_set.minimise(quadratic, theta, gradient, slopes, allowed, penalty.bounds)


def update(problem: Problem, state: State) -> State:
    assert state.kkt is not None
    memory: Memory = state.memory
    theta, gradient, urgency = state.theta, state.kkt.gradient, jnp.max(state.kkt.urgency)

    def rebuild(memory: Memory) -> Memory:
        matrix = cautious_hessian(problem, state.eta, memory.caution).matrix()
        return memory._replace(matrix=matrix, drift=jnp.zeros_like(memory.drift))

    if problem.direct:
        blamed, slopes = urgency, _tangent(problem, theta)
        if slopes is not None and memory.slopes is not None:
            # What a new tangent adds is no fault of the matrix.
            blamed = jnp.max(
                state.kkt.urgency - jnp.abs(slopes - memory.slopes) / state.kkt.allowed
            )
        stale = (blamed > _CONTRACTION * memory.urgency) | jnp.isinf(memory.drift)
        memory = when(stale | (memory.caution > 0), rebuild, memory._replace(slopes=slopes))
        quadratic = active_set.of_matrix(memory.matrix)  # type: ignore[arg-type]
    else:
        memory = memory._replace(drift=jnp.zeros_like(memory.drift))
        quadratic = active_set.of_products(cautious_hessian(problem, state.eta, memory.caution))
    sparse, bounds = problem.penalty.sparse, problem.penalty.bounds
    assert sparse is not None
    # Under vmap a member that has ended is stepped all the same; it should hold up no one.
    allowed = jnp.where(state.status == RUNNING, state.kkt.allowed, jnp.inf)
    aim = target(quadratic, problem.penalty, theta, gradient, allowed)
    if problem.coordinates.symmetric and bounds is None:
        aim = _without_drift(problem, sparse, aim, sparse.slopes(theta))
    change = aim - theta
    eta_change = problem.eta_change(change)

    # Between theta and the target, the penalty lies below its chord.
    chord = sparse.rise(theta, aim)
    reach = problem.likelihood.reach(state.eta, eta_change)
    short = reach + memory.drift < SURELY_DOWNHILL / 2
    line = (problem, state, gradient, change, eta_change)
    length = line_search(*line, longest=1.0, wanted=~short, extra_slope=chord)
    length = jnp.where(short, 1, length)
    # An old matrix that misleads is blamed before the remainder is. One that saturated rows have
    # left singular may yield no move, time after time.
    stuck = (state.status == RUNNING) & (urgency == memory.urgency) & jnp.all(change == 0)
    taken = jnp.where(stuck, 0, length)
    caution = next_caution(memory.caution, jnp.where(memory.drift > 0, 1, taken))
    memory = memory._replace(caution=caution, drift=memory.drift + length * reach, urgency=urgency)
    moved = advance(problem, state, change, eta_change, length).replace(memory=memory)
    if bounds is None:
        return moved
    arrived = (length == 1) & bounds.reached(aim)  # theta + change may be a rounding error off
    return moved.replace(theta=jnp.where(arrived, aim, problem.penalty.feasible(moved.theta)))
