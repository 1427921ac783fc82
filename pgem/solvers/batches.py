"""What `vmap` does to a run of the default solver.

Members that differ only in their penalty are solved in turn, strongest first, as a path is. Others
are solved side by side, on a CPU a few hundred at a time, so that a slow one holds up only its
neighbours. Derivatives never come here, because they are taken at the answer.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem.numerics import highest
from pgem.numerics.arrays import in_own_precision
from pgem.numerics.platforms import by_platform
from pgem.objective import Problem
from pgem.objective.rank import without_aliased
from pgem.solvers.driver import Outcome, Search, solve
from pgem.solvers.warm_start import WarmStart

_SIDE_BY_SIDE = 256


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
    # Jitted so that it is traced once, and anew for each call so that no setting outlives it.
    alone = jax.jit(lambda job: _alone(job))
    method = _Method(alone, lambda job: WarmStart.none(job.problem, job.search), _after)
    return _batchable(method)(_Job(problem, search, strength))


def _alone(job: _Job) -> Solved:
    problem = without_aliased(job.problem)
    state = solve(problem, job.search)
    return Solved(Outcome.of(state, problem), state.eta, problem.aliased)


def _after(last: WarmStart, job: _Job) -> tuple[WarmStart, Solved]:
    state, following = last.toward(*job).solve(*job)
    return following, Solved(Outcome.of(state, job.problem), state.eta, following.aliased)


def _batchable(method: _Method) -> Callable[[_Job], Solved]:
    function = jax.custom_batching.custom_vmap(method.alone)

    @function.def_vmap
    def _(size: int, in_batched: list[_Job], job: _Job) -> tuple[Solved, Any]:
        batched = in_batched[0]
        of_penalty = dict.fromkeys(("penalty", "coordinates", "free", "valid"))
        rest = batched.problem.replace(**of_penalty), batched.search
        shares = not any(jax.tree.leaves(rest)) and any(jax.tree.leaves(batched.problem.penalty))
        mapped = (_in_turn if shares else _side_by_side)(method, size, batched)
        with in_own_precision(jax.tree.leaves(job)):  # JAX may trace this long after the fit
            solved = _batchable(mapped)(job)
        return solved, jax.tree.map(lambda _: True, solved)

    return function


def _members(job: _Job, batched: _Job, index: Array | int) -> _Job:
    return jax.tree.map(lambda leaf, mapped: leaf[index] if mapped else leaf, job, batched)


def _in_turn(method: _Method, size: int, batched: _Job) -> _Method:
    def blank(job: _Job) -> WarmStart:
        return method.blank(_members(job, batched, 0))

    def after(carry: WarmStart, job: _Job) -> tuple[WarmStart, Solved]:
        order = jnp.arange(size)
        if batched.strength:
            order = jnp.argsort(-job.strength.reshape(size, -1).max(axis=1))
        carry, solved = lax.scan(
            lambda carry, i: method.after(carry, _members(job, batched, i)), carry, order
        )
        return carry, jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], solved)

    return _Method(lambda job: after(blank(job), job)[1], blank, after)


def _side_by_side(method: _Method, size: int, batched: _Job) -> _Method:
    leaves, structure = jax.tree.flatten(batched)
    axes = [0 if mapped else None for mapped in leaves]

    def mapped(function: Callable[..., Any], size: int = size) -> Callable[..., Any]:
        def of_leaves(leaves: list[Array], *carry: WarmStart) -> Any:
            return function(*carry, jax.tree.unflatten(structure, leaves))

        def apply(*args: Any) -> Any:
            in_axes = (axes, *[0] * (len(args) - 1))
            return jax.vmap(of_leaves, in_axes, axis_size=size)(
                jax.tree.leaves(args[-1]), *args[:-1]
            )

        return apply

    def in_chunks(job: _Job) -> Solved:
        chunks = -(-size // _SIDE_BY_SIDE)
        each = -(-size // chunks)
        places = jnp.minimum(jnp.arange(chunks * each), size - 1).reshape(chunks, each)
        solved = lax.map(lambda i: mapped(method.alone, each)(_members(job, batched, i)), places)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:size], solved)

    def alone(job: _Job) -> Solved:
        if size <= 2 * _SIDE_BY_SIDE:
            return mapped(method.alone)(job)
        return by_platform(lambda: in_chunks(job), lambda: mapped(method.alone)(job))

    return _Method(alone, mapped(method.blank), mapped(method.after))
