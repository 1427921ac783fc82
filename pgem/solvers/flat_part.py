"""Looking for separation where a sparse penalty has levelled off, or a bound is left behind.

The KKT conditions also hold on the way to infinity, so the smooth problem in the coefficients that
nothing holds back is solved once more, by the solver that can tell.
"""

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

    def look(last: tuple[Array, Array, State]) -> tuple[Array, Array, State]:
        left, free, _ = last
        own = part.replace(free=_independent(part, free))
        end = Run(DEFAULT, DEFAULT.default_max_iter).descend(own, DEFAULT.init_at(own, theta, eta))
        beyond = jnp.zeros_like(free)
        if (bounds := problem.penalty.bounds) is not None:
            beyond = bounds.reached(end.theta) | bounds.lie_ahead(end.theta)
            beyond &= free & ~per_row(floating, theta)
        again = beyond.any() & (end.status != Status.CONVERGED)
        status = status_of((again, Status.NUMERICAL_FAILURE), otherwise=end.status)
        return jnp.where(again, left - 1, 0), free & ~beyond, end.replace(status=status)

    start = jnp.where(wanted, _MAX_LOOKS, 0), part.free, DEFAULT.init_at(part, theta, eta)
    end = loop(lambda last: last[0] > 0, look, start)[2]
    allowed = jnp.all(end.theta == problem.penalty.feasible(end.theta))
    decided = (end.status == Status.CONVERGED) | (end.status == Status.SEPARATED)
    moved = select(allowed & decided, (end.theta, end.eta), (theta, eta))
    return *moved, status_of((~decided, Status.NUMERICAL_FAILURE), otherwise=end.status)


def _independent(part: Problem, free: Array) -> Array:
    """`free` less what repeats earlier columns in its class, and would make the fit wander."""

    def aliased(columns: Array) -> Array:
        return Examination(part.weights, columns, part.direct).aliased(part)

    by_class = lax.map(aliased, free.reshape(len(free), -1).T)
    return free & ~by_class.T.reshape(free.shape)
