"""The default solver."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from pgem.numerics.linalg import InverseRoot
from pgem.objective.problem import Problem
from pgem.results import Status
from pgem.solvers import newton, proximal
from pgem.solvers.base import Solver, State, advance
from pgem.solvers.caution import SURELY_DOWNHILL
from pgem.solvers.line_search import line_search
from pgem.solvers.verdict import verdict

# The line search may stretch a step this much.
_LONGEST = 8.0


class AcceleratedEM(Solver):
    """EM with the missing curvature put back in closed form. The default.

    Row by row the remainder is Var(omega)·psi², and omega minus it is the observed curvature.
    Each step uses that, and searches along its line so that it cannot go uphill. If the search
    cuts a step short, the next falls back on EM's own weights, which are safe anywhere.

    On large data the first steps take their curvature from a sample of rows, and the last reuse
    one matrix. With many columns or classes, L-BFGS and conjugate gradients take that matrix's
    place. Under a sparse penalty each step is solved exactly by an active-set method, on a working
    set of columns.

    >>> int(pgem.fit([[0.0], [1.0], [3.0]], [0, 1, 0], solver=pgem.AcceleratedEM()).n_iter) < 6
    True
    """

    self_checking: ClassVar[bool] = True
    reads_objective: ClassVar[bool] = False

    def remember(self, problem: Problem, state: State) -> newton.Memory | proximal.Memory:
        if problem.penalty.sparse is not None:
            return proximal.remember(problem, state)
        return newton.remember(problem, state)

    def recall(self, problem: Problem, state: State, last: State, stiffened: Array) -> object:
        if problem.penalty.sparse is not None:
            return proximal.resumed(last.memory)
        moved = problem.likelihood.reach(last.eta, state.eta - last.eta)
        return newton.resumed(last.memory, problem, moved, stiffened)

    def update(self, problem: Problem, state: State) -> State:
        if problem.penalty.sparse is not None:
            return proximal.update(problem, state)
        gradient = problem.gradient(state.theta, state.eta)
        step, memory = newton.step(problem, state, gradient)
        ended = newton.given_up(state)
        status = jnp.where(ended, state.status, verdict(problem, state, step))

        short = step.exact & (step.reach < SURELY_DOWNHILL)
        moving = ~ended & (status != Status.SEPARATED)
        line = (problem, state, gradient, step.change, step.eta_change)
        length = line_search(*line, longest=_LONGEST, wanted=moving & ~short)
        length = jnp.where(moving & short, 1, length)

        left = jnp.where(status == Status.CONVERGED, jnp.minimum(step.error, 1), 1)
        state = state.replace(status=status, residual=left * step.decrement)
        state = advance(problem, state, step.change, step.eta_change, length)
        return state.replace(memory=newton.adapt(problem, state, memory, step, length))

    def preconditioner(self, problem: Problem, state: State) -> InverseRoot | None:
        smooth = problem.penalty.sparse is None
        return newton.costly_factor(problem, state.memory) if smooth else None

    def measure(self, problem: Problem, state: State) -> tuple[Array, Array]:
        """The Newton decrement at another solver's `state`, and whether it has converged."""
        memory = newton.remember(problem, state)._replace(steering=jnp.array(False))
        state = state.replace(memory=memory, residual=jnp.zeros_like(state.residual))
        step, _ = newton.step(problem, state, problem.gradient(state.theta, state.eta))
        step = step._replace(error=jnp.ones_like(step.error))  # it will not be taken
        return step.decrement, verdict(problem, state, step) == Status.CONVERGED
