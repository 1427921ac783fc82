"""Preconditioned limited-memory BFGS (Nocedal & Wright 2006, section 7.2).

The inverse Hessian is a preconditioner M, updated by the last few steps s and gradient differences
y so that it takes each y to its s. Far from the optimum this runs on the objective itself, and
learns the curvature while it changes. Near it, it runs on Newton's quadratic, where its line search
is exact and its iterates are those of conjugate gradients (Nazareth 1979).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from pgem.families import RowCurvature
from pgem.numerics import count, dot, inner, loop, ratio, select, together, when
from pgem.numerics.control import Flag, negated, repeat
from pgem.objective import Problem
from pgem.objective.preconditioner import Preconditioner
from pgem.solvers import tuning

T = TypeVar("T")


class Iterate(NamedTuple):
    change: Array
    eta_change: Array
    rows: Array  # the gradient in eta
    gradient: Array
    preconditioned: Array  # M·gradient
    size: Array  # gradientᵀ·M·gradient
    first_size: Array
    bound: Array  # on gradientᵀ·H⁻¹·gradient, from the penalty's curvature
    gain: Array  # twice what the last step gained; 0 if none could be made
    total_gain: Array
    longest: Array  # the largest gain over size: about 1 / the least eigenvalue that was met
    taken: Array
    pairs: Array  # (tuning.LBFGS_PAIRS, 3, ...) s, y and M·y, scaled so that sᵀy = 1, in a ring


class _Trial(NamedTuple):
    length: Array
    slope: Array
    rows: Array
    number: Array


def minimise(
    problem: Problem,
    theta: Array,
    eta: Array,
    gradient: Array,
    curvature: RowCurvature,
    precondition: Preconditioner,
    on_objective: Flag,
    unfinished: Callable[[Iterate], Array],
) -> Iterate:
    """From `theta`: `on_objective`, or else on the quadratic with the rows' `curvature`."""

    def measured(gradient: Array, preconditioned: Array) -> tuple[Array, ...]:
        terms = precondition.bounding_terms(gradient, problem.penalty.diagonal)
        return together(sums=[gradient * preconditioned, terms])

    def step(last: Iterate) -> Iterate:
        kept = select(on_objective, tuning.LBFGS_PAIRS, 1)
        way = direction(last.gradient, last.preconditioned, last.pairs, last.taken, kept)
        eta_way = problem.eta_change(way)
        pull = problem.penalty.times(way)
        penalty_gradient = problem.penalty.gradient(theta + last.change)
        slope, penalty_slope, penalty_curvature = together(
            sums=[way * last.gradient, way * penalty_gradient, way * pull]
        )

        def exactly(trial: _Trial) -> _Trial:
            push = curvature(eta_way)
            length = ratio(-slope, inner(push, eta_way) + penalty_curvature)
            return _Trial(length, jnp.zeros_like(slope), last.rows + length * push, trial.number)

        def by_secants(trial: _Trial) -> _Trial:
            secant = jnp.fmin(jnp.fmax(slope / (slope - trial.slope), 0.1), 4)
            length = trial.length * jnp.where(trial.slope <= slope, 4, secant)
            rows = problem.likelihood.gradient(eta + last.eta_change + length * eta_way)
            own = inner(rows, eta_way) + penalty_slope + length * penalty_curvature
            return _Trial(length, own, rows, trial.number + 1)

        def is_steep(trial: _Trial) -> Array:
            flat = jnp.abs(trial.slope) <= -tuning.LBFGS_FLATNESS * slope
            return on_objective & ~flat & (trial.number < tuning.LBFGS_TRIALS)

        # As if a quarter of the step had left the slope as it was, so the first trial is all of it.
        end = _Trial(jnp.full_like(slope, 0.25), slope, last.rows, jnp.int32(0))
        end = when(negated(on_objective), exactly, loop(is_steep, by_secants, end))
        sound = (slope < 0) & (end.slope <= -tuning.LBFGS_FLATNESS * slope)
        length = jnp.where(sound, end.length, 0)
        gain = jnp.where(sound, -length * slope, 0)

        difference = problem.design.rmatvec(end.rows - last.rows) + length * pull
        difference = jnp.where(problem.free & sound, difference, 0)
        gradient = last.gradient + difference
        preconditioned = precondition(gradient)
        pair = jnp.stack([length * way, difference, preconditioned - last.preconditioned])
        pair *= jnp.sqrt(ratio(1, length * (end.slope - slope)))
        size, bound = measured(gradient, preconditioned)
        return last._replace(
            change=jnp.where(sound, last.change + length * way, last.change),
            eta_change=last.eta_change + length * eta_way,
            rows=end.rows,
            gradient=gradient,
            preconditioned=preconditioned,
            size=size,
            bound=bound,
            gain=gain,
            total_gain=last.total_gain + gain,
            longest=jnp.maximum(last.longest, gain / last.size),
            taken=last.taken + 1,
            pairs=lax.dynamic_update_index_in_dim(last.pairs, pair, _place(last.taken), 0),
        )

    preconditioned = precondition(gradient)
    size, bound = measured(gradient, preconditioned)
    zero = jnp.zeros_like(size)
    first = Iterate(
        change=jnp.zeros_like(gradient),
        eta_change=jnp.zeros_like(eta),
        rows=problem.likelihood.gradient(eta),
        gradient=gradient,
        preconditioned=preconditioned,
        size=size,
        first_size=size,
        bound=bound,
        gain=zero + jnp.inf,
        total_gain=zero,
        longest=zero,
        taken=jnp.int32(0),
        pairs=jnp.zeros((tuning.LBFGS_PAIRS, 3, *gradient.shape), gradient.dtype),
    )
    return repeat(step, lambda last: (last.gain > 0) & unfinished(last), first)


def _place(number: Array) -> Array:
    return number.astype(jnp.uint32) % tuning.LBFGS_PAIRS


def direction(
    gradient: Array,
    preconditioned: Array,
    pairs: Array,
    taken: Array,
    kept: Array | int = tuning.LBFGS_PAIRS,
) -> Array:
    """The two-loop recursion over the `kept` last pairs, with M at the scale of the very last."""
    oldest = jnp.maximum(taken - kept, 0)

    def over_pairs(step: Callable[[Array, T], T], start: T) -> T:
        only_last = isinstance(kept, int) and kept == 1  # before any step, that pair is all zeros
        return step(oldest, start) if only_last else count(oldest, taken, step, start)

    def backward(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, shares = carry
        place = _place(taken - 1 - (i - oldest))
        pair = pairs[place]
        share = dot(pair[0], rest[0])
        return rest - share * pair[1:], jnp.where(
            jnp.arange(tuning.LBFGS_PAIRS, dtype=place.dtype) == place, share, shares
        )

    def forward(i: Array, way: Array) -> Array:
        step, difference, _ = pairs[_place(i)]
        return way + (shares[_place(i)] - dot(difference, way)) * step

    downhill = -jnp.stack([gradient, preconditioned])
    rest, shares = over_pairs(backward, (downhill, jnp.zeros(tuning.LBFGS_PAIRS, downhill.dtype)))
    _, difference, pushed = pairs[_place(taken - 1)]
    stiffness = dot(difference, pushed)
    scaled = rest[1] / jnp.where((stiffness > 0) & (taken > 0), stiffness, 1)
    return over_pairs(forward, scaled)
