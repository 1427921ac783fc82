"""Runs under a penalty that is not convex, such as the bridge."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from pgem.numerics import select, when
from pgem.numerics.compilation import kernel
from pgem.numerics.driving import repeat
from pgem.objective import Problem
from pgem.results import RUNNING, Status, status_of
from pgem.solvers.base import State, settle
from pgem.solvers.working_set import WorkingSets


class Staged(WorkingSets):
    """One compiled descent, run three times.

    First comes the lasso. Then the true penalty, from there or from the user's start if that is
    lower. Last, the null model if that is lower still: it is always a local optimum.
    """

    null: Array | None = None
    start: Array | None = None

    def knowing(self, null: Array, start: Array | None) -> Self:
        return self.replace(null=null, start=start)

    def descend(self, problem: Problem, state: State) -> State:
        return self.stages(problem, state)[0]

    def stages(self, problem: Problem, state: State) -> tuple[State, State]:
        def stage(number: Array, ends: tuple[State, State]) -> tuple[State, State]:
            run, staged, state = _begin_stage(self, problem, ends[0], number)
            state = run.descend(staged, state)
            return state, _first_of(number, state, ends[1])

        return repeat(3, stage, (state, state))


@kernel()
def _begin_stage(
    run: Staged, problem: Problem, state: State, number: Array
) -> tuple[WorkingSets, Problem, State]:
    null = run.null
    assert null is not None
    problem = problem.replace(penalty=problem.penalty.as_lasso_if(number == 0))
    rival = null if run.start is None else jnp.where(number == 1, run.start, null)

    def lower_of(own: tuple[Array, Array]) -> tuple[Array, Array]:
        other = rival, problem.predictor(rival)
        local = problem.at(problem.adjustment.estimate(problem, other[1], False))
        return select(local.value(*other) < problem.at(state.dispersion).value(*own), other, own)

    contested = (number == 2) | ((number == 1) & (run.start is not None))
    theta, eta = when(contested, lower_of, (state.theta, state.eta))
    status = status_of((state.status == Status.CONVERGED, RUNNING), otherwise=state.status)
    moved = state.replace(theta=theta, eta=eta, status=status, kkt=None)
    return WorkingSets(run.solver, state.n_iter + run.max_iter), problem, settle(problem, moved)


@kernel()
def _first_of(number: Array, state: State, earlier: State) -> State:
    return select(number == 0, state, earlier)
