"""A search along a line in eta, which needs no pass over X."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pgem.numerics import inner, largest, loop, select
from pgem.objective.problem import Problem
from pgem.solvers.base import State

# Each trial shrinks the bracket by an eighth or more, and most by far more.
_MAX_TRIALS = 32
# Stop when the slope has shrunk by this factor: within 1% of the line's best, were it quadratic.
_FLAT_ENOUGH = 0.1


class _Point(NamedTuple):
    length: Array
    slope: Array


class _Search(NamedTuple):
    length: Array  # the next to try; at the end, the answer
    low: _Point  # the furthest point known to slope down
    high: _Point  # the nearest point known not to
    rise: Array  # an upper bound on f(low) - f(0)
    trials: Array


def line_search(
    problem: Problem,
    state: State,
    gradient: Array,
    change: Array,
    eta_change: Array,
    *,
    longest: float,
    wanted: Array,
    extra_slope: Array | float = 0.0,
) -> Array:
    """A length t in [0, longest] at which objective + t·extra_slope is no higher than at 0.

    It uses slopes only, which stay accurate when differences of the objective have drowned in
    rounding. By convexity f(b) - f(a) <= (b - a)·f'(b), so slopes can prove descent.
    """
    initial = inner(gradient, change) + extra_slope
    penalty_slope = inner(problem.penalty.gradient(state.theta), change) + extra_slope
    penalty_curvature = inner(problem.penalty.times(change), change)

    def trial(at: _Search) -> _Search:
        t = at.length
        rows = problem.likelihood.gradient(state.eta + t * eta_change)
        here = _Point(t, inner(rows, eta_change) + penalty_slope + t * penalty_curvature)
        down = here.slope <= 0
        low, high = select(down, (here, at.high), (at.low, here))
        rise = at.rise + jnp.where(down, (t - at.low.length) * here.slope, 0)
        width = high.length - low.length

        low_will_do = (low.slope >= _FLAT_ENOUGH * initial) | (low.length >= longest)
        # Taking all of `longest` is worth a steeper slope: that is where zeros become exact.
        allowed = jnp.where(high.length >= longest, 0.4, _FLAT_ENOUGH)
        high_is_flat = high.slope <= -allowed * initial
        high_will_do = high_is_flat & (rise + width * high.slope <= 0)
        done = low_will_do | high_will_do | (at.trials == _MAX_TRIALS - 1)

        inside = jnp.where(high_is_flat, 0.5, low.slope / (low.slope - high.slope))
        inside = low.length + width * jnp.fmin(jnp.fmax(inside, 1 / 8), 7 / 8)
        beyond = t + (t - at.low.length) * jnp.abs(here.slope / (at.low.slope - here.slope))
        beyond = jnp.fmin(jnp.fmax(beyond, 1.1 * t), jnp.minimum(4 * t, longest))
        following = jnp.where(jnp.isfinite(width), inside, beyond)
        length = jnp.where(done, jnp.where(high_will_do, high.length, low.length), following)
        return _Search(length, low, high, rise, jnp.where(done, _MAX_TRIALS, at.trials + 1))

    # Where curvature has vanished a step can be astronomically long: begin at a sane one.
    sane = (16 + 2 * largest(state.eta)) / largest(eta_change)
    wanted &= initial < 0
    zero = jnp.zeros_like(initial)
    start = _Search(
        jnp.where(wanted, jnp.minimum(sane, 1), 0),
        _Point(zero, initial),
        _Point(zero + jnp.inf, zero + jnp.inf),
        zero,
        jnp.where(wanted, 0, _MAX_TRIALS).astype(jnp.int32),
    )
    return loop(lambda at: at.trials < _MAX_TRIALS, trial, start).length
