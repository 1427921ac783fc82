"""Following a path from its largest strength down, each fit starting from the last."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem.inference.conclusion import conclude
from pgem.inputs import Inputs
from pgem.numerics import non_negative, select, when
from pgem.numerics.arrays import rearranged
from pgem.numerics.compilation import kernel
from pgem.numerics.control import is_untransformed
from pgem.numerics.differentiation import constant, with_derivatives_of
from pgem.numerics.driving import drive
from pgem.objective import Problem
from pgem.objective.binding import bind_full_rank
from pgem.paths.grid import Grid
from pgem.results import Fit, Status, status_of
from pgem.solvers import Outcome, Search
from pgem.solvers.warm_start import WarmStart

S = TypeVar("S")
T = TypeVar("T")

_PATH_TOL = 1e-3
# Rows times strengths for which predictors are held at once.
_HELD_PREDICTORS = 2**22


class _Pilot(NamedTuple):
    """What a sparse penalty's own grid is chosen from."""

    theta: Array
    status: Array
    aliased: Array


class _Progress(NamedTuple):
    done: Array  # the number of strengths, or -1 if they wait for the pilot fit
    lams: Array  # in the user's order, as `outcomes` and `aliased` are
    start: WarmStart
    pilot: _Pilot
    outcomes: Outcome
    aliased: Array


def follow(inputs: Inputs, grid: Grid, search: Search, lams: Array) -> tuple[Problem, Fit]:
    """The problem at a strength of 1, and its path. This only joins up kernels.

    Unless the user gave the grid, `lams` that are NaN are chosen here.
    """
    problem, progress = _begin(inputs, grid, search, lams)
    work = 4 * problem.costs.step(problem.method)
    constants = constant((problem, grid, search))
    pilots = rearranged(operator.neg, progress.done)
    progress = drive(_unfinished, _next_strength, constants, progress, work, uncounted=pilots)
    return problem, _conclude(inputs, problem, grid, lams, progress._replace(start=cast(Any, None)))


def _waits_for_pilot(problem: Problem, grid: Grid) -> bool:
    return grid.lams is None and problem.penalty.selects


@kernel()
def _begin(inputs: Inputs, grid: Grid, search: Search, lams: Array) -> tuple[Problem, _Progress]:
    inputs = inputs.replace(all_penalised=inputs.all_penalised and not grid.may_hold_zero)
    problem = bind_full_rank(inputs, matrix_free=search.solver.matrix_free)
    problem = problem.replace(default_kkt_tol=_PATH_TOL)
    fixed, grid, search, lams = constant((problem, grid, search, lams))
    start = WarmStart.none(fixed, search)
    pilot = _Pilot(start.run.null, start.run.pilot, start.aliased)
    done = jnp.int32(0)
    if _waits_for_pilot(problem, grid):
        done = -jnp.isnan(lams[0]).astype(jnp.int32)
    elif grid.lams is None:
        lams = _filled(fixed, grid, lams, pilot)
    each = Outcome.of(start.run.state), start.aliased
    blanks = jax.tree.map(lambda leaf: jnp.zeros((grid.count, *leaf.shape), leaf.dtype), each)
    return problem, _Progress(done, lams, start, pilot, *blanks)


def _filled(problem: Problem, grid: Grid, lams: Array, pilot: _Pilot) -> Array:
    chosen = grid.chosen(problem.without(pilot.aliased), pilot.theta, pilot.status)
    return jnp.where(jnp.isnan(lams), chosen, lams)


def _unfinished(constants: object, progress: _Progress) -> Array:
    return progress.done < len(progress.lams)


def _next_strength(constants: tuple[Problem, Grid, Search], last: _Progress) -> _Progress:
    unit, grid, search = constants
    piloting = _waits_for_pilot(unit, grid) and last.done < 0
    place = jnp.maximum(last.done, 0)
    if grid.lams is not None:  # a chosen grid is in order already
        place = jnp.argsort(-non_negative(last.lams))[place]
    lam = select(piloting, jnp.ones_like(last.lams[0]), non_negative(last.lams[place]))
    search = search.replace(max_iter=select(piloting, jnp.int32(0), search.max_iter))
    job = unit.scaled(lam), search, lam
    state, start = last.start.toward(*job).solve(*job)
    outcomes, aliased = jax.tree.map(
        lambda all_, own: all_.at[place].set(own),
        (last.outcomes, last.aliased),
        (Outcome.of(state), start.aliased),
    )

    def with_grid(progress: _Progress) -> _Progress:
        pilot = _Pilot(start.run.null, start.run.pilot, start.aliased)
        lams = _filled(unit, grid, last.lams, pilot)
        first = start._replace(log_strengths=jnp.full(2, jnp.log(lams[0])))
        return progress._replace(lams=lams, start=first, pilot=pilot)

    progress = _Progress(last.done + 1, last.lams, start, last.pilot, outcomes, aliased)
    return when(piloting, with_grid, progress)


def map_strengths(function: Callable[[S], T], items: S, predictor_size: int) -> T:
    """`vmap` over as many strengths at a time as leave their predictors small."""
    count = len(jax.tree.leaves(items)[0])
    most = max(_HELD_PREDICTORS // predictor_size, 1)
    batch = max(size for size in range(1, min(count, most) + 1) if count % size == 0)
    return lax.map(function, items, batch_size=batch)


@kernel(rounds=100)
def _conclude(
    inputs: Inputs, problem: Problem, grid: Grid, given: Array, progress: _Progress
) -> Fit:
    lams = progress.lams
    if not is_untransformed():
        twin = given if grid.lams is not None else _filled(problem, grid, given, progress.pilot)
        lams = with_derivatives_of(lams, twin)

    def concluded(own: tuple[Array, Outcome, Array]) -> Fit:
        lam, outcome, aliased = own
        invalid = ~(jnp.isfinite(lam) & (lam >= 0))
        status = status_of((invalid, Status.INVALID_INPUT), otherwise=outcome.status)
        eta = constant(problem).predictor(outcome.theta)
        at_lam = problem.scaled(non_negative(lam)).without(aliased)
        return conclude(inputs, at_lam, outcome._replace(status=status), eta)

    size = len(problem.weights) * problem.free[0].size
    path = map_strengths(concluded, (lams, progress.outcomes, progress.aliased), size)
    return path.replace(lams=lams)
