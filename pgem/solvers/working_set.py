"""Solving a wide sparse problem on a few columns at a time, and checking on all of them."""

import functools

import jax.numpy as jnp
from jax import Array

from pgem.numerics import most_urgent, per_row, select, when
from pgem.problem import Problem
from pgem.results import Status
from pgem.solvers.base import RUNNING, Solver, State, iterate, settle, status_of
from pgem.solvers.kkt import examine

# Shapes are fixed when compiling, so the working set grows through these numbers of parameters.
_SIZES = (256, 1024)
_FULL = 0.9


def _sizes(problem: Problem, solver: Solver) -> list[int]:
    """The working sets, in columns, that are worth compiling."""
    d, classes = len(problem.free), problem.free[0].size
    columns = (
        [size // classes for size in _SIZES]
        if problem.design.cheap_gram and solver.self_checking
        else []
    )
    return [size for size in columns if 8 <= size <= d * 2 / 3]


def resume(problem: Problem, solver: Solver, last: State, theta: Array, eta: Array) -> State:
    """A state for `descend` near `last`, which ended a neighbouring problem.

    The gradient at `last` will do to choose a working set, which saves a pass over X. An infinite
    residual marks it as out of date.
    """
    if not _sizes(problem, solver):
        return solver.init_at(problem, theta, eta)
    fresh = {"n_iter": jnp.int32(0), "residual": jnp.full_like(last.residual, jnp.inf)}
    return last.replace(theta=theta, eta=eta, status=status_of(), **fresh)


def descend(problem: Problem, solver: Solver, state: State, max_iter: Array | int) -> State:
    """Iterate to the end, on the smallest working set that holds the nonzero coefficients."""
    for size in (sizes := _sizes(problem, solver)):
        state = iterate(
            functools.partial(_solve_within, size, problem, solver, max_iter),
            state,
            max_iter,
            lambda state, size=size: jnp.sum(_in_use(problem, state)) < _FULL * size,  # type: ignore[misc]
        )
    if sizes:
        state = when(jnp.isinf(state.residual), functools.partial(settle, problem), state)
    return iterate(functools.partial(solver.step, problem), state, max_iter)


def _in_use(problem: Problem, state: State) -> Array:
    return (state.theta != 0).reshape(len(state.theta), -1).any(
        axis=1
    ) | problem.penalty.unpenalised


def _solve_within(
    size: int, problem: Problem, solver: Solver, max_iter: Array | int, state: State
) -> State:
    kkt = state.kkt
    assert kkt is not None
    in_use = _in_use(problem, state)
    rows = most_urgent(jnp.where(per_row(in_use, state.theta), jnp.inf, kkt.urgency), size)
    part = problem.take(rows)
    kkt = kkt._replace(
        gradient=kkt.gradient[rows], allowed=kkt.allowed[rows], urgency=kkt.urgency[rows]
    )
    within = examine(part.at(state.dispersion), state.theta[rows], state.eta, None)
    inner = state.replace(
        theta=state.theta[rows], kkt=select(jnp.isinf(state.residual), within, kkt)
    )
    inner = inner.replace(memory=solver.remember(part, inner))
    # Under vmap, members that belong in a larger working set pass through here too.
    fits = jnp.sum(in_use) < _FULL * size
    inner = iterate(functools.partial(solver.step, part), inner, jnp.where(fits, max_iter, 0))
    status = status_of((inner.status == Status.CONVERGED, RUNNING), otherwise=inner.status)
    theta = state.theta.at[rows].set(inner.theta)
    return settle(
        problem, inner.replace(theta=theta, status=status, kkt=state.kkt, memory=state.memory)
    )
