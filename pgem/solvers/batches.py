"""What `vmap` does to a run of the default solver.

On a CPU, members that differ only in their penalty are solved in turn, strongest first, as a path
is. Others are solved side by side, a few hundred at a time, so that a slow one holds up only its
neighbours. An accelerator solves side by side as many as fit its memory, by `grid` if they can
share a matrix. Derivatives never come here, because they are taken at the answer.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem.numerics import either, highest, loop, select
from pgem.numerics.deferring import Level, deferred
from pgem.numerics.platforms import is_cpu
from pgem.numerics.settings import varying
from pgem.objective import Problem
from pgem.objective.rank import without_aliased
from pgem.solvers import grid, tuning
from pgem.solvers.base import State
from pgem.solvers.driver import Outcome, Search, begin, ends_on_factor, finish, solve
from pgem.solvers.footprint import Footprint
from pgem.solvers.pilot import Pilot
from pgem.solvers.warm_start import WarmStart

T = TypeVar("T")

# The fields of a problem that follow from its penalty.
_OF_THE_PENALTY = "penalty", "coordinates", "free", "valid"


class Solved(NamedTuple):
    outcome: Outcome
    eta: Array
    aliased: Array


class _Job(NamedTuple):
    problem: Problem  # whose rank has not been checked
    search: Search
    strength: Array


class _Method(NamedTuple):
    """How to solve a job, whose leaves may have the axes of inner `vmap`s."""

    alone: Callable[[_Job], Solved]
    blank: Callable[[_Job], WarmStart]
    after: Callable[[WarmStart, _Job], tuple[WarmStart, Solved]]


def solve_with_vmap_rule(problem: Problem, search: Search) -> Solved:
    penalty = problem.penalty
    strength = highest(penalty.diagonal) if penalty.sparse is None else penalty.sparse.lam
    job = _Job(problem, search, strength)
    return deferred(_solve, job, like=jax.eval_shape(_unsolved, job))


def _unsolved(job: _Job) -> Solved:
    state = begin(job.problem, job.search).state
    return Solved(Outcome.of(state, job.problem), state.eta, job.problem.aliased)


def _solve(job: _Job, levels: Sequence[Level]) -> Solved:
    if not is_cpu():
        return _on_an_accelerator(job, levels)
    method = _Method(_alone, lambda job: WarmStart.none(job.problem, job.search), _after)
    for level in levels:
        if _differ_only_in_penalty(level.marks(job)):
            method = _in_turn(method, level)
        else:
            most = level.size if level.size <= 2 * tuning.MOST_ON_A_CPU else tuning.MOST_ON_A_CPU
            alone = level.in_blocks(method.alone, most)
            method = _Method(alone, level.vmap(method.blank), level.vmap(method.after))
    return method.alone(job)


def _on_an_accelerator(job: _Job, levels: Sequence[Level]) -> Solved:
    # Or else XLA would work through a grid of constants while it compiles, and slowly.
    own = {name: getattr(job.problem, name) for name in _OF_THE_PENALTY}
    one = job = job._replace(problem=job.problem.replace(**lax.optimization_barrier(own)))
    for level in reversed(levels):
        one = jax.eval_shape(lambda job, level=level: level.members(job, 0), one)
    sharing = [_shares_matrix(one, level) for level in levels]
    if not any(sharing):
        return Footprint.of_newton(one.problem).side_by_side(_alone, levels)(job)
    together = functools.partial(_together, sharing=sharing)
    solve = Footprint.of_grid(one.problem).side_by_side(together, levels, sharing)
    return solve(_pilots(one, levels)(job), job)


def _shares_matrix(one: _Job, level: Level) -> bool:
    problem, mapped = one.problem, level.marks(one).problem
    if not grid.suits(problem) or any(jax.tree.leaves(mapped.design)):
        return False
    return not mapped.weights or problem.costs.rows >= tuning.ROWS_TO_SPARE * problem.costs.columns


def _together(pilot: Pilot, job: _Job, sharing: Sequence[bool]) -> Solved:
    given = job.problem.without(pilot.aliased)
    state = State.at(given, pilot.theta, given.predictor(pilot.theta))  # which shows NaN in X
    problem = _on_tiles(given).replace(all_penalised=True)
    state = state.replace(status=jnp.where(state.has_failed, state.status, pilot.verdict))
    state = grid.descend(problem, state, job.search.max_iter, sharing)
    outcome = Outcome.of(finish(problem, job.search, state))
    if ends_on_factor(given):  # XLA drops it unless a derivative or a covariance uses it
        hessian = given.hessian(given.likelihood.curvature(state.eta))
        outcome = outcome._replace(factor=hessian.factor())
    return Solved(outcome, state.eta, given.aliased)


def _pilots(one: _Job, levels: Sequence[Level]) -> Callable[[_Job], Pilot]:
    if not levels:
        return lambda job: Pilot.of(_on_tiles(job.problem))
    fit, level = _pilots(one, levels[:-1]), levels[-1]
    none = _each(Pilot.none, levels)
    unpenalised = _each(lambda own: own.penalty.unpenalised[1:], levels)

    def side_by_side(job: _Job) -> Pilot:
        each = Footprint.of_pilot(one.problem).side_by_side(fit, [level])
        return either(unpenalised(job).any(), lambda: each(job), lambda: none(job))

    def once_for_each_set(job: _Job) -> Pilot:
        sets = unpenalised(job).reshape(level.size, -1)

        def next_set(last: tuple[Array, Pilot]) -> tuple[Array, Pilot]:
            waiting, pilots = last
            first = jnp.argmax(waiting)
            alike = jnp.all(sets == sets[first], axis=1)
            found = fit(level.members(job, first))
            return waiting & ~alike, jax.vmap(select, (0, None, 0))(alike, found, pilots)

        return loop(lambda last: last[0].any(), next_set, (sets.any(axis=1), none(job)))[1]

    if one.problem.all_penalised:
        return none
    return once_for_each_set if _differ_only_in_penalty(level.marks(one)) else side_by_side


def _on_tiles(problem: Problem) -> Problem:
    return problem.replace(design=problem.design.for_many_members())


def _each(function: Callable[[Problem], T], levels: Sequence[Level]) -> Callable[[_Job], T]:
    return functools.reduce(
        lambda f, level: level.vmap(f), levels, lambda job: function(job.problem)
    )


def _differ_only_in_penalty(mapped: _Job) -> bool:
    rest = mapped.problem.replace(**dict.fromkeys(_OF_THE_PENALTY)), mapped.search
    return any(jax.tree.leaves(mapped.problem.penalty)) and not any(jax.tree.leaves(rest))


def _alone(job: _Job) -> Solved:
    problem = without_aliased(job.problem)
    state = solve(problem, job.search)
    return Solved(Outcome.of(state, problem), state.eta, problem.aliased)


def _after(last: WarmStart, job: _Job) -> tuple[WarmStart, Solved]:
    state, following = last.toward(*job).solve(*job)
    return following, Solved(Outcome.of(state, job.problem), state.eta, following.aliased)


def _in_turn(method: _Method, level: Level) -> _Method:
    def blank(job: _Job) -> WarmStart:
        return method.blank(level.members(job, 0))

    def after(carry: WarmStart, job: _Job) -> tuple[WarmStart, Solved]:
        order = jnp.arange(level.size)
        if level.marks(job).strength:
            order = jnp.argsort(-job.strength.reshape(level.size, -1).max(axis=1))
        carry, solved = lax.scan(
            lambda carry, i: varying(method.after(carry, level.members(job, i))),
            varying(carry),
            order,
        )
        return carry, jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], solved)

    return _Method(lambda job: after(blank(job), job)[1], blank, after)
