"""A run of limited-memory BFGS steps, offered to the solver as one step.

Far from the optimum this learns the curvature while it changes, in about half the passes over X
that Newton's steps by conjugate gradients take. It only steers: the solver's own line search
proves the whole move to be downhill, and convergence is left to a Newton step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pgem.numerics import count, inner, loop, ratio, select
from pgem.numerics.linalg import Operator
from pgem.objective import Problem

PAIRS = 8
# A length will do once the slope has shrunk by this factor, which the first usually has.
_FLAT_ENOUGH = 0.5
_MAX_TRIALS = 8


class Stride(NamedTuple):
    change: Array
    eta_change: Array
    gradient: Array
    distance: Array  # the estimated decrement before the last step; 0 if no step could be made
    taken: Array
    steps: Array  # the last `PAIRS`, in a ring
    turns: Array  # the change in the gradient over each


class _Trial(NamedTuple):
    length: Array
    slope: Array
    rows: Array
    number: Array


def stride(
    problem: Problem,
    theta: Array,
    eta: Array,
    gradient: Array,
    base: Operator,
    most: Array,
    goal: Array,
) -> Stride:
    """Up to `most` steps from `theta`, or until the decrement seems to be under `goal`."""

    def step(at: Stride) -> Stride:
        way = direction(at.gradient, at.steps, at.turns, at.taken, base)
        eta_direction, initial = problem.eta_change(way), inner(at.gradient, way)
        end = _search(problem, theta + at.change, eta + at.eta_change, way, eta_direction, initial)
        move, distance = end.length * way, jnp.sqrt(-end.length * initial)
        gradient = problem.gradient_from(theta + at.change + move, end.rows)
        place, sound = at.taken % PAIRS, (distance > 0) & jnp.isfinite(gradient).all()
        sound &= end.slope <= -_FLAT_ENOUGH * initial
        moved = at.change + move, at.eta_change + end.length * eta_direction
        return Stride(
            *select(sound, moved, (at.change, at.eta_change)),
            gradient,
            jnp.where(sound, distance, 0),
            at.taken + 1,
            at.steps.at[place].set(move),
            at.turns.at[place].set(gradient - at.gradient),
        )

    zeros, ring = jnp.zeros_like(gradient), jnp.zeros((PAIRS, *gradient.shape), gradient.dtype)
    unknown = jnp.full((), jnp.inf, gradient.dtype)
    start = Stride(zeros, jnp.zeros_like(eta), gradient, unknown, jnp.int32(0), ring, ring)
    return loop(lambda at: (at.taken < most) & (at.distance > goal), step, start)


def direction(gradient: Array, steps: Array, turns: Array, taken: Array, base: Operator) -> Array:
    """Nocedal's two loops, around `base` at the scale that the last pair suggests."""
    kept = jnp.minimum(taken, PAIRS)

    def pair(age: Array | int) -> tuple[Array, Array, Array]:
        place = (taken - 1 - age) % PAIRS
        return steps[place], turns[place], inner(steps[place], turns[place])

    def backward(age: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        step, turn, bend = pair(age)
        share = ratio(inner(step, carry[0]), bend)
        return carry[0] - share * turn, carry[1].at[age].set(share)

    def forward(i: Array, direction: Array) -> Array:
        step, turn, bend = pair(kept - 1 - i)
        return direction + (shares[kept - 1 - i] - ratio(inner(turn, direction), bend)) * step

    rest, shares = count(0, kept, backward, (-gradient, jnp.zeros(PAIRS, gradient.dtype)))
    _, turn, bend = pair(0)
    scale = jnp.where(bend > 0, ratio(bend, inner(turn, base(turn))), 1)
    return count(0, kept, forward, scale * base(rest))


def _search(
    problem: Problem, theta: Array, eta: Array, change: Array, eta_change: Array, initial: Array
) -> _Trial:
    penalty_slope = inner(problem.penalty.gradient(theta), change)
    penalty_bend = inner(problem.penalty.times(change), change)

    def trial(last: _Trial) -> _Trial:
        secant = jnp.fmin(jnp.fmax(initial / (initial - last.slope), 0.1), 4)
        length = last.length * jnp.where(last.slope <= initial, 4, secant)
        rows = problem.likelihood.gradient(eta + length * eta_change)
        slope = inner(rows, eta_change) + penalty_slope + length * penalty_bend
        return _Trial(length, slope, rows, last.number + 1)

    def unfinished(last: _Trial) -> Array:
        return ~(jnp.abs(last.slope) <= -_FLAT_ENOUGH * initial) & (last.number < _MAX_TRIALS)

    # As if a quarter of the step had left the slope as it was, so the first trial is all of it.
    return loop(unfinished, trial, _Trial(jnp.full_like(initial, 0.25), initial, eta, jnp.int32(0)))
