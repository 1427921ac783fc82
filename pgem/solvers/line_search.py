"""A line search by slopes alone, in eta, so that it needs no pass over X.

Slopes stay accurate when differences of the objective f have drowned in rounding, and by convexity
f(b) - f(a) <= (b - a)·f'(b), so they can prove descent. The minimum is bracketed and approached by
secants, as in Hager & Zhang's (2005) search under the approximate Wolfe conditions.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pgem.numerics import inner, largest, loop, select, together
from pgem.numerics.control import counted
from pgem.numerics.differentiation import as_result_of, constant, with_derivatives_of
from pgem.objective.problem import Problem
from pgem.solvers import tuning
from pgem.solvers.base import State


class Line(NamedTuple):
    """theta + length·change, for a length from 0 to `longest`."""

    change: Array
    eta_change: Array
    reach: Array  # as in a `NewtonStep`
    slope: Array  # of the objective, at length 0
    penalty_slope: Array  # the part of that from a sparse penalty, taken as constant
    longest: Array
    wanted: Array  # or else the length is 0
    surely_downhill: Array  # in which case the length is 1
    damps_if_short: Array  # whether a short length would show that Newton's curvature misleads

    @classmethod
    def none(cls, state: State) -> "Line":
        zero = jnp.zeros((), state.theta.dtype)
        no = jnp.array(False)
        return cls(jnp.zeros_like(state.theta), jnp.zeros_like(state.eta), *[zero] * 4, *[no] * 3)


class _Point(NamedTuple):
    length: Array
    slope: Array


class _Bracket(NamedTuple):
    length: Array  # the next to try; at the end, the answer
    low: _Point  # the furthest point known to slope down
    high: _Point  # the nearest point known not to
    rise: Array  # an upper bound on f(low) - f(0)
    trials: Array


def line_search(problem: Problem, state: State, line: Line, trials: int | None = None) -> Array:
    """A length at which the objective is no higher than at 0; if asked, after so many `trials`."""
    searching = line.wanted & ~line.surely_downhill & (line.slope < 0)
    length = (line.wanted & line.surely_downhill).astype(line.slope.dtype)
    return jnp.where(searching, _search(problem, state, line, searching, trials), length)


def reversible_search(problem: Problem, state: State, line: Line) -> Array:
    """`line_search`, which `grad` can follow."""
    given = problem, state.replace(memory=None), line
    return as_result_of(_counted_search, given, line_search(*constant(given)))


def _counted_search(given: tuple[Problem, State, Line], found: Array) -> Array:
    return with_derivatives_of(found, line_search(*given, trials=tuning.LINE_TRIALS))


def _search(problem: Problem, state: State, line: Line, wanted: Array, trials: int | None) -> Array:
    most = trials or tuning.LINE_TRIALS
    pulls = problem.penalty.gradient(state.theta), problem.penalty.times(line.change)
    penalty_slope, penalty_curvature = together(sums=[pull * line.change for pull in pulls])
    penalty_slope += line.penalty_slope

    def trial(last: _Bracket) -> _Bracket:
        t = last.length
        rows = problem.likelihood.gradient(state.eta + t * line.eta_change)
        here = _Point(t, inner(rows, line.eta_change) + penalty_slope + t * penalty_curvature)
        down = here.slope <= 0
        low, high = select(down, (here, last.high), (last.low, here))
        rise = last.rise + jnp.where(down, (t - last.low.length) * here.slope, 0)
        is_bracketed = jnp.isfinite(high.length)
        width = jnp.where(is_bracketed, high.length - low.length, 0)

        low_will_do = (low.slope >= tuning.LINE_FLATNESS * line.slope) | (
            low.length >= line.longest
        )
        # Taking all of `longest` is worth a steeper slope: that is where zeros become exact.
        allowed = jnp.where(high.length >= line.longest, 0.4, tuning.LINE_FLATNESS)
        high_is_flat = high.slope <= -allowed * line.slope
        high_will_do = high_is_flat & (rise + width * high.slope <= 0)
        done = low_will_do | high_will_do | (last.trials == most - 1)

        inside = jnp.where(high_is_flat, 0.5, _quotient(low.slope, low.slope - high.slope))
        inside = low.length + width * jnp.fmin(jnp.fmax(inside, 1 / 8), 7 / 8)
        beyond = t + (t - last.low.length) * jnp.abs(
            _quotient(here.slope, last.low.slope - here.slope)
        )
        beyond = jnp.fmin(jnp.fmax(beyond, 1.1 * t), jnp.minimum(4 * t, line.longest))
        following = jnp.where(is_bracketed, inside, beyond)
        length = jnp.where(done, jnp.where(high_will_do, high.length, low.length), following)
        return _Bracket(length, low, high, rise, jnp.where(done, most, last.trials + 1))

    # Where curvature has vanished a step can be astronomically long: begin at a sane one.
    sane = _quotient(16 + 2 * largest(state.eta), largest(line.eta_change))
    zero = jnp.zeros_like(line.slope)
    first = _Bracket(
        jnp.minimum(sane, 1),
        _Point(zero, line.slope),
        _Point(zero + jnp.inf, zero + jnp.inf),
        zero,
        jnp.where(wanted, 0, most).astype(jnp.int32),
    )
    if trials is None:
        return loop(lambda last: last.trials < most, trial, first).length
    return counted(
        most, lambda _, last: select(last.trials < most, trial(last), last), first
    ).length


def _quotient(above: Array, below: Array) -> Array:
    """Vast or 0 where it would not be finite, since that would put NaN in reverse derivatives."""
    usual = jnp.isfinite(below) & (below != 0)
    vast = jnp.where(below == 0, tuning.VAST_LENGTH * jnp.abs(jnp.sign(above)), 0)
    return jnp.where(usual, jnp.where(usual, above, 0) / jnp.where(usual, below, 1), vast)
