"""The Newton step of a smooth problem, from the cheapest curvature that will serve.

Small problems rebuild their matrix at every step. Large ones build it from a sample of rows while
far away, then once from all rows, and reuse that. Where even once is dearer than many products,
preconditioned L-BFGS steers and conjugate gradients take the last steps. `objective.costs` decides.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pgem.m_steps.cg import step_limit
from pgem.numerics import inner, per_row, ratio, tiny, when
from pgem.numerics.control import Flag
from pgem.numerics.linalg import InverseRoot, Solved, iterate_to_solution
from pgem.objective import Problem
from pgem.objective.classes import recentred, recentres
from pgem.objective.preconditioner import Preconditioner, preconditioner
from pgem.results import RUNNING, Status
from pgem.solvers import lbfgs
from pgem.solvers.base import State, is_far
from pgem.solvers.caution import cautious_hessian, next_caution
from pgem.solvers.verdict import NewtonStep

# A factor is reused until some row's log odds have moved this far: its weights are then
# still within exp(±0.25) of the true ones.
_STALE = 0.25
# A sample of rows steers while steps move the typical row's log odds by more than this.
_FAR = 0.2
# After this many steps, whatever still steers is failing, as it does on separated data.
_MAX_STEERED_STEPS = 8
# Steps of L-BFGS in the first stride. They double, up to the second number, as the weights settle.
_FIRST_STRIDE, _LONGEST_STRIDE = 3, 24
# L-BFGS hands over this many tolerances from the optimum: one solve then arrives and proves it.
_HANDOVER = 8
# Conjugate gradients shrink their remainder by a factor between these.
_LOOSE, _TIGHT = 0.05, 1e-3
# With a shared matrix their own estimate of their error is believed, down to this share of a proof.
_BENEFIT_OF_DOUBT = 8


class Memory(NamedTuple):
    caution: Array  # the share of the remainder that is left out: 1 gives EM's step, 0 Newton's
    steering: Array  # whether a cheap estimate of the curvature still steers
    factorising: Array  # whether later steps need the matrix, if it may be formed
    drift: Array  # the most that a row has moved since `factor` was exact; infinite if it never was
    factor: InverseRoot | None
    rough: Preconditioner | None
    travel: Array  # how far the typical row has moved since `rough` was made
    diagonal: Array
    weight: Array  # the sum of the rows' curvatures
    dispersion: Array | None  # at the last step


class _Found(NamedTuple):
    change: Array
    eta_change: Array
    error: Array  # the logarithm of the most that the curvature may be off by
    trusted: Array  # whether that bound may stand in for one more step
    memory: Memory


def remember(problem: Problem, state: State) -> Memory:
    zero, size = jnp.zeros((), state.theta.dtype), state.theta.size
    rough = None
    if problem.steering != "whole":
        rough = jax.tree.map(jnp.zeros_like, jax.eval_shape(_rough, problem, state.eta, zero))
    return Memory(
        caution=zero,
        steering=(state.n_iter == 0) & (rough is not None or problem.costs.stride > 1),
        factorising=problem.may_separate & problem.direct,  # ruling that out takes the true inverse
        drift=zero + jnp.inf,
        factor=InverseRoot(jnp.zeros((size, size), zero.dtype), zero) if problem.direct else None,
        rough=rough,
        travel=zero + jnp.inf,
        diagonal=jnp.zeros_like(state.theta),
        weight=zero,
        dispersion=state.dispersion,
    )


def resumed(memory: Memory, problem: Problem, moved: Array, stiffened: Array) -> Memory:
    """For a neighbouring `problem`: rows have `moved`, and the precision has `stiffened`."""
    own = problem.penalty.diagonal
    change = jnp.max(jnp.abs(jnp.log(jnp.where(stiffened == 0, 1, own / (own - stiffened)))))
    memory = memory._replace(
        caution=jnp.zeros_like(memory.caution),
        steering=jnp.array(problem.steering != "whole"),
        travel=memory.travel + change / 4,
    )
    if memory.factor is None:
        return memory
    variances = jnp.sum(memory.factor.root**2, axis=1).reshape(memory.diagonal.shape)
    trace = jnp.sum(per_row(jnp.abs(stiffened), variances) * variances, where=problem.free)
    drift = memory.drift + moved + jnp.fmin(change, 2 * trace)
    return memory._replace(drift=drift)


def costly_factor(problem: Problem, memory: Memory) -> InverseRoot | None:
    """The last factor, if it is of the true Hessian and another would cost many products."""
    altered = recentres(problem) or problem.adjustment.majorises or problem.steering != "whole"
    return memory.factor if problem.costs.costly and not altered else None


def given_up(state: State) -> Array:
    return (state.status != RUNNING) & (state.status != Status.CONVERGED)


def step(problem: Problem, state: State, gradient: Array) -> tuple[NewtonStep, Memory]:
    memory: Memory = state.memory
    if state.dispersion is not None and memory.dispersion is not None:
        drift = memory.drift + jnp.abs(jnp.log(state.dispersion / memory.dispersion))
        memory = memory._replace(drift=drift, dispersion=state.dispersion)
    method = _by_factor if problem.steering == "whole" else _by_products
    change, eta_change, error, trusted, memory = method(problem, state, gradient, memory)
    exact = error <= _STALE
    if state.dispersion is not None:
        exact &= ~is_far(problem, state)
    reach = problem.likelihood.reach(state.eta, eta_change)

    # Weights change by at most exp(move), which bounds the true decrement before the step and
    # after it. The second bound saves an iteration where iterations are dear.
    gain = jnp.abs(inner(gradient, change)) * jnp.exp(jnp.where(exact, error, 0))
    left, factor = jnp.ones_like(gain), memory.factor
    if problem.costs.reuses_matrix and state.dispersion is None:
        error += 0 if factor is None else factor.error
        left = jnp.where(trusted, jnp.expm1(error + reach) * jnp.exp(reach), 1)
    found = change, eta_change, jnp.sqrt(gain), reach
    return NewtonStep(gradient, *found, memory.diagonal, exact, left, factor), memory


def _centred(problem: Problem, state: State, change: Array) -> tuple[Array, Array]:
    """`change` with the best move of all classes together, and what it does to eta."""
    if recentres(problem):
        change = recentred(problem, state.theta + change) - state.theta
    return change, problem.eta_change(change)


def _by_factor(problem: Problem, state: State, gradient: Array, memory: Memory) -> _Found:
    may_sample = problem.steering == "whole" and problem.costs.stride > 1

    def rebuild(memory: Memory) -> Memory:
        hessian = cautious_hessian(problem, state.eta, memory.caution)
        stride = jnp.where(memory.steering, problem.costs.stride, 1) if may_sample else 1
        factor, diagonal = hessian.factor(stride=stride, rough=True)
        exact = ~memory.steering & (memory.caution == 0) & factor.accurate
        return memory._replace(
            drift=jnp.where(exact, jnp.zeros_like(memory.drift), jnp.inf),
            factor=factor,
            diagonal=diagonal,
            weight=jnp.sum(hessian.rows.diagonal) if may_sample else memory.weight,
        )

    if problem.costs.reuses_matrix:
        memory = when((memory.drift > _STALE) | (memory.caution > 0), rebuild, memory)
    else:
        memory = rebuild(memory)  # cheaper than the extra steps that reusing it would take
    assert memory.factor is not None
    change = -memory.factor.solve(gradient)
    if may_sample:
        # A sample may miss a column altogether. Then stay, and use all rows from here on.
        change = jnp.where(memory.steering & ~(jnp.min(memory.diagonal) > tiny(change)), 0, change)
    return _Found(*_centred(problem, state, change), memory.drift, jnp.array(True), memory)


def _rough(problem: Problem, eta: Array, caution: Array) -> Preconditioner:
    hessian = cautious_hessian(problem.roughly(), eta, caution)
    return preconditioner(hessian, problem.steering)


def _by_products(problem: Problem, state: State, gradient: Array, memory: Memory) -> _Found:
    def rebuild(memory: Memory) -> Memory:
        rough = _rough(problem, state.eta, memory.caution)
        weight = jnp.sum(rough.diagonal[0])
        zero = jnp.zeros_like(weight)
        return memory._replace(rough=rough, diagonal=rough.diagonal, weight=weight, travel=zero)

    def steered(found: _Found) -> _Found:
        assert memory.rough is not None
        most = jnp.minimum(_FIRST_STRIDE << state.n_iter, _LONGEST_STRIDE)
        goal = _HANDOVER * problem.tolerance
        end = lbfgs.stride(
            problem.roughly(), state.theta, state.eta, gradient, memory.rough, most, goal
        )
        # A matrix that will be formed anyway finishes from further off. Rounding may stall this.
        far = end.distance > jnp.where(memory.factorising, 1, goal)
        far &= end.distance**2 < jnp.where(
            end.distance > 1, jnp.inf, -inner(gradient, end.change) / 4
        )
        after = memory._replace(steering=far)
        return found._replace(change=end.change, eta_change=end.eta_change, memory=after)

    by_factor: Flag = problem.direct and memory.factorising & ~memory.steering
    stale = ~(memory.travel <= _tolerated_travel(problem)) | (memory.caution > 0)
    memory = when(stale & jnp.logical_not(by_factor), rebuild, memory)
    unknown = jnp.full_like(memory.drift, jnp.inf)
    found = _Found(jnp.zeros_like(gradient), state.eta, unknown, jnp.array(False), memory)
    found = when(memory.steering, steered, found)
    solving = ~memory.steering & jnp.logical_not(by_factor)
    line = problem, state, gradient, memory
    if not problem.direct:
        return when(solving, lambda _: _by_iteration(*line), found)
    if not problem.penalised:
        return when(~memory.steering, lambda _: _by_factor(*line), found)
    found = when(solving, lambda _: _by_iteration(*line), found)
    return when(by_factor, lambda _: _by_factor(*line), found, rare="a matrix after all")


def _tolerated_travel(problem: Problem) -> float:
    """The dearer a preconditioner is, the further rows may move before it is made again."""
    return _FAR * (1 + problem.costs.preconditioner_in_iterations(problem.steering) / 4)


def _by_iteration(problem: Problem, state: State, gradient: Array, memory: Memory) -> _Found:
    """Solve loosely while far away, and as tightly as the verdict needs when near."""
    rough, costs = memory.rough, problem.costs
    assert rough is not None
    sound = rough.correlation is not None and rough.correlation.accurate
    near = jnp.minimum(state.residual**2, inner(gradient, rough(gradient))) < 0.01
    near |= state.residual <= 100 * problem.tolerance
    most = step_limit(gradient.size)
    if problem.direct:
        most = min(most, 20 + int(2 * costs.matrix_in_iterations))
    limit = jnp.where(given_up(state), 0, most).astype(jnp.int32)

    def error_of(at: Solved) -> tuple[Array, Array]:
        """Relative to the step, as far as the penalty's curvature vouches for it; and the step."""
        size = jnp.sqrt(-inner(gradient, at.solution))
        bound = rough.bound(at.remainder, problem.penalty.diagonal) / size
        error = jnp.where(sound, jnp.clip(2 * at.left, bound / _BENEFIT_OF_DOUBT, bound), bound)
        return jnp.where(problem.may_separate | ~(size > 0), jnp.inf, error), size

    def enough(at: Solved) -> Array:
        error, size = error_of(at)
        return (error <= _STALE) & (error * size <= problem.tolerance / 2)

    hessian = cautious_hessian(problem.roughly(), state.eta, memory.caution)
    tol = jnp.where(near, _TIGHT, _LOOSE).astype(gradient.dtype)
    end = iterate_to_solution(hessian, -gradient, rough, tol, limit, enough)
    error = error_of(end)[0]
    trusted = error <= _STALE
    # With nothing to vouch for it, a tight solve counts only where no matrix can be formed.
    error = jnp.where(~trusted & end.solved & near & (not problem.direct), 0, error)
    error = jnp.where(memory.caution == 0, error, jnp.inf)
    memory = memory._replace(factorising=~trusted & (near | ~end.solved) & problem.direct)
    return _Found(*_centred(problem, state, end.solution), error, trusted, memory)


def adapt(
    problem: Problem, state: State, memory: Memory, step: NewtonStep, length: Array
) -> Memory:
    """What the `length` that was taken says about the next step's curvature."""
    # An estimate that misleads is blamed before the remainder is, and so is rounding.
    blameless = state.memory.steering | (step.exact & (step.decrement <= problem.tolerance))
    caution = next_caution(memory.caution, jnp.where(blameless, 1, length))
    move = jnp.sqrt(ratio((length * step.decrement) ** 2, memory.weight))
    steering = memory.steering & (length > 0.3) & (state.n_iter < _MAX_STEERED_STEPS)
    if problem.steering == "whole":
        steering &= move > _FAR
    drift, travel = memory.drift + length * step.reach, memory.travel + move
    return memory._replace(caution=caution, steering=steering, drift=drift, travel=travel)
