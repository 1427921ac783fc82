"""Checking for separation where a sparse penalty has levelled off, or a bound is left behind.

The KKT conditions also hold on the way to infinity. So the flat part, the smooth problem in the
coefficients that nothing holds back, is fitted once more, by Newton steps that can tell. As in an
active-set method, a coefficient that runs toward its bound is held for the next check, and is let
go again if it then pulls away from the bound.

Rows may have saturated too far for any verdict, or for their pull on a held coefficient to be seen.
But whether data are separated does not depend on the offset, so the question is then put afresh,
with one that brings those rows back.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pgem.numerics import any_of, eps, per_row, select
from pgem.objective import Problem
from pgem.objective.rank import aliased_columns
from pgem.results import Status
from pgem.solvers import tuning, working_set
from pgem.solvers.base import State
from pgem.solvers.separation import depths, desaturated, saturated


class SeparationCheck(NamedTuple):
    """The next fit of the flat part."""

    left: Array  # how many more there may be; 0 at the end
    held: Array
    let_go: Array  # each only once, so that the checks cannot cycle
    afresh: Array

    @classmethod
    def first(cls, problem: Problem, theta: Array) -> "SeparationCheck":
        bounds = problem.penalty.bounds
        none = jnp.zeros_like(problem.free)
        held = none if bounds is None else loose_in(problem, theta)[1] & bounds.reached(theta)
        return cls(jnp.int32(tuning.FLAT_CHECKS), held, none, jnp.array(False))


def loose_in(problem: Problem, theta: Array) -> tuple[Array, Array]:
    """The coefficients that may grow, some way, at no cost; and which of them a bound can stop."""
    penalty = problem.penalty
    bounds = problem.penalty.bounds
    loose = problem.free & (penalty.slopes(theta) == 0)
    loose = loose if bounds is None else loose & ~bounds.two_sided
    if not problem.coordinates.symmetric:
        return loose, loose
    # If all classes are loose in a column, a common shift takes them back within their bounds.
    floating = loose.all(axis=1) & penalty.smooth.unpenalised
    floating &= bounds is None or bounds.open_on_one_side
    return loose.at[:, 0].set(loose[:, 0] & ~floating), loose & ~floating[:, None]


def may_separate(problem: Problem, theta: Array) -> Array:
    return jnp.asarray(problem.smooth().replace(free=loose_in(problem, theta)[0]).may_separate)


def start(
    problem: Problem, fit: State, check: SeparationCheck
) -> tuple[Array, Array, Array, Array]:
    """The free parameters and the offset of a check, and the theta and eta from which it starts."""
    free = _independent(problem, loose_in(problem, fit.theta)[0] & ~check.held)
    offset = jnp.zeros_like(fit.eta) if problem.offset is None else problem.offset
    shallow = desaturated(problem.likelihood, fit.eta)
    afresh = shallow, jnp.zeros_like(fit.theta), shallow
    return free, *select(check.afresh, afresh, (offset, fit.theta, fit.eta))


def following(
    problem: Problem, fit: State, check: SeparationCheck, end: State
) -> tuple[SeparationCheck, Array]:
    """What to do after a check that came to this `end`, and the status if that is nothing."""
    bounds = problem.penalty.bounds
    converged = end.status == Status.CONVERGED
    blocked = let_go = jnp.zeros_like(check.held)
    unseen = jnp.array(False)
    if bounds is not None:
        loose, holdable = loose_in(problem, fit.theta)
        move = end.theta - jnp.where(check.afresh, 0, fit.theta)
        blocked = ~converged & bounds.lie_ahead(_heading(problem, move, fit.theta))
        blocked &= holdable & ~check.held
        uphill = problem.replace(free=loose).gradient(end.theta, end.eta)
        let_go = converged & check.held & ~check.let_go & bounds.lie_ahead(uphill)
        unseen = converged & ~check.afresh & check.held.any() & _has_lost_rows(problem, end.eta)
    again = (blocked | let_go).any()
    decided = ~again & (converged | (end.status == Status.SEPARATED))
    left = jnp.where(again, check.left - 1, 0)
    held = (check.held | blocked) & ~let_go
    restart = (~decided | unseen) & (left == 0) & ~check.afresh
    afresh = SeparationCheck(jnp.int32(tuning.FLAT_CHECKS), held, jnp.zeros_like(held), restart)
    next_check = select(
        restart, afresh, SeparationCheck(left, held, check.let_go | let_go, check.afresh)
    )
    return next_check, jnp.where(decided, end.status, jnp.int32(Status.NUMERICAL_FAILURE))


def _has_lost_rows(problem: Problem, eta: Array) -> Array:
    """Whether some row has saturated until its pull is near the rounding of the others'."""
    released = saturated(problem.likelihood, eta)[1] & per_row(problem.likelihood.mass > 0, eta)
    return any_of(
        released & (jnp.exp(-jnp.abs(depths(problem.likelihood, eta))) < eps(eta) ** 0.75)
    )


def _heading(problem: Problem, move: Array, theta: Array) -> Array:
    """The direction of travel: the bulk of `move`, or `theta` if the verdict took no step."""
    assert problem.spread is not None
    size = jnp.abs(move) * per_row(problem.spread, move)
    return jnp.where(
        size.any(), jnp.where(size > tuning.SETTLING_SHARE * size.max(), move, 0), theta
    )


def _independent(problem: Problem, free: Array) -> Array:
    """`free` less what repeats earlier columns in its class, and would make the fit wander."""

    def among(part: Problem, free: Array) -> Array:
        columns = free.reshape(len(free), -1).T
        aliased = lax.map(lambda own: aliased_columns(part.smooth(), own), columns)
        return free & ~aliased.T.reshape(free.shape)

    needed = free.reshape(len(free), -1).any(axis=1)
    return working_set.on_smallest_set(
        problem,
        needed,
        jnp.zeros(len(free), jnp.float32),
        lambda rows: free.at[rows].set(among(problem.take(rows), free[rows])),
        lambda: among(problem, free),
    )
