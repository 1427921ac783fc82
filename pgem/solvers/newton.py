"""The Newton step of a smooth problem, from the cheapest curvature that will serve.

Small problems rebuild their matrix at every step. Large ones build it from a sample of rows while
far away, then once from all rows, and reuse that. Where even once is dearer than many products, the
sample's matrix preconditions conjugate gradients instead. With many classes and few rows, the
blocks of the classes stand in for the sample. Wide problems form no matrix.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pgem.m_steps.cg import step_limit
from pgem.numerics import inner, tiny, when
from pgem.numerics.linalg import InverseRoot, conjugate_gradient
from pgem.objective import Problem
from pgem.objective.classes import recentred, recentres
from pgem.objective.hessian import is_costly, sample_stride
from pgem.results import RUNNING, Status
from pgem.solvers.base import State, is_far
from pgem.solvers.caution import cautious_hessian, next_caution
from pgem.solvers.verdict import NewtonStep

# A factor is reused until some row's log odds have moved this far: its weights are then
# still within exp(±0.25) of the true ones.
_STALE = 0.25
# A sample of rows steers while steps move the typical row's log odds by more than this.
_FAR = 0.2
_MAX_SAMPLED_STEPS = 8
# Parameters times classes from which a matrix costs some twenty products, all of which read X once.
_DEAR_MATRIX = 1000
_CORRECTION_TOL, _MAX_CORRECTIONS = 0.02, 10


class Memory(NamedTuple):
    caution: Array  # the share of the remainder that is left out: 1 gives EM's step, 0 Newton's
    sampling: Array  # whether a cheap estimate of the curvature still steers
    correcting: Array  # whether the sample's factor has served as a preconditioner so far
    drift: Array  # the most that a row has moved since `factor` was exact; infinite if it never was
    factor: InverseRoot | None
    diagonal: Array
    weight: Array  # the sum of the rows' curvatures
    dispersion: Array | None  # at the last step


def _stride(problem: Problem) -> int:
    return (
        sample_stride(len(problem.weights), problem.free.size, problem.free[0].size)
        if problem.direct
        else 1
    )


def _is_dear(problem: Problem) -> bool:
    size, classes = problem.free.size, problem.free[0].size
    costly = problem.direct and is_costly(len(problem.weights), size)
    return costly and classes > 1 and size * classes >= _DEAR_MATRIX


def _may_correct(problem: Problem) -> bool:
    return _is_dear(problem) and _stride(problem) > 1


def _steers_by_classes(problem: Problem) -> bool:
    return _is_dear(problem) and _stride(problem) == 1


def remember(problem: Problem, state: State) -> Memory:
    zero, size = jnp.zeros((), state.theta.dtype), state.theta.size
    sampling = (state.n_iter == 0) & (_stride(problem) > 1 or _steers_by_classes(problem))
    return Memory(
        caution=zero,
        sampling=sampling,
        # Ruling out separation takes the true inverse.
        correcting=sampling & ~problem.may_separate & _may_correct(problem),
        drift=zero + jnp.inf,
        factor=InverseRoot(jnp.zeros((size, size), zero.dtype), zero) if problem.direct else None,
        diagonal=jnp.zeros_like(state.theta),
        weight=zero,
        dispersion=state.dispersion,
    )


def costly_factor(problem: Problem, memory: Memory) -> InverseRoot | None:
    """The last factor, if it is of the true Hessian and another would cost many products."""
    costly = is_costly(len(problem.weights), problem.free.size)
    return (
        memory.factor
        if costly and not (recentres(problem) or problem.adjustment.majorises)
        else None
    )


def given_up(state: State) -> Array:
    return (state.status != RUNNING) & (state.status != Status.CONVERGED)


def step(problem: Problem, state: State, gradient: Array) -> tuple[NewtonStep, Memory]:
    memory: Memory = state.memory
    if state.dispersion is not None and memory.dispersion is not None:
        drift = memory.drift + jnp.abs(jnp.log(state.dispersion / memory.dispersion))
        memory = memory._replace(drift=drift, dispersion=state.dispersion)
    method = _by_factor if problem.direct else _by_products
    if _steers_by_classes(problem):
        method = _by_classes_then_factor
    change, error, memory = method(problem, state, gradient, memory)
    exact = error <= _STALE
    if state.dispersion is not None:
        exact &= ~is_far(problem, state)
    if recentres(problem):
        change = recentred(problem, state.theta + change) - state.theta
    eta_change = problem.eta_change(change)
    reach = problem.likelihood.reach(state.eta, eta_change)

    # Weights change by at most exp(move), which bounds the true decrement before the step and
    # after it. The second bound saves an iteration where iterations are dear.
    gain = jnp.abs(inner(gradient, change)) * jnp.exp(jnp.where(exact, error, 0))
    left, factor = jnp.ones_like(gain), memory.factor
    if factor is not None and is_costly(len(state.eta), gradient.size) and state.dispersion is None:
        left = jnp.expm1(error + reach + factor.error) * jnp.exp(reach)
    found = change, eta_change, jnp.sqrt(gain), reach
    return NewtonStep(gradient, *found, memory.diagonal, exact, left, factor), memory


def _by_factor(
    problem: Problem, state: State, gradient: Array, memory: Memory
) -> tuple[Array, Array, Memory]:
    """The step, the logarithm of the most that its curvature may be off by, and the memory."""
    may_sample = _stride(problem) > 1

    def rebuild(memory: Memory) -> Memory:
        hessian = cautious_hessian(problem, state.eta, memory.caution)
        stride = jnp.where(memory.sampling, _stride(problem), 1) if may_sample else 1
        factor, diagonal = hessian.factor(stride=stride, rough=True)
        exact = ~memory.sampling & (memory.caution == 0) & factor.accurate
        return memory._replace(
            drift=jnp.where(exact, jnp.zeros_like(memory.drift), jnp.inf),
            factor=factor,
            diagonal=diagonal,
            weight=jnp.sum(hessian.rows.diagonal) if may_sample else memory.weight,
        )

    correct = memory.correcting & ~memory.sampling & (memory.caution == 0)
    if is_costly(len(state.eta), state.theta.size):
        memory = when(((memory.drift > _STALE) | (memory.caution > 0)) & ~correct, rebuild, memory)
    else:
        memory = rebuild(memory)  # cheaper than the extra steps that reusing it would take
    solve = memory.factor.solve  # type: ignore[union-attr]
    change, error = -solve(gradient), memory.drift
    if may_sample:
        # A sample may miss a column altogether. Then stay, and use all rows from here on.
        blind = memory.sampling & ~(jnp.min(memory.diagonal) > tiny(change))
        change = jnp.where(blind, 0, change)
        memory = memory._replace(correcting=memory.correcting & ~blind)
    if not _may_correct(problem):
        return change, error, memory

    def corrected(_: object) -> tuple[Array, Array]:
        hessian = cautious_hessian(problem, state.eta, memory.caution)
        change, solved = conjugate_gradient(
            hessian, -gradient, solve, _CORRECTION_TOL, _MAX_CORRECTIONS
        )
        # The sample holds one row in `stride`, so it can understate a residual by that root.
        bound = jnp.full_like(error, min(_CORRECTION_TOL * _stride(problem) ** 0.5, _STALE))
        return change, jnp.where(solved, bound, jnp.inf)

    change, error = when(correct, corrected, (change, error))
    return (
        change,
        error,
        memory._replace(correcting=memory.correcting & ~(correct & (error > _STALE))),
    )


def _by_classes_then_factor(
    problem: Problem, state: State, gradient: Array, memory: Memory
) -> tuple[Array, Array, Memory]:
    """With too few rows to sample, steer by conjugate gradients on each class's own block."""

    def steered(_: object) -> tuple[Array, Array, Memory]:
        hessian = cautious_hessian(problem, state.eta, memory.caution)
        precondition = hessian.class_preconditioner()
        change, _ = conjugate_gradient(
            hessian, -gradient, precondition, _CORRECTION_TOL, 2 * _MAX_CORRECTIONS
        )
        return change, memory.drift, memory

    found = when(memory.sampling, steered, (gradient, memory.drift, memory))
    return when(~memory.sampling, lambda _: _by_factor(problem, state, gradient, memory), found)


def _by_products(
    problem: Problem, state: State, gradient: Array, memory: Memory
) -> tuple[Array, Array, Memory]:
    """Solve loosely while far away, and tightly once the decrement must be trusted."""
    hessian = cautious_hessian(problem, state.eta, memory.caution)
    precondition, diagonal = hessian.preconditioner()
    tight = state.residual < 0.1
    limit = jnp.where(given_up(state), 0, step_limit(gradient.size)).astype(jnp.int32)
    tol = jnp.where(tight, 1e-3, 0.05).astype(gradient.dtype)
    change, solved = conjugate_gradient(hessian, -gradient, precondition, tol, limit)
    error = jnp.where(solved & tight & (memory.caution == 0), jnp.zeros_like(tol), jnp.inf)
    return change, error, memory._replace(diagonal=diagonal)


def adapt(
    problem: Problem, state: State, memory: Memory, step: NewtonStep, length: Array
) -> Memory:
    """What the `length` that was taken says about the next step's curvature."""
    # A sample that misleads is blamed before the remainder is, and so is rounding.
    blameless = memory.sampling | (step.exact & (step.decrement <= problem.tolerance))
    caution = next_caution(memory.caution, jnp.where(blameless, 1, length))
    far = (length * step.decrement) ** 2 > _FAR**2 * memory.weight
    if _steers_by_classes(problem):
        far = length * step.reach > 4 * _STALE  # after the next step, a factor would be stale
    sampling = memory.sampling & far & (length > 0.3) & (state.n_iter < _MAX_SAMPLED_STEPS)
    return memory._replace(
        caution=caution, sampling=sampling, drift=memory.drift + length * step.reach
    )
