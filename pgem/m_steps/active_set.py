"""Minimising a quadratic plus a weighted lasso, within bounds, by Newton's method on a face.

Between the kinks, which are zero and the bounds, the problem is quadratic, so one solve reaches its
optimum however correlated the columns are. Coefficients that would cross a kink stop at it, and
those at one are let go only once the others have settled. Each settled point is lower than the
last, so the method is finite (Nocedal & Wright 2006, section 16.5).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pgem.m_steps import tuning
from pgem.numerics import diagonal_of, highest, loop, matmul, ratio, select, together, when
from pgem.numerics.conjugate_gradients import conjugate_gradients
from pgem.numerics.linalg import Operator, solve_principal
from pgem.numerics.platforms import by_platform
from pgem.objective.hessian import Hessian
from pgem.objective.preconditioner import Preconditioner
from pgem.penalties.bounds import Bounds
from pgem.penalties.terms import PenaltyCurvature, excess_slope, one_sided_slopes


class Quadratic(NamedTuple):
    apply: Operator
    diagonal: Array
    precondition: Operator
    # On the coordinates of a mask, for a right side, with any added curvature and a preconditioner.
    solve_with: Callable[[Array, Array, PenaltyCurvature | None, Operator], Array]
    forcing: float  # stop when the violation has shrunk by this factor
    has_matrix: bool

    def solve_on(self, face: Array, right: Array) -> Array:
        return self.solve_with(
            face, right, None, lambda v: jnp.where(face, self.precondition(v), 0)
        )


def of_matrix(matrix: Array) -> Quadratic:
    def apply(vector: Array) -> Array:
        return matmul(vector.ravel(), matrix).reshape(vector.shape)

    def solve(
        face: Array, right: Array, extra: PenaltyCurvature | None, precondition: Operator
    ) -> Array:
        def factorised() -> Array:
            return solve_principal(matrix if extra is None else matrix + extra.matrix, face, right)

        def iterated() -> Array:
            with_extra = apply if extra is None else lambda v: apply(v) + extra.times(v)
            end = conjugate_gradients(with_extra, right, precondition, 3e-3, 100)
            return when(~end.solved, lambda _: factorised(), end.solution)

        return (
            factorised()
            if len(matrix) < tuning.THREADED_SIZE
            else by_platform(iterated, factorised)
        )

    diagonal = diagonal_of(matrix)
    inverse = ratio(1, diagonal)
    return Quadratic(apply, diagonal, lambda v: inverse.reshape(v.shape) * v, solve, 1e-2, True)


def of_products(hessian: Hessian, inverse: Preconditioner) -> Quadratic:
    def solve(
        face: Array, right: Array, extra: PenaltyCurvature | None, precondition: Operator
    ) -> Array:
        on_face = hessian.replace(free=face, extra=extra)
        return conjugate_gradients(on_face, right, precondition, 0.03, 200).solution

    return Quadratic(hessian, inverse.diagonal, inverse, solve, 0.03, False)


def next_kink(at: Array, direction: Array, slopes: Array, bounds: Bounds | None) -> Array:
    """The zero or the bound that each coefficient would meet first; infinite if there is none."""
    beyond = jnp.where(direction > 0, jnp.inf, -jnp.inf).astype(at.dtype)
    kink = jnp.where((slopes > 0) & (at * jnp.sign(direction) < 0), 0, beyond)
    return kink if bounds is None else jnp.clip(kink, bounds.lower, bounds.upper)


def scaled_violations(
    slopes: Array, allowed: Array, bounds: Bounds | None, at: Array, gradient: Array
) -> Array:
    """Of the KKT conditions, over what is `allowed`."""
    return jnp.where(jnp.isfinite(allowed), excess_slope(at, gradient, slopes, bounds) / allowed, 0)


class _Round(NamedTuple):
    at: Array
    gradient: Array
    settled: Array  # whether the last step went all the way
    rounds: Array


def minimise(
    quadratic: Quadratic,
    theta: Array,
    gradient: Array,
    slopes: Array,
    allowed: Array,
    bounds: Bounds | None = None,
) -> Array:
    """A lower point, given the gradient at `theta` and the violation `allowed` in each coordinate.

    Coordinates with an infinite allowance do not move.
    """

    violations = functools.partial(scaled_violations, slopes, allowed, bounds)

    def next_round(this: _Round) -> _Round:
        at = this.at
        gradient = this.gradient
        left, right = one_sided_slopes(at, slopes, bounds)
        kept = jnp.isfinite(allowed) & (left == right)
        excess = violations(at, gradient)
        waiting = ~kept & (excess > 0)
        crowd, worst_held, worst_kept = together(
            sums=[waiting.astype(at.dtype)],
            maxima=[jnp.where(kept, 0, excess), jnp.where(kept, excess, 0)],
        )
        bar = jnp.where(crowd > tuning.CROWD, worst_held / 2, 0)
        settled = this.settled | (worst_kept <= goal)
        face = kept | (settled & waiting & (excess >= bar))
        pull = jnp.where(face, gradient + jnp.where(gradient + right < 0, right, left), 0)
        newton = quadratic.solve_on(face, -pull)

        backward = ~kept & (newton * jnp.sign(pull) > 0)
        direction = jnp.where(backward, 0, newton)
        kink = next_kink(at, direction, slopes, bounds)
        to_kink = jnp.where(direction != 0, (kink - at) / direction, jnp.inf)

        def moved(length: Array | float) -> Array:
            return jnp.where(to_kink <= length, kink - at, length * direction)

        # The best point before any kink is met is sure to be lower; longer steps usually are.
        push = quadratic.apply(direction)
        curvature, slope, minus_nearest, turned = together(
            sums=[direction * push, direction * pull], maxima=[-to_kink, backward]
        )
        blocked = -minus_nearest <= 1
        safe = jnp.fmin(-minus_nearest, -slope / jnp.maximum(curvature, 0))
        safe = jnp.where(jnp.isfinite(safe) & (safe > 0), safe, 0)
        longer = [moved(1.0), moved(0.25)]
        pushes = when(blocked, lambda _: list(map(quadratic.apply, longer)), [push, push / 4])
        tries = list(zip((moved(safe), *longer), (safe * push, *pushes), strict=True))
        rises = together(sums=[change * (pull + pushed / 2) for change, pushed in tries])
        lowest = jnp.zeros_like(safe)
        change, pushed = jnp.zeros((2, *at.shape), at.dtype)
        for rise, tried in zip(rises, tries, strict=True):
            lowest, (change, pushed) = select(
                rise < lowest, (rise, tried), (lowest, (change, pushed))
            )
        return _Round(
            jnp.where(change == kink - at, kink, at + change),
            gradient + pushed,
            ~(turned | blocked),
            jnp.where(lowest < 0, this.rounds + 1, tuning.MAX_ROUNDS),
        )

    def unfinished(this: _Round) -> Array:
        return (highest(violations(this.at, this.gradient)) > goal) & (
            this.rounds < tuning.MAX_ROUNDS
        )

    goal = jnp.maximum(0.3, quadratic.forcing * highest(violations(theta, gradient)))
    return loop(unfinished, next_round, _Round(theta, gradient, jnp.array(True), jnp.int32(0))).at
