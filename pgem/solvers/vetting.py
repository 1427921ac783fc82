"""Runs under a smooth penalty that may leave some columns free."""

import jax.numpy as jnp
from jax import Array

from pgem.numerics import select
from pgem.numerics.compilation import kernel
from pgem.numerics.driving import repeat
from pgem.objective import Problem
from pgem.results import RUNNING, has_converged
from pgem.solvers.base import State
from pgem.solvers.runs import Run

# Under `verdict`'s longest doubt, after which a fit is given up.
_PATIENCE = 80


class Vetted(Run):
    """One compiled descent, run three times.

    A penalty that is lost in rounding looks like separation. But only the free columns can separate
    the data, so if the fit is still going after many steps, they are fitted alone. If that
    converges the optimum is finite, and the fit goes on in that knowledge.
    """

    def descend(self, problem: Problem, state: State) -> State:
        def stage(number: Array, ends: tuple[State, State]) -> tuple[State, State]:
            run, staged, whole, state = _begin_stage(self, problem, *ends, number)
            return whole, run.descend(staged, state)

        return repeat(3, stage, (state, state))[1]


@kernel()
def _begin_stage(
    run: Vetted, problem: Problem, whole: State, last: State, number: Array
) -> tuple[Run, Problem, State, State]:
    alone = number == 1
    whole = select(alone, last, whole)
    in_doubt = (whole.status == RUNNING) & (whole.n_iter < run.max_iter) & problem.may_separate
    part = problem.unpenalised_part().replace(tol=problem.tol)
    theta = part.null_theta()
    state = select(alone, run.solver.init_at(part, theta, part.null_eta(theta)), whole)
    staged = problem.replace(
        free=jnp.where(alone, part.free, problem.free),
        known_finite=(number == 2) & in_doubt & has_converged(last.status),
    )
    limits = jnp.minimum(run.max_iter, _PATIENCE), in_doubt * _PATIENCE, run.max_iter
    return Run(run.solver, jnp.stack(limits).astype(jnp.int32)[number]), staged, whole, state
