"""Following a path from its largest strength down, each fit starting from the last."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem.inference.conclusion import conclude
from pgem.inputs import Inputs
from pgem.numerics import select
from pgem.numerics.compilation import kernel
from pgem.numerics.differentiation import constant
from pgem.numerics.driving import drive
from pgem.objective import Problem, bind
from pgem.paths.grid import Grid
from pgem.penalties import Ridge
from pgem.results import RUNNING, Fit, Status, status_of
from pgem.solvers import Outcome, Run, Search, solve
from pgem.solvers.neighbours import Trail
from pgem.solvers.runs import work_in_a_step
from pgem.solvers.working_set import WorkingSets, null_fit

S = TypeVar("S")
T = TypeVar("T")

_PATH_TOL = 1e-3
# Rows times strengths for which predictors are held at once.
_HELD_PREDICTORS = 2**22


class Plan(NamedTuple):
    problem: Problem  # at a strength of 1
    run: Run
    lams: Array  # in the user's order
    hopeless: Array  # a status that holds at every strength, or RUNNING


class Progress(NamedTuple):
    done: Array  # the number of strengths
    trail: Trail
    outcomes: Outcome  # in the user's order


@kernel()
def begin(inputs: Inputs, grid: Grid, search: Search) -> tuple[Plan, Progress]:
    problem = bind(inputs, matrix_free=search.solver.matrix_free)
    problem = problem.replace(default_kkt_tol=_PATH_TOL)
    fixed, run = constant((problem, search.run_on(problem)))
    theta, null, hopeless = fixed.null_theta(), None, status_of()
    run = run.prepared(fixed)
    if isinstance(run, WorkingSets):
        # The intercept alone is no reason to form a matrix.
        null = null_fit(fixed if fixed.spares_columns else fixed.without_matrix())
        theta = fixed.penalty.feasible(null.theta)
        run = run.knowing(theta, None)
    state = run.solver.init_at(fixed, theta, fixed.predictor(theta))
    if null is not None:
        separated = null.status == Status.SEPARATED
        separated |= fixed.likelihood.one_sided(fixed.has_intercept)
        hopeless = status_of(
            (state.status == Status.INVALID_INPUT, Status.INVALID_INPUT),
            (separated, Status.SEPARATED),
        )
    outcomes = jax.tree.map(lambda a: jnp.zeros((grid.count, *a.shape), a.dtype), Outcome.of(state))
    lams = grid.strengths(problem, null)
    trail = Trail.at(fixed, state, constant(jnp.max(_positive(lams))))
    return Plan(problem, run, lams, hopeless), Progress(jnp.int32(0), trail, outcomes)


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
    place = jnp.argsort(-_positive(plan.lams))[progress.done]
    lam = _positive(plan.lams[place])
    problem = plan.problem.scaled(lam)
    state = progress.trail.start(plan.run, problem, lam)
    state = state.replace(status=jnp.where(plan.hopeless == RUNNING, state.status, plan.hopeless))
    state, trail = progress.trail.finish(plan.run, problem, state, lam)
    outcomes = jax.tree.map(
        lambda all_, own: all_.at[place].set(own), progress.outcomes, Outcome.of(state)
    )
    return Progress(progress.done + 1, trail, outcomes)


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
