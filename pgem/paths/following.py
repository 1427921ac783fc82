"""Following a path from its largest strength down, each fit starting from the last."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem.inference.conclusion import Outcome, conclude
from pgem.inputs import Inputs
from pgem.numerics import eps, per_row, ratio, select, when
from pgem.numerics.compilation import kernel
from pgem.numerics.differentiation import constant
from pgem.numerics.driving import drive
from pgem.objective import Problem, bind
from pgem.paths.grid import Grid
from pgem.penalties import Ridge
from pgem.results import RUNNING, Fit, Status, has_converged, status_of
from pgem.solvers import Run, Search, State, proximal, solve
from pgem.solvers.runs import work_in_a_step
from pgem.solvers.working_set import WorkingSets, null_fit

S = TypeVar("S")
T = TypeVar("T")

_PATH_TOL = 1e-3
# Rows times strengths for which predictors are held at once.
_HELD_PREDICTORS = 2**22
# A gap in the strengths that is wider than this many of the last is not extrapolated in full.
_FASTEST_PACE = 1.5

Position = tuple[Array, Array]  # theta and eta


class Plan(NamedTuple):
    problem: Problem  # at a strength of 1
    run: Run
    lams: Array  # in the user's order
    hopeless: Array  # a status that holds at every strength, or RUNNING


class Progress(NamedTuple):
    done: Array  # the number of strengths
    last: State
    before: Position  # at the strength before the last
    outcomes: Outcome  # in the user's order


@kernel()
def begin(inputs: Inputs, grid: Grid, search: Search) -> tuple[Plan, Progress]:
    problem = bind(inputs, matrix_free=search.solver.matrix_free)
    problem = problem.replace(default_kkt_tol=_PATH_TOL)
    fixed, run = constant((problem, search.run_on(problem)))
    theta, null, hopeless = fixed.null_theta(), None, status_of()
    if isinstance(run, WorkingSets):
        # The intercept alone is no reason to form a matrix.
        free_columns = getattr(inputs.penalty, "factors", None) is not None
        null = null_fit(fixed.replace(direct=fixed.direct and free_columns))
        theta, run = null.theta, run.knowing(null.theta, None)
    state = run.solver.init_at(fixed, theta, fixed.predictor(theta))
    if null is not None:
        separated = null.status == Status.SEPARATED
        separated |= fixed.likelihood.one_sided(fixed.has_intercept)
        hopeless = status_of(
            (state.status == Status.INVALID_INPUT, Status.INVALID_INPUT),
            (separated, Status.SEPARATED),
        )
    outcomes = jax.tree.map(lambda a: jnp.zeros((grid.count, *a.shape), a.dtype), Outcome.of(state))
    progress = Progress(jnp.int32(0), state, (state.theta, state.eta), outcomes)
    return Plan(problem, run, grid.strengths(problem, null), hopeless), progress


def follow(inputs: Inputs, plan: Plan, progress: Progress, grid: Grid) -> Fit:
    """The whole path. It only joins up kernels."""
    work = 4 * work_in_a_step(plan.problem)
    progress = drive(_unfinished, _next_strength, constant(plan), progress, work)
    path = _conclude(inputs, plan, progress.outcomes)
    return _with_unpenalised(path, inputs, plan.run) if grid.may_hold_zero else path


def _positive(lams: Array) -> Array:
    """A stand-in for strengths that are invalid or are fitted apart."""
    return jnp.where(jnp.isfinite(lams) & (lams > 0), lams, 1)


def _unfinished(plan: Plan, progress: Progress) -> Array:
    return progress.done < len(plan.lams)


def _next_strength(plan: Plan, progress: Progress) -> Progress:
    lams, last = _positive(plan.lams), progress.last
    recent = jnp.argsort(-lams)[jnp.maximum(progress.done - jnp.arange(3, dtype=jnp.int32), 0)]
    problem = plan.problem.scaled(lams[recent[0]])
    if isinstance(plan.run, WorkingSets):
        gaps = jnp.diff(jnp.log(lams[recent]))
        state, kept = _sparse(plan, problem.at(last.dispersion), progress, ratio(gaps[0], gaps[1]))
    else:
        run, state = plan.run.begin(problem, last.params)
        state = run.finish(problem, run.descend(problem, state))
        kept = select(has_converged(state.status), state, last)
    outcomes = jax.tree.map(
        lambda all_, own: all_.at[recent[0]].set(own), progress.outcomes, Outcome.of(state)
    )
    return Progress(progress.done + 1, kept, (last.theta, last.eta), outcomes)


def _sparse(plan: Plan, problem: Problem, progress: Progress, pace: Array) -> tuple[State, State]:
    """The end at one strength, and the state from which the next starts."""
    run, last = plan.run, progress.last
    assert isinstance(run, WorkingSets)
    state = run.resume(problem, last, *_extrapolated(problem, last, progress.before, pace))
    state = state.replace(status=jnp.where(plan.hopeless == RUNNING, state.status, plan.hopeless))
    if run.solver.self_checking:
        state = state.replace(memory=proximal.resumed(last.memory))
    state, convex = run.stages(problem, run.scouted(problem, state))
    # A strength that diverged is no start for the next.
    diverged = convex.status == Status.NUMERICAL_FAILURE
    theta, eta = select(diverged, (last.theta, last.eta), (convex.theta, convex.eta))
    return run.finish(problem, state), convex.replace(theta=theta, eta=eta)


def _extrapolated(problem: Problem, last: State, before: Position, pace: Array) -> Position:
    """Carry on as the last step along the path did, but let no coefficient cross zero."""
    ahead, eta = (
        now + jnp.minimum(pace, _FASTEST_PACE) * (now - then)
        for now, then in zip((last.theta, last.eta), before, strict=True)
    )
    kept = (ahead * last.theta > 0) | per_row(problem.penalty.unpenalised, ahead)
    theta = jnp.where(kept, ahead, 0)
    # Extrapolating eta too saves a pass over X, but compounds its rounding beyond float32's means.
    linear = jnp.all(theta == ahead) & (last.status == Status.CONVERGED) & (eps(eta) < 1e-10)
    return theta, when(~linear, lambda _: problem.predictor(theta), eta)


def map_strengths(function: Callable[[S], T], items: S, predictor_size: int) -> T:
    """`vmap` over as many strengths at a time as leave their predictors small."""
    count, most = len(jax.tree.leaves(items)[0]), max(_HELD_PREDICTORS // predictor_size, 1)
    batch = max(size for size in range(1, min(count, most) + 1) if count % size == 0)
    return lax.map(function, items, batch_size=batch)


@kernel(rounds=100)
def _conclude(inputs: Inputs, plan: Plan, outcomes: Outcome) -> Fit:
    problem = plan.problem

    def concluded(pair: tuple[Array, Outcome]) -> Fit:
        lam, outcome = pair
        invalid = ~(jnp.isfinite(lam) & (lam >= 0))
        status = status_of((invalid, Status.INVALID_INPUT), otherwise=outcome.status)
        eta = constant(problem).predictor(outcome.theta)
        return conclude(
            inputs, problem.scaled(_positive(lam)), outcome._replace(status=status), eta
        )

    size = len(problem.weights) * problem.free[0].size
    return map_strengths(concluded, (plan.lams, outcomes), size).replace(lams=plan.lams)


@kernel()
def _with_unpenalised(path: Fit, inputs: Inputs, run: Run) -> Fit:
    """A strength of 0 is another problem, in which any column may be aliased or separate."""
    zero = jnp.equal(jnp.asarray(path.lams), 0)
    ridge = Ridge(jnp.where(zero.any(), 0, 1).astype(inputs.y.dtype))
    problem = bind(inputs.replace(penalty=ridge, tol=None))
    state = solve(constant(problem), Search.of(None, jnp.where(zero.any(), run.max_iter, 0)))
    fit = conclude(inputs, problem, Outcome.of(state), state.eta)
    merged = jax.vmap(lambda is_zero, own: select(is_zero, fit, own))(zero, path.replace(lams=None))
    return merged.replace(lams=path.lams)
