"""The one loop that runs every solver."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem.numerics import select, when
from pgem.problem import Problem
from pgem.pytree import Pytree
from pgem.results import Fit, Params, Status
from pgem.solvers.accelerated import AcceleratedEM
from pgem.solvers.base import RUNNING, Solver, State, status_of


def iterate(step: Callable[[State], State], state: State, max_iter: Array | int) -> State:
    return lax.while_loop(lambda s: (s.status == RUNNING) & (s.n_iter < max_iter), step, state)


def solve(problem: Problem, solver: Solver, start: Params | None, max_iter: Array | int) -> State:
    """Run `solver` until it has converged, failed or taken `max_iter` steps."""
    if solver.self_checking:
        state = _run(problem, solver, start, max_iter)
    else:
        state = _supervise(problem, solver, start, max_iter)
    one_sided = problem.has_intercept & problem.likelihood.one_sided()
    separated = one_sided & (state.status != Status.INVALID_INPUT)
    return state.replace(status=status_of((separated, Status.SEPARATED), otherwise=state.status))


def _run(problem: Problem, solver: Solver, start: Params | None, max_iter: Array | int) -> State:
    """Run a solver that checks itself, from `start` unless the null model is better."""
    theta = problem.null_theta()
    begin = theta, problem.null_eta(theta)
    if start is not None:
        theta = problem.to_theta(start)
        given = theta, problem.predictor(theta)
        begin = select(problem.value(*given) <= problem.value(*begin), given, begin)
    state = iterate(
        functools.partial(solver.step, problem), solver.init_at(problem, *begin), max_iter
    )

    # NaN or infinity in X derails the first step, so good data needs no pass to look for it.
    def blame(status: Array) -> Array:
        finite = jnp.isfinite(problem.eta_change(jnp.zeros_like(theta))).all()
        return status_of((~finite, Status.INVALID_INPUT), otherwise=status)

    return state.replace(status=when(state.status != Status.CONVERGED, blame, state.status))


def _supervise(
    problem: Problem, solver: Solver, start: Params | None, max_iter: Array | int
) -> State:
    """Run a solver whose own steps say little about the distance to the optimum.

    Its `residual` is a lower bound. Once that is under the tolerance, a Newton step is computed,
    though not taken, to measure the true distance.
    """
    judge = AcceleratedEM()

    def as_judge(state: State) -> State:
        memory = judge.remember(problem, state)._replace(sampling=jnp.array(False))
        return state.replace(memory=memory)

    # EM approaches infinity only logarithmically, so separation is looked for beforehand.
    budget = jnp.where(problem.may_separate, judge.default_max_iter, 0)
    scout = _run(problem, judge, None, budget)
    state = solver.init(problem, start)
    separated = (state.status == RUNNING) & (scout.status == Status.SEPARATED)
    state = select(separated, scout.replace(memory=state.memory), state)

    def measure(state: State) -> State:
        measured = judge.update(problem, as_judge(state).replace(residual=0 * state.theta.sum()))
        converged = measured.status == Status.CONVERGED
        return state.replace(
            residual=measured.residual, status=status_of((converged, Status.CONVERGED))
        )

    def step(state: State) -> State:
        state = solver.step(problem, state)
        due = (state.residual <= problem.tolerance) | (state.n_iter >= max_iter)
        return when(due & (state.status == RUNNING), measure, state)

    return iterate(step, state, max_iter)


class Trace(Pytree):
    """A solver's history. Entry 0 is the start, and entry i the state after i steps.

    Attributes:
        objective: (n_iter + 1,).
        params: `Params` with a leading axis of n_iter + 1.
    """

    objective: Array
    params: Params


@functools.partial(jax.jit, static_argnames="n_iter")
def trace(
    problem: Problem, solver: Solver, n_iter: int, start: Params | Fit | None = None
) -> Trace:
    """Take exactly `n_iter` steps, by `lax.scan`, and record each.

    >>> problem = pgem.Problem([[0.0], [1.0], [3.0]], [0, 1, 0])
    >>> pgem.trace(problem, pgem.EM(), 5).params.coef.shape
    (6, 1)
    """

    def record(state: State, _: None) -> tuple[State, Trace]:
        return solver.step(problem, state), Trace(state.objective, state.params)

    return lax.scan(record, solver.init(problem, start), length=n_iter + 1)[1]
