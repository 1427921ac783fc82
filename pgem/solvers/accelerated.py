"""The default solver."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from pgem.hessian import Hessian, is_costly, sample_stride
from pgem.linalg import InverseRoot, conjugate_gradient
from pgem.m_steps.cg import step_limit
from pgem.numerics import inner, tiny, when
from pgem.problem import Problem
from pgem.results import Status
from pgem.solvers import proximal
from pgem.solvers.base import RUNNING, Solver, State, advance
from pgem.solvers.caution import SURELY_DOWNHILL, cautious_hessian, next_caution
from pgem.solvers.line_search import line_search
from pgem.solvers.verdict import NewtonStep, verdict

# A factor is reused until some row's log odds have moved this far: its weights are then
# still within exp(±0.25) of the true ones.
_STALE = 0.25
# A sample of rows steers while steps move the typical row's log odds by more than this.
_FAR = 0.2
_MAX_SAMPLED_STEPS = 8
# The line search may stretch a step this much.
_LONGEST = 8.0


class _Memory(NamedTuple):
    caution: Array  # the share of the remainder that is left out: 1 gives EM's step, 0 Newton's
    sampling: Array
    drift: Array  # the most that a row has moved since `factor` was exact; infinite if it never was
    factor: InverseRoot | None
    diagonal: Array
    weight: Array  # the sum of the rows' curvatures
    dispersion: Any  # at the last step


class AcceleratedEM(Solver):
    """EM with the missing curvature put back in closed form. The default.

    Row by row the remainder is Var(omega)·psi², and omega minus it is the observed curvature.
    Each step uses that, and searches along its line so that it cannot go uphill. If the search
    cuts a step short, the next falls back on EM's own weights, which are safe anywhere.

    On large data the first steps take their curvature from a sample of rows, and the last reuse
    one matrix. With many columns it runs conjugate gradients and forms no matrix. Under a sparse
    penalty each step is solved exactly by an active-set method, on a working set of columns.

    >>> int(pgem.fit([[0.0], [1.0], [3.0]], [0, 1, 0], solver=pgem.AcceleratedEM()).n_iter) < 6
    True
    """

    self_checking: ClassVar[bool] = True

    def remember(self, problem: Problem, state: State) -> Any:
        if problem.penalty.sparse is not None:
            return proximal.remember(problem, state)
        zero, size = jnp.zeros((), state.theta.dtype), state.theta.size
        factor = InverseRoot(jnp.zeros((size, size), zero.dtype), zero) if problem.direct else None
        sampling = (state.n_iter == 0) & (
            problem.direct and sample_stride(len(state.eta), size) > 1
        )
        return _Memory(
            zero,
            sampling,
            zero + jnp.inf,
            factor,
            jnp.zeros_like(state.theta),
            zero,
            state.dispersion,
        )

    def update(self, problem: Problem, state: State) -> State:
        if problem.penalty.sparse is not None:
            return proximal.update(problem, state)
        gradient = problem.gradient(state.theta, state.eta)
        step, memory = _newton_step(problem, state, gradient)
        ended = _given_up(state)
        status = jnp.where(ended, state.status, verdict(problem, state, step))

        short = step.exact & (step.reach < SURELY_DOWNHILL)
        moving = ~ended & (status != Status.SEPARATED)
        line = (problem, state, gradient, step.change, step.eta_change)
        length = line_search(*line, longest=_LONGEST, wanted=moving & ~short)
        length = jnp.where(moving & short, 1, length)

        left = jnp.where(status == Status.CONVERGED, jnp.minimum(step.error, 1), 1)
        state = state.replace(status=status, residual=left * step.decrement)
        state = advance(problem, state, length * step.change, length * step.eta_change)
        return state.replace(memory=_adapt(memory, state, step, length))

    def measure(self, problem: Problem, state: State) -> tuple[Array, Array]:
        """The Newton decrement at another solver's `state`, and whether it has converged."""
        memory = self.remember(problem, state)._replace(sampling=jnp.array(False))
        state = state.replace(memory=memory, residual=jnp.zeros_like(state.residual))
        step, _ = _newton_step(problem, state, problem.gradient(state.theta, state.eta))
        step = step._replace(error=jnp.ones_like(step.error))  # it will not be taken
        return step.decrement, verdict(problem, state, step) == Status.CONVERGED


def _given_up(state: State) -> Array:
    return (state.status != RUNNING) & (state.status != Status.CONVERGED)


def _newton_step(problem: Problem, state: State, gradient: Array) -> tuple[NewtonStep, _Memory]:
    memory: _Memory = state.memory
    if state.dispersion is not None:
        drift = memory.drift + jnp.abs(jnp.log(state.dispersion / memory.dispersion))
        memory = memory._replace(drift=drift, dispersion=state.dispersion)
    solve: Any = None
    if problem.direct:
        memory = _refreshed(problem, state)
        solve = memory.factor.solve  # type: ignore[union-attr]
        change, exact = -solve(gradient), memory.drift <= _STALE
    else:
        hessian = cautious_hessian(problem, state.eta, memory.caution)
        change, exact, diagonal = _iterative(hessian, state, gradient)
        memory = memory._replace(diagonal=diagonal, drift=jnp.zeros_like(memory.drift))
        exact &= memory.caution == 0
    if problem.recentres:
        change = problem.recentred(state.theta + change) - state.theta
    eta_change = problem.eta_change(change)
    reach = problem.likelihood.reach(state.eta, eta_change)
    # Weights change by at most exp(move), which bounds the true decrement before the step and
    # after it. The second bound saves an iteration where iterations are dear.
    gain = jnp.abs(inner(gradient, change)) * jnp.exp(jnp.where(exact, memory.drift, 0))
    error = jnp.ones_like(gain)
    costly = is_costly(len(state.eta), state.theta.size)
    if memory.factor is not None and costly and state.dispersion is None:
        error = jnp.expm1(memory.drift + reach + memory.factor.error) * jnp.exp(reach)
    step = (change, eta_change, jnp.sqrt(gain), reach, memory.diagonal, exact, error, solve)
    return NewtonStep(*step), memory


def _refreshed(problem: Problem, state: State) -> _Memory:
    memory: _Memory = state.memory
    stride: Any = sample_stride(len(state.eta), state.theta.size)
    if stride > 1:
        stride = jnp.where(memory.sampling, stride, 1)

    def rebuild(memory: _Memory) -> _Memory:
        hessian = cautious_hessian(problem, state.eta, memory.caution)
        factor, diagonal = hessian.factor(stride=stride, rough=True)
        exact = ~memory.sampling & (memory.caution == 0)
        drift = jnp.where(exact, jnp.zeros_like(memory.drift), jnp.inf)
        sampling = memory.sampling & (jnp.min(diagonal) > tiny(diagonal))
        weight = jnp.sum(hessian.rows.diagonal)
        return _Memory(memory.caution, sampling, drift, factor, diagonal, weight, state.dispersion)

    if not is_costly(len(state.eta), state.theta.size):
        return rebuild(memory)  # cheaper than the extra steps that reusing it would take
    return when((memory.drift > _STALE) | (memory.caution > 0), rebuild, memory)


def _iterative(hessian: Hessian, state: State, gradient: Array) -> tuple[Array, Array, Array]:
    """Solve loosely while far away, and tightly once the decrement must be trusted."""
    precondition, diagonal = hessian.preconditioner()
    tight = state.residual < 0.1
    limit = jnp.where(_given_up(state), 0, step_limit(gradient.size)).astype(jnp.int32)
    tol = jnp.where(tight, 1e-3, 0.05).astype(gradient.dtype)
    change, solved = conjugate_gradient(hessian, -gradient, precondition, tol, limit)
    return change, solved & tight, diagonal


def _adapt(memory: _Memory, state: State, step: NewtonStep, length: Array) -> _Memory:
    # A sample that misleads is blamed before the remainder is.
    caution = next_caution(memory.caution, jnp.where(memory.sampling, 1, length))
    far = (length * step.decrement) ** 2 > _FAR**2 * memory.weight
    sampling = memory.sampling & far & (length > 0.3) & (state.n_iter < _MAX_SAMPLED_STEPS)
    drift = memory.drift + length * step.reach
    return memory._replace(caution=caution, sampling=sampling, drift=drift)
