"""Minimising a quadratic plus a weighted lasso, within bounds, at one product with H for each step.

    pull = the subgradient that is nearest to 0
    way = -M·pull, made conjugate to the last step, with each coefficient stopped at its next kink

The step goes to the minimum along that way. While no kink is met these are the iterates of
conjugate gradients, and many coefficients can reach a kink or leave one in the same step (as in
Andrew & Gao's 2007 orthant-wise method). `active_set` is better where a solve is cheap.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pgem.m_steps import tuning
from pgem.m_steps.active_set import Quadratic, next_kink, scaled_violations
from pgem.numerics import highest, loop, ratio, together
from pgem.penalties.bounds import Bounds
from pgem.penalties.terms import one_sided_slopes


class _Iterate(NamedTuple):
    at: Array
    gradient: Array
    change: Array  # the last step
    pushed: Array  # H·change
    scale: Array  # the length that the next step is expected to have, in units of M·pull
    steps: Array


def minimise(
    quadratic: Quadratic,
    theta: Array,
    gradient: Array,
    slopes: Array,
    allowed: Array,
    bounds: Bounds | None = None,
) -> Array:
    """As `active_set.minimise`."""
    movable = jnp.isfinite(allowed)

    def worst(at: Array, gradient: Array) -> Array:
        return highest(scaled_violations(slopes, allowed, bounds, at, gradient))

    def step(last: _Iterate) -> _Iterate:
        at = last.at
        left, right = one_sided_slopes(at, slopes, bounds)
        pull = jnp.maximum(last.gradient + left, 0) + jnp.minimum(last.gradient + right, 0)
        pull = jnp.where(movable, pull, 0)
        smooth = movable & (left == right)
        way = jnp.where(smooth | (pull != 0), -quadratic.precondition(pull), 0)
        overlap, energy = together(sums=[way * last.pushed, last.change * last.pushed])
        way += jnp.maximum(ratio(-overlap, energy), 0) * last.change
        way = jnp.where(smooth | (way * jnp.sign(pull) < 0), last.scale * way, 0)
        kink = next_kink(at, way, slopes, bounds)
        stopped = (way != 0) & (jnp.abs(way) >= jnp.abs(kink - at))
        way = jnp.where(stopped, kink - at, way)

        push = quadratic.apply(way)
        closeness = jnp.where(way != 0, jnp.abs(way / (kink - at)), 0)
        slope, curvature, closest = together(sums=[way * pull, way * push], maxima=[closeness])
        best = jnp.where(slope < 0, -slope / jnp.maximum(curvature, 0), 0)
        lands = (closest >= 1) & (best > tuning.MOST_OF_THE_WAY)
        length = jnp.where(lands, 1, jnp.fmin(best, 1 / closest))
        length = jnp.where(jnp.isfinite(length), length, 0)
        arrived = (closeness == closest) & (closest > 0) & (length >= 1 / closest)
        stuck = (length == 0) & (energy == 0) & (closest < 1)
        return _Iterate(
            at=jnp.where(arrived, kink, at + length * way),
            gradient=last.gradient + length * push,
            change=length * way,
            pushed=length * push,
            scale=last.scale * jnp.clip(best, 0.25, 4),
            steps=jnp.where(stuck, tuning.MAX_CG_STEPS, last.steps + 1),
        )

    def unfinished(this: _Iterate) -> Array:
        return (worst(this.at, this.gradient) > goal) & (this.steps < tuning.MAX_CG_STEPS)

    goal = jnp.maximum(tuning.NEAR_ENOUGH, quadratic.forcing * worst(theta, gradient))
    zeros = jnp.zeros_like(theta)
    first = _Iterate(theta, gradient, zeros, zeros, jnp.ones_like(goal), jnp.int32(0))
    return loop(unfinished, step, first).at
