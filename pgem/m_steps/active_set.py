"""Minimising a quadratic plus a weighted lasso by Newton's method on the nonzero coefficients.

With the signs fixed the problem is quadratic, so one solve reaches its optimum however correlated
the columns are. Coefficients that would change sign stop at zero, and zeros are let in only once
the others have settled. Each settled point is lower than the last, so the method is finite.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pgem.numerics import diagonal_of, inner, loop, matmul, ratio, when
from pgem.numerics.linalg import Operator, conjugate_gradient, solve_principal
from pgem.objective.hessian import Hessian
from pgem.objective.preconditioner import preconditioner
from pgem.penalties.terms import excess_slope

# If more zeros than this break the KKT conditions, only the worse half of the range is let in:
# the rest are often standing in for those.
_CROWD = 8
_MAX_ROUNDS = 100
# From this size on LAPACK leaves threads spinning, which halves the speed of all that follows, so
# it is kept for matrices on which conjugate gradients fail.
_THREADED = 128


class Quadratic(NamedTuple):
    apply: Operator
    solve_on: Callable[[Array, Array], Array]  # on the coordinates of a mask
    forcing: float  # stop when the violation has shrunk by this factor


def of_matrix(matrix: Array) -> Quadratic:
    def apply(vector: Array) -> Array:
        return matmul(vector.ravel(), matrix).reshape(vector.shape)

    def solve_on(face: Array, right: Array) -> Array:
        def factorised(_: Array) -> Array:
            return solve_principal(matrix, face, right)

        if len(matrix) < _THREADED:
            return factorised(right)
        inverse = jnp.where(face, ratio(1, diagonal_of(matrix)).reshape(face.shape), 0)
        rough, solved = conjugate_gradient(apply, right, lambda v: inverse * v, 3e-3, 100)
        return when(~solved, factorised, rough)

    return Quadratic(apply, solve_on, 1e-2)


def of_products(hessian: Hessian) -> Quadratic:
    precondition = preconditioner(hessian)

    def solve_on(face: Array, right: Array) -> Array:
        def on_face(vector: Array) -> Array:
            return jnp.where(face, precondition(vector), 0)

        return conjugate_gradient(hessian.replace(free=face), right, on_face, 0.03, 200)[0]

    return Quadratic(hessian, solve_on, 0.1)


class _Round(NamedTuple):
    at: Array
    gradient: Array
    settled: Array
    rounds: Array


def minimise(
    quadratic: Quadratic, theta: Array, gradient: Array, slopes: Array, allowed: Array
) -> Array:
    """A lower point, given the gradient at `theta` and the violation `allowed` in each coordinate.

    Coordinates with an infinite allowance do not move.
    """

    def violations(at: Array, gradient: Array) -> Array:
        return excess_slope(at, gradient, slopes) / allowed

    def next_round(this: _Round) -> _Round:
        at, gradient = this.at, this.gradient
        kept = jnp.isfinite(allowed) & ((at != 0) | (slopes == 0))
        excess = violations(at, gradient)
        waiting = ~kept & (excess > 0)
        bar = jnp.where(jnp.sum(waiting) > _CROWD, jnp.max(jnp.where(kept, 0, excess)) / 2, 0)
        settled = this.settled | (jnp.max(jnp.where(kept, excess, 0)) <= goal)
        face = kept | (settled & waiting & (excess >= bar))
        signs = jnp.where(slopes == 0, 0, jnp.sign(jnp.where(kept, at, -gradient)))
        pull = jnp.where(face, gradient + slopes * signs, 0)

        newton = quadratic.solve_on(face, -pull)
        inward = newton * signs < 0
        direction = jnp.where(inward & ~kept, 0, newton)
        to_zero = jnp.where(inward & kept, -at / newton, jnp.inf)

        def moved(length: Array | float) -> Array:
            return jnp.where(to_zero <= length, -at, length * direction)

        # The best point before any zero is met is sure to be lower; longer steps usually are.
        tries = jnp.stack([direction, moved(1.0), moved(0.25)])
        pushes = jax.vmap(quadratic.apply)(tries)
        bend = inner(direction, pushes[0])
        safe = jnp.fmin(jnp.min(to_zero), -inner(pull, direction) / jnp.maximum(bend, 0))
        safe = jnp.where(jnp.isfinite(safe) & (safe > 0), safe, 0)
        tries, pushes = tries.at[0].set(moved(safe)), pushes.at[0].multiply(safe)
        rises = jnp.sum((tries * (pull + pushes / 2)).reshape(3, -1), axis=1)
        best = jnp.argmin(jnp.where(jnp.isnan(rises), jnp.inf, rises))
        fell = rises[best] < 0
        return _Round(
            jnp.where(fell, at + tries[best], at),
            gradient + pushes[best],
            ~jnp.any((inward & ~kept) | (to_zero <= 1)),
            jnp.where(fell, this.rounds + 1, _MAX_ROUNDS),
        )

    def unfinished(this: _Round) -> Array:
        return (jnp.max(violations(this.at, this.gradient)) > goal) & (this.rounds < _MAX_ROUNDS)

    goal = jnp.maximum(0.3, quadratic.forcing * jnp.max(violations(theta, gradient)))
    return loop(unfinished, next_round, _Round(theta, gradient, jnp.array(True), jnp.int32(0))).at
