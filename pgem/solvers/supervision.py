"""Running a solver other than the default, such as EM.

Its steps say little about the distance to the optimum: its `residual` is only a lower bound. Once
that is under the tolerance, a Newton step is computed, though not taken, to measure the distance.
"""

import jax.numpy as jnp
from jax import Array

from pgem.numerics import when
from pgem.numerics.driving import drive
from pgem.objective import Problem
from pgem.results import RUNNING, Status, status_of
from pgem.solvers import newton
from pgem.solvers.base import Solver, State


def descend(problem: Problem, solver: Solver, state: State, max_iter: Array) -> State:
    """Step until the fit has converged, failed or reached `max_iter`."""
    work = problem.costs.step(problem.method)
    return drive(_is_running, _step, (problem, solver, max_iter), state, work)


def _is_running(constants: tuple[Problem, Solver, Array], state: State) -> Array:
    return (state.status == RUNNING) & (state.n_iter < constants[2])


def _step(constants: tuple[Problem, Solver, Array], last: State) -> State:
    problem, solver, max_iter = constants
    state = solver.step(problem, last)
    if problem.adjustment.majorises:  # its verdict needs the distance at every step
        return when(state.status == RUNNING, lambda s: _measured(problem, s, last.residual), state)
    if solver.self_checking or problem.penalty.sparse is not None:
        return state
    due = (state.residual <= problem.tolerance) | (state.n_iter >= max_iter)
    unknown = jnp.zeros_like(state.residual)
    return when(due & (state.status == RUNNING), lambda s: _measured(problem, s, unknown), state)


def _measured(problem: Problem, state: State, last_distance: Array) -> State:
    probe = state.replace(residual=last_distance, memory=newton.Memory.of(problem, exact=True))
    probe = newton.step(problem, probe, may_move=jnp.array(False))
    status = status_of((probe.status == Status.CONVERGED, Status.CONVERGED))
    return state.replace(residual=probe.residual, status=status)
