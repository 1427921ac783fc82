"""The one loop that runs every solver."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem.families import dispersion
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
    status = state.status
    if state.dispersion is not None:
        poisson = (status == Status.CONVERGED) & ~dispersion.is_finite(state.dispersion)
        status = status_of((poisson, Status.POISSON_LIMIT), otherwise=status)
    one_sided = problem.likelihood.one_sided(problem.has_intercept)
    separated = one_sided & (status != Status.INVALID_INPUT)
    return state.replace(status=status_of((separated, Status.SEPARATED), otherwise=status))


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

    # EM approaches infinity only logarithmically, in theta or in r, so that is looked for first.
    may_run_off = problem.may_separate | problem.likelihood.estimates_dispersion
    scout = _run(problem, judge, None, jnp.where(may_run_off, judge.default_max_iter, 0))
    infinite = scout.status == Status.SEPARATED
    if scout.dispersion is not None:
        infinite |= (scout.status == Status.CONVERGED) & ~dispersion.is_finite(scout.dispersion)
    state = solver.init(problem, start)
    state = select((state.status == RUNNING) & infinite, scout.replace(memory=state.memory), state)

    def measure(state: State) -> State:
        residual, converged = judge.measure(problem.at(state.dispersion), state)
        return state.replace(residual=residual, status=status_of((converged, Status.CONVERGED)))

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
