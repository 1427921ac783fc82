"""Working sets, for a sparse penalty on a wide dense X (Massias, Gramfort & Salmon 2018).

Each round solves the problem in a few columns: those in use, and those that most violate the KKT
conditions. One step on all columns then checks the answer, and measures the violations anew. That
step moves only if the columns in use have outgrown the set. Working sets are kept for the lasso
path on `workloads.path(200, 10_000)`: see `benchmarks/routes.py`.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.numerics import either, top_rows, when
from pgem.numerics.control import Flag
from pgem.numerics.driving import drive
from pgem.objective import Problem
from pgem.results import RUNNING, Status, status_of
from pgem.solvers import newton, tuning
from pgem.solvers.base import State

T = TypeVar("T")


def sizes(problem: Problem) -> list[int]:
    """The working sets, in columns, that are worth compiling."""
    penalty = problem.penalty
    costs = problem.costs
    # A precision that couples the columns would need those outside the set.
    if penalty.sparse is None or costs.nonzeros is not None or penalty.precision.ndim == 2:
        return []
    parameters = [tuning.SMALL_SET, tuning.LARGE_SET]
    # A lasso uses no more columns than there are rows.
    enough = int(costs.rows * costs.classes / tuning.FULL_SET) + 1
    if penalty.sparse.by_coordinate and enough <= 2 * tuning.SMALL_SET:
        parameters = [max(enough, tuning.SMALL_SET)]
    columns = (size // costs.classes for size in parameters)
    return [size for size in columns if 8 <= size <= costs.columns * tuning.LARGEST_SET_SHARE]


def on_smallest_set(
    problem: Problem,
    needed: Array,
    priority: Array,
    within: Callable[[Array], T],
    otherwise: Callable[[], T],
) -> T:
    """`within(rows)`, for rows of theta that hold all those `needed` and then by `priority`."""
    priority = jnp.where(needed, jnp.inf, priority)

    def from_size(sizes: list[int]) -> T:
        if not sizes:
            return otherwise()
        return either(
            jnp.sum(needed) >= tuning.FULL_SET * sizes[0],
            lambda: from_size(sizes[1:]),
            lambda: within(top_rows(priority, sizes[0])),
        )

    return from_size(sizes(problem))


def descend(problem: Problem, state: State, max_iter: Array) -> State:
    """As `newton.descend`."""
    work = problem.costs.step(problem.method)
    first: tuple[State, Flag] = (state, np.True_)
    return drive(_is_running, _round, (problem, max_iter), first, work)[0]


def _is_running(constants: object, last: tuple[State, Flag]) -> Array:
    state, unfinished = last
    return (state.status == RUNNING) & unfinished


def _round(constants: tuple[Problem, Array], last: tuple[State, Flag]) -> tuple[State, Flag]:
    problem, max_iter = constants
    state = last[0]
    sparse = problem.penalty.sparse
    assert sparse is not None
    d = len(state.theta)
    violations = state.memory.proximal.violations.reshape(d, -1).max(axis=1)
    smooth = jnp.array(False) if problem.smooth_part is None else problem.smooth_part
    needed = jnp.where(smooth, problem.free, problem.support(state.theta)) | (state.theta != 0)
    needed = needed.reshape(d, -1).any(axis=1)
    if not sparse.by_coordinate:
        needed = sparse.with_companions(needed | (jnp.arange(d) == jnp.argmax(violations)))

    # A smooth part is fitted once for a whole path, unless it is where the penalty is flat.
    inside = problem if problem.has_flat_part else problem.replace(smooth_part=None)
    on_all = smooth if inside.smooth_part is None else jnp.array(False)
    measured = jnp.max(violations) > -jnp.inf
    wanted = jnp.where(smooth, ~on_all, measured) & (state.status == RUNNING)
    solved, outgrown = on_smallest_set(
        problem,
        needed & wanted,
        violations,
        lambda rows: (_solved_within(inside, state, max_iter, wanted, rows), on_all),
        lambda: (state, jnp.array(True)),
    )

    may_move = solved.n_iter < max_iter
    check = functools.partial(newton.step, problem, may_move=may_move & outgrown)
    unchecked = True if inside.smooth_part is None else ~smooth | outgrown
    checked = when(unchecked, check, solved)
    # A round that moves nothing still counts, unless its violations were of another problem.
    idle = may_move & (checked.n_iter == state.n_iter) & jnp.isfinite(state.residual)
    return checked.replace(n_iter=checked.n_iter + idle), may_move


def _solved_within(
    problem: Problem, state: State, max_iter: Array, wanted: Array, rows: Array
) -> State:
    part = problem.take(rows)
    first = state.replace(
        theta=state.theta[rows],
        residual=jnp.full_like(state.residual, jnp.inf),
        status=status_of((~wanted, Status.CONVERGED)),
        memory=newton.Memory.of(part),
    )
    end = newton.descend(part, first, max_iter)
    smooth = False if problem.smooth_part is None else problem.smooth_part
    status = jnp.where(wanted & (end.has_failed | smooth), end.status, state.status)
    theta = state.theta.at[rows].set(end.theta)
    return end.replace(theta=theta, status=status, residual=state.residual, memory=state.memory)
