"""A search along a line in eta, which needs no pass over X."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pgem.numerics import inner
from pgem.problem import Problem
from pgem.solvers.base import State

_MAX_TRIALS = 24
# Stop when the slope has shrunk by this factor: within 1% of the line's best, were it quadratic.
_FLAT_ENOUGH = 0.1


class _Search(NamedTuple):
    length: Array
    low: Array  # the longest length known to go downhill all the way
    high: Array
    trials: Array
    found: Array


def line_search(
    problem: Problem,
    state: State,
    gradient: Array,
    change: Array,
    eta_change: Array,
    *,
    longest: Any,
    wanted: Array,
) -> Array:
    """A length t in [0, longest] at which the objective is no higher than at 0.

    It uses slopes only, which stay accurate when differences of the objective have drowned in
    rounding. By convexity f(t) - f(0) <= t·(f'(t/2) + f'(t)) / 2, so two slopes prove descent.
    """
    initial = inner(gradient, change)
    penalty_slope = inner(problem.penalty.gradient(state.theta), change)
    penalty_curvature = inner(problem.penalty.times(change), change)

    def slope(t: Array) -> Array:
        rows = problem.likelihood.gradient(state.eta + t * eta_change)
        return inner(rows, eta_change) + penalty_slope + t * penalty_curvature

    def trial(at: _Search) -> _Search:
        t = at.length
        halfway, there = slope(t / 2), slope(t)
        flat = jnp.abs(there) <= -_FLAT_ENOUGH * initial
        found = (halfway + there <= 0) & (flat | ((t >= longest) & (there <= 0)))
        low = jnp.where(there <= 0, t, jnp.where(halfway <= 0, jnp.maximum(at.low, t / 2), at.low))
        high = jnp.where(there <= 0, at.high, jnp.where(halfway <= 0, t, t / 2))
        secant = jnp.where(there > halfway, t - there * (t / 2) / (there - halfway), jnp.inf)
        secant = jnp.where(halfway <= 0, secant, t / 2 * initial / (initial - halfway))
        margin = (high - low) / 8
        inside = jnp.fmin(jnp.fmax(secant, low + margin), high - margin)
        beyond = jnp.fmin(jnp.fmax(secant, 1.25 * t), jnp.minimum(4 * t, longest))
        following = jnp.where(jnp.isfinite(high), inside, beyond)
        return _Search(jnp.where(found, t, following), low, high, at.trials + 1, found)

    # Where curvature has vanished a step can be astronomically long: begin at a sane one.
    sane = (16 + 2 * jnp.max(jnp.abs(state.eta))) / jnp.max(jnp.abs(eta_change))
    zero = jnp.zeros_like(initial)
    trials = jnp.where(wanted & (initial < 0), 0, _MAX_TRIALS)
    start = _Search(jnp.minimum(sane, 1), zero, zero + jnp.inf, trials, jnp.array(False))
    end = lax.while_loop(lambda at: ~at.found & (at.trials < _MAX_TRIALS), trial, start)
    return jnp.where(end.found, end.length, end.low)
