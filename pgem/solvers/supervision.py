"""Running a solver other than the default, such as EM.

Its steps say little about the distance to the optimum: its `residual` is only a lower bound. Once
that is under the tolerance, a Newton step is computed, though not taken, to measure the distance.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.numerics import when
from pgem.numerics.compilation import executable
from pgem.numerics.control import Flag
from pgem.numerics.differentiation import constant
from pgem.numerics.driving import drive
from pgem.objective import Problem
from pgem.results import RUNNING, Status, status_of
from pgem.solvers import newton
from pgem.solvers.base import Solver, State, unchecked_step


def descend(problem: Problem, solver: Solver, state: State, max_iter: Array) -> State:
    """Step until the fit has converged, failed or reached `max_iter`."""
    work = problem.costs.step(problem.method)
    return drive(_is_running, _step, (problem, solver, max_iter), state, work)


def _is_running(constants: tuple[Problem, Solver, Array], state: State) -> Array:
    return (state.status == RUNNING) & (state.n_iter < constants[2])


def _step(constants: tuple[Problem, Solver, Array], last: State) -> State:
    problem, solver, max_iter = constants
    return _checked(solver, problem, last, last.n_iter + 1 >= max_iter)


@executable(rounds=100)
def checked_step(solver: Solver, problem: Problem, state: State) -> State:
    """For a caller who steps by hand, and may have changed the problem since it converged."""
    status = status_of((state.has_failed, state.status))
    return _checked(solver, problem, state.replace(status=status), np.False_)


def _checked(solver: Solver, problem: Problem, last: State, is_last: Flag) -> State:
    state = unchecked_step(solver, problem, last)
    if problem.adjustment.majorises:  # its verdict needs the distance at every step
        due, distance = state.status == RUNNING, last.residual
    elif solver.self_checking or problem.penalty.sparse is not None:
        return state
    else:
        due = ((state.residual <= problem.tolerance) | is_last) & (state.status == RUNNING)
        distance = jnp.zeros_like(state.residual)
    fixed = constant((problem, state, distance))
    residual, status = when(due, lambda _: _measured(*fixed), (state.residual, state.status))
    return state.replace(residual=residual, status=status)


def _measured(problem: Problem, state: State, last_distance: Array) -> tuple[Array, Array]:
    probe = state.replace(residual=last_distance, memory=newton.Memory.of(problem, exact=True))
    probe = newton.step(problem, probe, may_move=jnp.array(False))
    return probe.residual, status_of((probe.status == Status.CONVERGED, Status.CONVERGED))
