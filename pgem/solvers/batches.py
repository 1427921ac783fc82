"""What `vmap` does to a run of the default solver.

On a CPU, members that differ only in their penalty are solved in turn, strongest first, as a path
is. Others are solved side by side, a few hundred at a time, so that a slow one holds up only its
neighbours. An accelerator solves side by side as many as fit its budget. Derivatives never come
here, because they are taken at the answer.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem.numerics import highest
from pgem.numerics.deferring import Level, deferred
from pgem.numerics.platforms import BUDGET_BYTES, PARTS_OF_X, is_cpu
from pgem.numerics.settings import varying
from pgem.objective import Problem
from pgem.objective.rank import without_aliased
from pgem.solvers import working_set
from pgem.solvers.driver import Outcome, Search, begin, solve
from pgem.solvers.warm_start import WarmStart

_MOST_ON_A_CPU = 256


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
    method = _Method(_alone, lambda job: WarmStart.none(job.problem, job.search), _after)
    room = _room(job, levels)
    for level in levels:
        if is_cpu() and _differ_only_in_penalty(level.marks(job)):
            method = _in_turn(method, level)
        elif is_cpu():
            most = level.size if level.size <= 2 * _MOST_ON_A_CPU else _MOST_ON_A_CPU
            method = _side_by_side(method, level, most)
        else:
            method = _side_by_side(method, level, room)
            room = max(room // level.size, 1)
    return method.alone(job)


def _room(job: _Job, levels: Sequence[Level]) -> int:
    """How many members fit an accelerator's budget."""
    for level in reversed(levels):
        job = jax.eval_shape(lambda job, level=level: level.members(job, 0), job)
    return max(BUDGET_BYTES // bytes_held(job.problem), 1)


def bytes_held(problem: Problem) -> int:
    """By each of the fits that an accelerator solves side by side on one X: a little too many."""
    costs = problem.costs
    method = problem.method
    sides = [
        costs.size * method.has_matrix,
        costs.columns * (method.checks_rank and not problem.all_penalised),
        costs.columns * (method.preconditioner == "shared"),
        costs.rows * costs.favours_row_space,
        *(size * costs.classes for size in working_set.sizes(problem)),
    ]
    of_x = costs.nonzeros or costs.rows * costs.columns // PARTS_OF_X
    vectors = (3 * of_x + 12 * costs.rows + 64 * costs.columns) * costs.classes
    return (vectors + 7 * max(sides) ** 2) * problem.weights.dtype.itemsize


def _differ_only_in_penalty(mapped: _Job) -> bool:
    of_penalty = dict.fromkeys(("penalty", "coordinates", "free", "valid"))
    rest = mapped.problem.replace(**of_penalty), mapped.search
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


def _side_by_side(method: _Method, level: Level, most: int) -> _Method:
    def in_blocks(job: _Job) -> Solved:
        blocks = -(-level.size // most)
        block = level._replace(size=-(-level.size // blocks))
        places = jnp.minimum(jnp.arange(blocks * block.size), level.size - 1).reshape(blocks, -1)
        solved = lax.map(lambda i: block.vmap(method.alone)(level.members(job, i)), places)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: level.size], solved)

    mapped = _Method(level.vmap(method.alone), level.vmap(method.blank), level.vmap(method.after))
    return mapped if level.size <= most else mapped._replace(alone=in_blocks)
