"""What `vmap` does to a run of the default solver.

Members that differ only in their penalty are solved in turn, strongest first, as a path is. Others
are solved side by side, on a CPU a few dozen at a time: they then stay in the cache, and a slow one
holds up only its neighbours. Derivatives never come here, because they are taken at the answer.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem.numerics import either, select, when
from pgem.numerics.arrays import in_own_precision
from pgem.numerics.platforms import by_platform
from pgem.objective import Problem
from pgem.objective.aliasing import Examination
from pgem.results import has_converged
from pgem.solvers.base import Outcome, State
from pgem.solvers.driver import Search
from pgem.solvers.neighbours import Trail
from pgem.solvers.runs import Run

_SIDE_BY_SIDE = 64
# The answer at a strength that is this many times weaker is a worse start than none.
_WEAKER = 4.0


class Solved(NamedTuple):
    outcome: Outcome
    eta: Array
    aliased: Array


class _Job(NamedTuple):
    problem: Problem  # not yet examined for aliasing
    examination: Examination
    search: Search
    strength: Array


class _Carry(NamedTuple):
    run: Run
    trail: Trail
    aliased: Array
    unpenalised: Array
    usable: Array


class _Method(NamedTuple):
    """How to solve a job, whose leaves may have the axes of inner `vmap`s."""

    alone: Callable[[_Job], Solved]
    blank: Callable[[_Job], _Carry]
    after: Callable[[_Carry, _Job], tuple[_Carry, Solved]]


def solve_batchably(problem: Problem, examination: Examination, search: Search) -> Solved:
    penalty = problem.penalty
    strength = jnp.max(penalty.diagonal) if penalty.sparse is None else penalty.sparse.lam
    # Jitted so that each is traced once, and anew for each call so that no setting outlives it.
    alone, cold = jax.jit(lambda job: _alone(job)), jax.jit(lambda job: _cold(job))
    method = _Method(
        alone,
        lambda job: jax.tree.map(jnp.zeros_like, jax.eval_shape(cold, job)[0]),
        lambda carry, job: _after(carry, job, cold),
    )
    return _batchable(method)(_Job(problem, examination, search, strength))


def _cold(job: _Job) -> tuple[_Carry, State]:
    aliased = job.examination.aliased(job.problem)
    problem = job.problem.without(aliased)
    run, state = job.search.run_on(problem).begin(problem, None)
    trail = Trail.at(problem, state, _positive(job.strength))
    return _Carry(run, trail, aliased, problem.penalty.unpenalised, jnp.array(False)), state


def _positive(strength: Array) -> Array:
    return jnp.where(strength > 0, strength, 1)


def _solved(run: Run, problem: Problem, state: State) -> Solved:
    outcome = Outcome.of(state)._replace(preconditioner=run.solver.preconditioner(problem, state))
    return Solved(outcome, state.eta, problem.aliased)


def _alone(job: _Job) -> Solved:
    carry, state = _cold(job)
    run, problem = carry.run, job.problem.without(carry.aliased)
    return _solved(run, problem, run.finish(problem, run.descend(problem, state)))


def _after(
    carry: _Carry, job: _Job, cold: Callable[[_Job], tuple[_Carry, State]]
) -> tuple[_Carry, Solved]:
    strength, penalty = _positive(job.strength), job.problem.penalty
    # Which columns are aliased, or may separate, depends on which are free of the penalty.
    warm = carry.usable & job.problem.valid & jnp.all(penalty.unpenalised == carry.unpenalised)
    warm &= (strength < _WEAKER * jnp.exp(carry.trail.log_strengths[0])) & (job.strength > 0)
    warm &= penalty.precision.ndim == 1

    def resumed(_: State) -> State:
        return carry.trail.start(carry.run, job.problem.without(carry.aliased), strength)

    pair = carry, when(warm, resumed, carry.trail.last)
    carry, state = either(~warm, lambda: select(warm, pair, cold(job)), lambda: pair)
    problem = job.problem.without(carry.aliased)
    state, trail = carry.trail.finish(carry.run, problem, state, strength)
    carry = carry._replace(trail=trail, usable=has_converged(state.status))
    return carry, _solved(carry.run, problem, state)


def _batchable(method: _Method) -> Callable[[_Job], Solved]:
    function = jax.custom_batching.custom_vmap(method.alone)

    @function.def_vmap
    def _(size: int, in_batched: list[_Job], job: _Job) -> tuple[Solved, Any]:
        batched = in_batched[0]
        of_penalty = dict.fromkeys(("penalty", "coordinates", "free", "valid"))
        rest = batched.problem.replace(**of_penalty), batched.examination, batched.search
        shares = not any(jax.tree.leaves(rest)) and any(jax.tree.leaves(batched.problem.penalty))
        mapped = (_in_turn if shares else _side_by_side)(method, size, batched)
        with in_own_precision(jax.tree.leaves(job)):  # JAX may trace this long after the fit
            solved = _batchable(mapped)(job)
        return solved, jax.tree.map(lambda _: True, solved)

    return function


def _members(job: _Job, batched: _Job, index: Array | int) -> _Job:
    return jax.tree.map(lambda leaf, mapped: leaf[index] if mapped else leaf, job, batched)


def _in_turn(method: _Method, size: int, batched: _Job) -> _Method:
    def blank(job: _Job) -> _Carry:
        return method.blank(_members(job, batched, 0))

    def after(carry: _Carry, job: _Job) -> tuple[_Carry, Solved]:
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
        def of_leaves(leaves: list[Array], *carry: _Carry) -> Any:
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
