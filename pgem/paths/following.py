"""Solving a path: on a CPU from its largest strength down, each fit starting from the last.

An accelerator solves all the strengths side by side instead, as `vmap` over them would.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.inference.conclusion import conclude
from pgem.inputs import Inputs
from pgem.numerics import non_negative, select, when
from pgem.numerics.compilation import executable
from pgem.numerics.deferring import Level, deferred
from pgem.numerics.differentiation import constant, with_derivatives_of
from pgem.numerics.driving import drive, driven_or_traced, tick
from pgem.numerics.platforms import by_platform, is_cpu, memory_budget
from pgem.objective import Problem
from pgem.objective.binding import bind_before_rank_check
from pgem.paths import tuning
from pgem.paths.grid import Grid
from pgem.results import Fit, Status, status_of
from pgem.solvers import Outcome, Search
from pgem.solvers.batches import solve_with_vmap_rule
from pgem.solvers.pilot import Pilot
from pgem.solvers.warm_start import WarmStart

S = TypeVar("S")
T = TypeVar("T")


class _Found(NamedTuple):
    lams: Array  # in the user's order, as `outcomes` and `aliased` are
    pilot: Pilot  # from which a sparse penalty's own grid is chosen
    outcomes: Outcome
    aliased: Array


class _Progress(NamedTuple):
    done: Array  # the number of strengths, or -1 if they wait for the pilot fit
    start: WarmStart
    found: _Found


_Constants = tuple[Problem, Grid, Search]  # the problem is at a strength of 1
_Job = tuple[_Constants, _Progress]


def follow(inputs: Inputs, grid: Grid, search: Search, lams: Array) -> tuple[Problem, Fit]:
    """The problem at a strength of 1, and its path. This only joins up executables.

    Unless the user gave the grid, `lams` that are NaN are chosen here.
    """
    problem, progress = _begin(inputs, grid, search, lams)
    job = constant(((problem, grid, search), progress))

    def as_one_program() -> _Found:
        found = _solve_when_lowered(job)
        tick(grid.count)
        return found

    may_be_driven = is_cpu(inputs) or not search.is_default
    found = driven_or_traced(
        partial(_in_turn, job) if may_be_driven else as_one_program, as_one_program
    )
    return problem, _conclude(inputs, problem, grid, lams, found)


@executable(rounds=np.inf)
def _solve_when_lowered(job: _Job) -> _Found:
    """`_solve`, traced once it is known whether the program is for a CPU."""
    return deferred(_solve, job, like=job[1].found)


def _solve(job: _Job, levels: Sequence[Level]) -> _Found:
    solve: Callable[[_Job], _Found] = _in_turn
    (_, _, search), _ = job
    if search.is_default and not is_cpu():
        solve = _side_by_side
    for level in levels:
        solve = level.vmap(solve)
    return solve(job)


def _in_turn(job: _Job) -> _Found:
    constants, progress = job
    work = 4 * constants[0].costs.step(constants[0].method)
    return drive(_unfinished, _next_strength, constants, progress, work, counted=_solved).found


def _side_by_side(job: _Job) -> _Found:
    constants, progress = job
    unit, grid, search = constants
    found = progress.found
    if _waits_for_pilot(unit, grid):
        pilot = _pilot(unit)
        found = found._replace(lams=grid.filled(found.lams, unit, pilot), pilot=pilot)
    each = jax.vmap(lambda lam: solve_with_vmap_rule(unit.scaled(lam), search))
    solved = each(non_negative(found.lams))
    return found._replace(outcomes=solved.outcome._replace(factor=None), aliased=solved.aliased)


def strengths(inputs: Inputs, grid: Grid) -> Array:
    """Those at which `follow` would solve."""
    if grid.lams is not None:
        return grid.lams
    problem = bind_before_rank_check(inputs)
    fixed = constant(problem)
    pilot = _pilot(fixed) if _waits_for_pilot(problem, grid) else Pilot.none(fixed)
    return grid.filled(grid.unchosen(inputs.y.dtype), problem, pilot)


def _pilot(unit: Problem) -> Pilot:
    """Without an offset, the family's first guess at the intercept is exact."""
    return Pilot.none(unit) if unit.all_penalised and unit.offset is None else Pilot.of(unit)


def _waits_for_pilot(problem: Problem, grid: Grid) -> bool:
    return grid.lams is None and problem.penalty.selects


@executable()
def _begin(inputs: Inputs, grid: Grid, search: Search, lams: Array) -> tuple[Problem, _Progress]:
    inputs = inputs.replace(all_penalised=inputs.all_penalised and not grid.may_hold_zero)
    problem = bind_before_rank_check(inputs, matrix_free=search.solver.matrix_free)
    problem = problem.replace(default_kkt_tol=tuning.PATH_TOL)
    fixed, grid, search, lams = constant((problem, grid, search, lams))
    start = WarmStart.none(fixed, search)
    pilot = Pilot(start.run.null, start.run.pilot, start.aliased)
    done = jnp.int32(0)
    if _waits_for_pilot(problem, grid):
        done = -jnp.isnan(lams[0]).astype(jnp.int32)
    elif grid.lams is None:
        lams = grid.filled(lams, fixed, pilot)
    each = Outcome.of(start.run.state), start.aliased
    blanks = jax.tree.map(lambda leaf: jnp.zeros((grid.count, *leaf.shape), leaf.dtype), each)
    return problem, _Progress(done, start, _Found(lams, pilot, *blanks))


def _unfinished(constants: object, progress: _Progress) -> Array:
    return progress.done < len(progress.found.lams)


def _solved(progress: _Progress) -> Array:
    return jnp.maximum(progress.done, 0)


def _next_strength(constants: _Constants, last: _Progress) -> _Progress:
    unit, grid, search = constants
    found = last.found
    piloting = _waits_for_pilot(unit, grid) and last.done < 0
    place = _solved(last)
    if grid.lams is not None:  # a chosen grid is in order already
        place = jnp.argsort(-non_negative(found.lams))[place]
    lam = select(piloting, jnp.ones_like(found.lams[0]), non_negative(found.lams[place]))
    search = search.replace(max_iter=select(piloting, jnp.int32(0), search.max_iter))
    job = unit.scaled(lam), search, lam
    state, start = last.start.toward(*job).solve(*job)
    outcomes, aliased = jax.tree.map(
        lambda all_, own: all_.at[place].set(own),
        (found.outcomes, found.aliased),
        (Outcome.of(state), start.aliased),
    )

    def with_grid(progress: _Progress) -> _Progress:
        pilot = Pilot(start.run.null, start.run.pilot, start.aliased)
        lams = grid.filled(found.lams, unit, pilot)
        first = start._replace(log_strengths=jnp.full(2, jnp.log(lams[0])))
        return _Progress(progress.done, first, progress.found._replace(lams=lams, pilot=pilot))

    progress = _Progress(last.done + 1, start, found._replace(outcomes=outcomes, aliased=aliased))
    return when(piloting, with_grid, progress)


def map_strengths(function: Callable[[S], T], items: S, inputs: Inputs) -> T:
    """`vmap` over as many strengths at a time as leave their products with X small."""
    count = len(jax.tree.leaves(items)[0])
    predictor_size = max(len(inputs.y), inputs.design.nonzeros or 0)
    predictor_size *= math.prod(inputs.family.class_shape)

    def within(numbers: int) -> Callable[[], T]:
        most = max(numbers // predictor_size, 1)
        batch = max(size for size in range(1, min(count, most) + 1) if count % size == 0)
        return lambda: lax.map(function, items, batch_size=batch)

    if count * predictor_size <= tuning.HELD_PREDICTORS:
        return within(tuning.HELD_PREDICTORS)()
    return by_platform(
        within(tuning.HELD_PREDICTORS), within(memory_budget() // tuning.BYTES_FOR_A_PREDICTOR)
    )


@executable(rounds=100)
def _conclude(inputs: Inputs, problem: Problem, grid: Grid, given: Array, found: _Found) -> Fit:
    twin = given if grid.lams is not None else grid.filled(given, problem, found.pilot)
    lams = with_derivatives_of(found.lams, twin)

    def concluded(own: tuple[Array, Outcome, Array]) -> Fit:
        lam, outcome, aliased = own
        invalid = ~(jnp.isfinite(lam) & (lam >= 0))
        status = status_of((invalid, Status.INVALID_INPUT), otherwise=outcome.status)
        eta = constant(problem).predictor(outcome.theta)
        at_lam = problem.scaled(non_negative(lam)).without(aliased).at(outcome.dispersion)
        outcome = outcome._replace(status=status)
        return conclude(inputs, at_lam, outcome, eta)

    path = map_strengths(concluded, (lams, found.outcomes, found.aliased), inputs)
    return path.replace(lams=lams)
