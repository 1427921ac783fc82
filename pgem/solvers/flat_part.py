"""Looking for separation where a sparse penalty has levelled off, or a bound is left behind.

The KKT conditions also hold on the way to infinity, so the smooth problem in the coefficients that
nothing holds back is solved once more, by the solver that can tell. As in an active-set
method, a coefficient that runs toward its bound is held for the next look, and is let go again if
it then pulls away from the bound.

Rows may have sunk too deep for any verdict. But whether data are separated does not depend on the
offset, so the question is then put afresh, with one that brings those rows back up.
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
from pgem.solvers.separation import surfaced

_MAX_LOOKS = 8
# A move under this share of the largest is that of a finite coefficient, as it settles.
_SETTLING = 1e-3
_UNDECIDED = Status.NUMERICAL_FAILURE


class _Look(NamedTuple):
    left: Array
    held: Array
    let_go: Array  # each only once, so that the looks cannot cycle
    afresh: Array
    end: State


def of(problem: Problem, theta: Array) -> Problem:
    """The smooth problem in the coefficients that may grow, some way, at no cost."""
    penalty = problem.penalty
    loose = problem.free & (penalty.slopes(theta) == 0)
    loose = loose if penalty.bounds is None else loose & ~penalty.bounds.two_sided
    return problem.replace(free=loose, penalty=penalty.smooth, tol=None)


def examine(problem: Problem, theta: Array, eta: Array, wanted: Array) -> tuple[Array, ...]:
    """theta and eta at the end of the flat part's fit, and the status of that."""
    part, bounds = of(problem, theta), problem.penalty.bounds
    holdable = part.free
    if problem.coordinates.symmetric:
        # If all classes are loose in a column, a common shift takes them back within their bounds.
        floating = part.free.all(axis=1) & part.penalty.unpenalised
        floating &= bounds is None or bounds.open_on_one_side
        holdable &= ~floating[:, None]
        part = part.replace(free=part.free.at[:, 0].set(part.free[:, 0] & ~floating))
    offset = jnp.zeros_like(eta) if part.offset is None else part.offset
    shallow = surfaced(part.likelihood, eta)
    starts = (jnp.zeros_like(theta), shallow, shallow), (theta, eta, offset)
    none = jnp.zeros_like(part.free)

    def look(last: _Look) -> _Look:
        first_theta, first_eta, offset = select(last.afresh, *starts)
        whole = part.replace(offset=offset)
        own = whole.replace(free=_independent(part, part.free & ~last.held))
        start = DEFAULT.init_at(own, first_theta, first_eta)
        end = Run(DEFAULT, DEFAULT.default_max_iter).descend(own, start)
        converged, blocked, let_go = end.status == Status.CONVERGED, none, none
        if bounds is not None:
            blocked = ~converged & bounds.lie_ahead(_heading(part, end.theta - first_theta, theta))
            blocked &= holdable & ~last.held
            uphill = whole.gradient(end.theta, end.eta)
            let_go = converged & last.held & ~last.let_go & bounds.lie_ahead(uphill)
        again = (blocked | let_go).any()
        decided = ~again & (converged | (end.status == Status.SEPARATED))
        end = end.replace(status=status_of((decided, end.status), otherwise=_UNDECIDED))
        left = jnp.where(again, last.left - 1, 0)
        held = (last.held | blocked) & ~let_go
        following = _Look(left, held, last.let_go | let_go, last.afresh, end)
        restart = ~decided & (left == 0) & ~last.afresh
        return select(restart, _Look(jnp.int32(_MAX_LOOKS), held, none, restart, end), following)

    looks = jnp.where(wanted, _MAX_LOOKS, 0).astype(jnp.int32)
    held = none if bounds is None else holdable & bounds.reached(theta)
    first = _Look(looks, held, none, jnp.array(False), DEFAULT.init_at(part, theta, eta))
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
