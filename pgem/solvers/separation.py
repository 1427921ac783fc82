"""A certificate of separation: a direction that helps some row for ever, and hurts none.

The estimate is infinite just when there is such a direction (Albert & Anderson 1984).
On the way to infinity theta is a finite part plus a growing multiple of such a direction. So the
rows that have saturated on their own side are released, and theta is projected onto the directions
that move no other row. If a released row is then hurt, it is held too. Whatever comes of this is
only a candidate, which is last checked against every row.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pgem.families import JointLikelihood, Likelihood, RowCurvature
from pgem.numerics import all_of, eps, highest, largest, loop, per_row, ratio
from pgem.numerics.conjugate_gradients import conjugate_gradients
from pgem.numerics.control import counted
from pgem.numerics.linalg import InverseRoot, Operator, inverse_root
from pgem.objective import Problem
from pgem.objective.hessian import Hessian
from pgem.objective.preconditioner import preconditioner
from pgem.solvers import tuning


class _Projection(NamedTuple):
    direction: Array
    released: Array
    certified: Array
    left: Array


def is_certified(problem: Problem, theta: Array, eta: Array) -> Array:
    """Whether the data are separated, or would be if X changed in its last quarter of digits."""
    likelihood = problem.likelihood
    tolerance = eps(eta) ** 0.75
    free = problem.free & per_row(problem.penalty.maybe_flat, theta)
    side, released = saturated(likelihood, eta)

    def next_round(this: _Projection) -> _Projection:
        rows = holding(likelihood, eta, this.released)
        held = Hessian(problem.design, rows, problem.penalty, free)
        factor = _lifted_factor(held, tolerance) if problem.method.has_matrix else None
        direction = null_part(held, factor, free, this.direction, tolerance)
        moves, terms = moves_along(problem, eta, direction, tolerance)
        certified = likelihood.recedes(moves) & is_unpenalised(problem, direction, tolerance)
        # Only the worst are held: the others may have been hurt by the same stray direction.
        harm = jnp.where(this.released, ratio(-side * moves, terms), 0)
        worst = highest(harm)
        left = jnp.where(certified | ~(worst > 0), 0, this.left - 1)
        return _Projection(direction, this.released & (harm < worst / 8), certified, left)

    start = _Projection(
        jnp.where(free, theta, 0), released, jnp.array(False), jnp.int32(tuning.CERTIFICATE_ROUNDS)
    )
    return loop(lambda this: this.left > 0, next_round, start).certified


def is_unpenalised(problem: Problem, direction: Array, tolerance: float) -> Array:
    """Whether the quadratic penalty is level along `direction`, to `tolerance` of its terms."""
    pull = jnp.abs(problem.penalty.times(direction))
    size = problem.penalty.replace(precision=jnp.abs(problem.penalty.precision))
    return all_of((pull <= tolerance * size.times(jnp.abs(direction))) & jnp.isfinite(direction))


def _lifted_factor(held: Hessian, rounding: float) -> InverseRoot:
    if (absorbed := held.absorbed()) is None:
        return inverse_root(held.matrix(), rounding)
    return absorbed.whole(inverse_root(absorbed.lifted(rounding), 0.0), rounding)


def depths(likelihood: Likelihood, eta: Array) -> Array:
    """The log odds; with classes, against the likeliest."""
    return likelihood.relative(eta, likelihood.log_odds(eta))


def saturated(likelihood: Likelihood, eta: Array) -> tuple[Array, Array]:
    """The side on which each row lies deep, or 0, and whether it gains by going on."""
    depth = depths(likelihood, eta)
    side = jnp.where(jnp.abs(depth) > tuning.SATURATED_ETA, jnp.sign(depth), 0)
    return side, (side != 0) & likelihood.gains_toward(side)


def desaturated(likelihood: Likelihood, eta: Array) -> Array:
    """`eta` with the rows that have saturated brought back to where their pull can be seen."""
    shrunk = jnp.where(
        saturated(likelihood, eta)[1], tuning.SATURATED_ETA / jnp.abs(depths(likelihood, eta)), 1
    )
    return shrunk * likelihood.relative(eta, eta)


def moves_along(
    problem: Problem, eta: Array, direction: Array, tolerance: float
) -> tuple[Array, Array]:
    """Each row's move, or 0 if that is within `tolerance` of its terms; and the size of those."""
    terms = problem.design.magnitudes(direction)
    terms = terms if eta.ndim == 1 else jnp.max(terms, axis=1, keepdims=True)
    moves = problem.likelihood.relative(eta, problem.eta_change(direction))
    has_mass = per_row(problem.likelihood.informed > 0, eta)
    return jnp.where(has_mass & (jnp.abs(moves) > tolerance * terms), moves, 0), terms


def holding(likelihood: Likelihood, eta: Array, released: Array) -> RowCurvature:
    """A curvature that resists moving the rows that are not `released`, or such classes apart."""
    weights = (~released & per_row(likelihood.informed > 0, eta)).astype(eta.dtype)
    if eta.ndim == 1 or isinstance(likelihood, JointLikelihood):
        return RowCurvature(weights)
    share = ratio(weights, jnp.sum(weights, axis=1, keepdims=True))
    return RowCurvature(share * (1 - share), share)


def null_part(
    held: Operator, factor: InverseRoot | None, free: Array, direction: Array, tolerance: float
) -> Array:
    """The part of `direction` that `held` takes to 0, with exact zeros where it vanishes.

    Without its `factor`, `held` must be a `Hessian`.
    """
    solve: Operator
    if factor is not None:
        diagonal = factor.diagonal.reshape(direction.shape)
        solve = factor.solve
        times = tuning.FACTORED_SOLVES
    else:
        assert isinstance(held, Hessian)
        inverse = preconditioner(held)
        diagonal = inverse.diagonal
        times = tuning.ITERATED_SOLVES

        def solve(right: Array) -> Array:
            return conjugate_gradients(held, right, inverse, tolerance**0.5, 1000).solution

    projected = counted(times, lambda _, way: way - solve(held(way)), direction)
    root = jnp.sqrt(jnp.where(free, diagonal, 0))
    vanished = (root > 0) & (root * jnp.abs(projected) <= tolerance * largest(root * direction))
    return jnp.where(vanished | ~free, 0, projected)
