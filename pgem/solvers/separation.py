"""A certificate of separation: a direction that helps some row for ever, and hurts none.

On the way to infinity theta is a finite part plus a growing multiple of such a direction. So the
rows that have sunk deep on their own side are released, and theta is projected onto the directions
that move no other row. If a released row is then hurt, it is held too. Whatever comes of this is
only a candidate, which is last checked against every row.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pgem.families import Likelihood, RowCurvature
from pgem.numerics import count, eps, largest, loop, per_row, ratio
from pgem.numerics.linalg import Operator, conjugate_gradient, inverse_root
from pgem.objective import Problem
from pgem.objective.hessian import Hessian
from pgem.objective.preconditioner import preconditioner

# A row whose log odds are beyond this may be on its way to infinity.
_DEEP = 4.0
# Log odds at which every probability has underflowed, so that slopes are those at infinity.
_FAR = 1e4
_MAX_ROUNDS = 12
# Each solve is followed by one for what its rounding left.
_SOLVES = 3


class _Round(NamedTuple):
    direction: Array
    released: Array
    certified: Array
    left: Array


def is_certified(problem: Problem, theta: Array, eta: Array) -> Array:
    """Whether the data are separated, or would be if X changed in its last quarter of digits."""
    likelihood, tolerance = problem.likelihood, eps(eta) ** 0.75
    free = problem.free & per_row(problem.penalty.maybe_flat, theta)
    side, released = sunk(likelihood, eta)

    def next_round(this: _Round) -> _Round:
        rows = holding(likelihood, eta, this.released)
        held = Hessian(problem.design, rows, problem.penalty, free)
        direction = _moving_none(problem, held, this.direction, tolerance)
        moves, terms = moves_along(problem, eta, direction, tolerance)
        punishment = jnp.abs(problem.penalty.times(direction))
        size = problem.penalty.replace(precision=jnp.abs(problem.penalty.precision))
        unpunished = jnp.all(punishment <= tolerance * size.times(jnp.abs(direction)))
        certified = likelihood.recedes(moves) & unpunished & jnp.isfinite(direction).all()
        # Only the worst are held: the others may have been hurt by the same stray direction.
        harm = jnp.where(this.released, ratio(-side * moves, terms), 0)
        hurt = (harm > 0) & (harm >= jnp.max(harm) / 8)
        left = jnp.where(certified | ~hurt.any(), 0, this.left - 1)
        return _Round(direction, this.released & ~hurt, certified, left)

    start = _Round(jnp.where(free, theta, 0), released, jnp.array(False), jnp.int32(_MAX_ROUNDS))
    return loop(lambda this: this.left > 0, next_round, start).certified


def against_the_likeliest(eta: Array, values: Array) -> Array:
    if eta.ndim == 1:
        return values
    likeliest = jnp.arange(eta.shape[1]) == jnp.argmax(eta, axis=1, keepdims=True)
    return values - jnp.sum(jnp.where(likeliest, values, 0), axis=1, keepdims=True)


def sunk(likelihood: Likelihood, eta: Array) -> tuple[Array, Array]:
    """The side on which each row lies deep, or 0, and whether it gains by going on."""
    depth = against_the_likeliest(eta, eta)
    side = jnp.where(jnp.abs(depth) > _DEEP, jnp.sign(depth), 0)
    return side, (side != 0) & (likelihood.gradient(_FAR * side) * side <= 0)


def surfaced(likelihood: Likelihood, eta: Array) -> Array:
    """`eta` with the rows that have sunk brought back to where their pull can be seen."""
    side, released = sunk(likelihood, eta)
    return jnp.where(released, _DEEP * side, against_the_likeliest(eta, eta))


def moves_along(
    problem: Problem, eta: Array, direction: Array, tolerance: float
) -> tuple[Array, Array]:
    """Each row's move, or 0 if that is within `tolerance` of its terms; and the size of those."""
    terms = problem.design.magnitudes(direction)
    terms = terms if eta.ndim == 1 else jnp.max(terms, axis=1, keepdims=True)
    moves = against_the_likeliest(eta, problem.eta_change(direction))
    counted = per_row(problem.likelihood.mass > 0, eta)
    return jnp.where(counted & (jnp.abs(moves) > tolerance * terms), moves, 0), terms


def holding(likelihood: Likelihood, eta: Array, released: Array) -> RowCurvature:
    """A curvature that resists moving the rows that are not `released`, or such classes apart."""
    weights = (~released & per_row(likelihood.mass > 0, eta)).astype(eta.dtype)
    if eta.ndim == 1:
        return RowCurvature(weights)
    share = ratio(weights, jnp.sum(weights, axis=1, keepdims=True))
    return RowCurvature(share * (1 - share), share)


def _moving_none(problem: Problem, held: Hessian, direction: Array, tolerance: float) -> Array:
    """The part of `direction` in the null space of `held`, with exact zeros where it vanishes."""
    precondition: Operator
    if problem.direct:
        matrix = held.matrix()
        diagonal = jnp.diagonal(matrix).reshape(direction.shape)
        seen = (diagonal > 0).ravel()
        unit = jnp.eye(len(matrix), dtype=matrix.dtype)
        precondition = inverse_root(jnp.where(seen & seen[:, None], matrix, unit), tolerance).solve
        steps = 8
    else:
        rough = preconditioner(held)
        precondition, diagonal, steps = rough, rough.diagonal, 1000

    def project(_: Array, direction: Array) -> Array:
        push = held(direction)
        return direction - conjugate_gradient(held, push, precondition, tolerance**0.5, steps)[0]

    root = jnp.sqrt(jnp.where(held.free, diagonal, 0))
    projected = count(0, _SOLVES, project, direction)
    vanished = (root > 0) & (root * jnp.abs(projected) <= tolerance * largest(root * direction))
    return jnp.where(vanished | ~held.free, 0, projected)
