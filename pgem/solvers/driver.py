"""Running a solver from a start to a status."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem.families import dispersion
from pgem.numerics import select, when
from pgem.problem import Problem
from pgem.pytree import Pytree
from pgem.results import Fit, Params, Status
from pgem.solvers.accelerated import AcceleratedEM
from pgem.solvers.base import RUNNING, Solver, State, iterate, settle, status_of
from pgem.solvers.working_set import descend

_DEFAULT = AcceleratedEM()
_FIRTH_MARGIN = 100


def solve(problem: Problem, solver: Solver, start: Params | None, max_iter: Array | int) -> State:
    """Run `solver` until it has converged, failed or taken `max_iter` steps."""
    if problem.firth:
        return _solve_firth(problem, solver, start, max_iter)
    if problem.penalty.sparse is not None:
        state = _solve_sparse(problem, solver, start, max_iter)
    elif solver.self_checking:
        state = _run(problem, solver, start, max_iter)
    else:
        state = _supervise(problem, solver, start, max_iter)
    return with_final_status(problem, state)


def with_final_status(problem: Problem, state: State) -> State:
    status = state.status
    if state.dispersion is not None:
        poisson = (status == Status.CONVERGED) & ~dispersion.is_finite(state.dispersion)
        status = status_of((poisson, Status.POISSON_LIMIT), otherwise=status)
    one_sided = problem.likelihood.one_sided(problem.has_intercept)
    separated = one_sided & (status != Status.INVALID_INPUT)
    return state.replace(status=status_of((separated, Status.SEPARATED), otherwise=status))


def _better_start(problem: Problem, start: Params | None) -> tuple[Array, Array]:
    """theta and eta at `start`, or at the null model if that is better."""
    theta = problem.null_theta()
    null = theta, problem.null_eta(theta)
    if start is None:
        return null
    theta = problem.to_theta(start)
    given = theta, problem.predictor(theta)
    return select(problem.value(*given) <= problem.value(*null), given, null)


def _run(problem: Problem, solver: Solver, start: Params | None, max_iter: Array | int) -> State:
    """Run a solver that checks itself."""
    state = solver.init_at(problem, *_better_start(problem, start))
    state = iterate(functools.partial(solver.step, problem), state, max_iter)

    # NaN or infinity in X derails the first step, so good data needs no pass to look for it.
    def blame(status: Array) -> Array:
        return status_of((~problem.has_finite_design(), Status.INVALID_INPUT), otherwise=status)

    return state.replace(status=when(state.status != Status.CONVERGED, blame, state.status))


def _ends_at_infinity(scout: State) -> Array:
    poisson = scout.dispersion is not None and ~dispersion.is_finite(scout.dispersion)
    return (scout.status == Status.SEPARATED) | ((scout.status == Status.CONVERGED) & poisson)


def _adopt(condition: Array, other: State, state: State) -> State:
    """Where `condition` holds, the position and status of another solver's state."""
    condition &= state.status != Status.INVALID_INPUT
    return select(condition, other.replace(memory=state.memory, kkt=state.kkt), state)


def _supervise(
    problem: Problem, solver: Solver, start: Params | None, max_iter: Array | int
) -> State:
    """Run a solver whose own steps say little about the distance to the optimum.

    Its `residual` is a lower bound. Once that is under the tolerance, a Newton step is computed,
    though not taken, to measure the true distance.
    """
    # EM approaches infinity only logarithmically, in theta or in r, so that is looked for first.
    may_run_off = problem.may_separate | problem.likelihood.estimates_dispersion
    scout = _run(problem, _DEFAULT, None, jnp.where(may_run_off, _DEFAULT.default_max_iter, 0))
    state = _adopt(_ends_at_infinity(scout), scout, solver.init(problem, start))

    def measure(state: State) -> State:
        residual, converged = _DEFAULT.measure(problem.at(state.dispersion), state)
        return state.replace(residual=residual, status=status_of((converged, Status.CONVERGED)))

    def step(state: State) -> State:
        state = solver.step(problem, state)
        due = (state.residual <= problem.tolerance) | (state.n_iter >= max_iter)
        return when(due & (state.status == RUNNING), measure, state)

    return iterate(step, state, max_iter)


def _solve_firth(
    problem: Problem, solver: Solver, start: Params | None, max_iter: Array | int
) -> State:
    """Step until the majorisation's own Newton decrement is small.

    It is stiffer than the objective, and so understates the distance: hence the margin.
    """
    close = problem.replace(tol=problem.tolerance / _FIRTH_MARGIN)

    def step(state: State) -> State:
        last = state.residual
        state = solver.step(problem, state.replace(residual=jnp.zeros_like(last)))
        residual, converged = _DEFAULT.measure(close.majorised(state.eta), state)
        # Where rounding stops progress short of the margin, the tolerance itself will do.
        converged |= (residual >= last) & (residual <= problem.tolerance)
        status = status_of(
            (converged, Status.CONVERGED), (~jnp.isfinite(residual), Status.NUMERICAL_FAILURE)
        )
        return state.replace(residual=residual, status=status)

    theta = _better_start(problem, start)[0]
    return iterate(step, solver.init_at(problem, theta, problem.predictor(theta)), max_iter)


def unpenalised_fit(problem: Problem, wanted: Array) -> State:
    """The fit of the columns that a sparse penalty leaves free. Only they can separate the data."""
    return _run(
        problem.unpenalised_part(), _DEFAULT, None, jnp.where(wanted, _DEFAULT.default_max_iter, 0)
    )


def _solve_sparse(
    problem: Problem, solver: Solver, start: Params | None, max_iter: Array | int
) -> State:
    is_bridge = problem.penalty.sparse.power is not None  # type: ignore[union-attr]
    null = unpenalised_fit(problem, problem.may_separate | is_bridge)
    theta = problem.null_theta() if start is None else problem.to_theta(start)
    if solver.self_checking:
        theta = _better_start(problem, start)[0]
    state = solver.init_at(problem, theta, problem.predictor(theta))
    state = _adopt(null.status == Status.SEPARATED, null, state)
    return from_warm_start(problem, solver, state, null.theta, max_iter, start is not None)[0]


def from_warm_start(
    problem: Problem,
    solver: Solver,
    state: State,
    null: Array,
    max_iter: Array | int,
    keep_start: bool = False,
) -> tuple[State, State]:
    """The end of a run under a sparse penalty, and the end of its convex stage.

    A bridge penalty is descended from the lasso's fit, or with `keep_start` from `state` if that
    is lower. The fit of the unpenalised columns, `null`, is always one of its local optima.
    """
    if not solver.self_checking and state.dispersion is not None:
        scout = state.replace(memory=_DEFAULT.remember(problem, state))
        scout = from_warm_start(problem, _DEFAULT, scout, null, _DEFAULT.default_max_iter)[0]
        state = _adopt(_ends_at_infinity(scout), scout, state)
    power = problem.penalty.sparse.power  # type: ignore[union-attr]
    if power is None:
        state = descend(problem, solver, state, max_iter)
        return state, state

    def restarted(problem: Problem, state: State, theta: Array) -> State:
        reopened = (state.status == Status.CONVERGED) | (state.status == RUNNING)
        status = status_of((reopened, RUNNING), otherwise=state.status)
        moved = state.replace(theta=theta, eta=problem.predictor(theta), status=status, kkt=None)
        return settle(problem, moved)

    def stage(current: State, plan: tuple[Array, Array, Array]) -> tuple[State, State]:
        power, rival, has_rival = plan
        staged = problem.replace(penalty=problem.penalty.with_power(power))
        at = staged.at(current.dispersion)
        other = staged.objective(state.coordinates.to_params(rival))
        better = has_rival & (other < at.value(current.theta, current.eta))
        current = restarted(staged, current, jnp.where(better, rival, current.theta))
        current = descend(staged, solver, current, current.n_iter + max_iter)
        return current, current

    # One compiled stage runs thrice: the lasso, the bridge, and the null model if it is lower.
    powers = jnp.stack([jnp.ones_like(power), power, power])
    rivals = jnp.stack([null, state.theta, null])
    end, stages = lax.scan(stage, state, (powers, rivals, jnp.array([False, keep_start, True])))
    return end, jax.tree.map(lambda leaf: leaf[0], stages)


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
