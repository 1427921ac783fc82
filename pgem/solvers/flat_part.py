"""Looking for separation where a sparse penalty has levelled off, or a bound is left behind.

The KKT conditions also hold on the way to infinity, so the smooth problem in the coefficients that
nothing holds back is solved once more, by the solver that can tell.

Rows may have sunk too deep for that, under the coefficients that are held. But whether data are
separated does not depend on an offset, so the question is then put afresh, without them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pgem.numerics import loop, per_row, select
from pgem.objective import Problem
from pgem.objective.aliasing import Examination
from pgem.results import Status, status_of
from pgem.solvers.base import State
from pgem.solvers.runs import DEFAULT, Run

# Each further look holds the coefficients that the last one took toward their bounds.
_MAX_LOOKS = 4
# A move under this share of the largest is that of a finite coefficient, as it settles.
_SETTLING = 1e-3
_UNDECIDED = Status.NUMERICAL_FAILURE


class _Look(NamedTuple):
    left: Array
    free: Array
    afresh: Array
    end: State


def _loose(problem: Problem, theta: Array) -> Array:
    """The coefficients that may grow at no cost in the sparse penalty."""
    penalty = problem.penalty
    free = problem.support(theta) & (penalty.slopes(theta) == 0)
    return free if penalty.bounds is None else free & ~penalty.bounds.two_sided


def of(problem: Problem, theta: Array) -> Problem:
    return problem.replace(free=_loose(problem, theta), penalty=problem.penalty.smooth, tol=None)


def examine(problem: Problem, theta: Array, eta: Array, wanted: Array) -> tuple[Array, ...]:
    """theta and eta at the end of the flat part's fit, and the status of that."""
    part = of(problem, theta)
    # If all classes are loose in a column, a common shift takes them back within their bounds.
    floating = jnp.zeros(len(theta), bool)
    if problem.coordinates.symmetric:
        floating = part.free.all(axis=1) & part.penalty.unpenalised
        part = part.replace(free=part.free.at[:, 0].set(part.free[:, 0] & ~floating))

    null = part.null_theta()
    anew = null, part.null_eta(null)

    def look(last: _Look) -> _Look:
        own = part.replace(free=_independent(part, last.free))
        start = DEFAULT.init_at(own, *select(last.afresh, anew, (theta, eta)))
        end = Run(DEFAULT, DEFAULT.default_max_iter).descend(own, start)
        blocked = jnp.zeros_like(last.free)
        if (bounds := problem.penalty.bounds) is not None:
            blocked = bounds.lie_ahead(_heading(part, end.theta - start.theta, theta))
            blocked &= last.free & ~per_row(floating, theta)
        again = blocked.any() & (end.status != Status.CONVERGED)
        decided = ~again & ((end.status == Status.CONVERGED) | (end.status == Status.SEPARATED))
        end = end.replace(status=status_of((decided, end.status), otherwise=_UNDECIDED))
        left = jnp.where(again, last.left - 1, 0)
        restart = ~decided & (left == 0) & ~last.afresh
        following = _Look(left, last.free & ~blocked, last.afresh, end)
        return select(restart, _Look(jnp.int32(_MAX_LOOKS), part.free, restart, end), following)

    looks = jnp.where(wanted, _MAX_LOOKS, 0).astype(jnp.int32)
    first = _Look(looks, part.free, jnp.array(False), DEFAULT.init_at(part, theta, eta))
    last = loop(lambda last: last.left > 0, look, first)
    end = last.end
    allowed = jnp.all(end.theta == problem.penalty.feasible(end.theta))
    usable = allowed & ~last.afresh & (end.status != _UNDECIDED)
    return *select(usable, (end.theta, end.eta), (theta, eta)), end.status


def _heading(part: Problem, move: Array, theta: Array) -> Array:
    """The direction of travel: the bulk of `move`, or `theta` if the verdict took no step."""
    assert part.spread is not None
    size = jnp.abs(move) * per_row(part.spread, move)
    return jnp.where(size.any(), jnp.where(size > _SETTLING * size.max(), move, 0), theta)


def _independent(part: Problem, free: Array) -> Array:
    """`free` less what repeats earlier columns in its class, and would make the fit wander."""

    def aliased(columns: Array) -> Array:
        return Examination(part.weights, columns, part.direct).aliased(part)

    by_class = lax.map(aliased, free.reshape(len(free), -1).T)
    return free & ~by_class.T.reshape(free.shape)
