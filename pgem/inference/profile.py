"""Where the profile of the objective in one parameter has risen by a given amount."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pgem.inference import tuning
from pgem.numerics import eps, inner, loop, per_row, ratio, root_of
from pgem.objective import Problem
from pgem.objective.costs import Method
from pgem.results import Status, status_of
from pgem.solvers import State, newton
from pgem.solvers.base import NewtonStep
from pgem.solvers.tuning import SURELY_DOWNHILL


def _at_infimum(problem: Problem, state: State, step: NewtonStep) -> Array:
    """Whether nothing is left to gain, be theta finite or not."""
    # The step that is taken squares a small gain, unless it is toward infinity.
    squared = (step.reach < SURELY_DOWNHILL) & problem.adjustment.is_plain
    enough = jnp.where(squared & (problem.held is not None), 1e-4, 1e-9)
    gain = jnp.abs(step.slope)
    done = (state.memory.damping == 0) & (gain <= jnp.maximum(enough, 64 * eps(gain)))
    return status_of((done, Status.CONVERGED))


def lowest(problem: Problem, theta: Array, wanted: Array | bool = True) -> State:
    """The infimum over the free parameters, from `theta`."""
    problem = problem.replace(method=Method(None, has_matrix=True, checks_rank=True))
    state = State.at(problem, theta, problem.predictor(theta))
    state = state.replace(
        status=jnp.where(wanted, state.status, Status.UNCHECKED),
        memory=newton.Memory.of(problem, exact=True),
    )
    end = newton.descend(problem, state, jnp.int32(tuning.PROFILE_STEPS), _at_infimum)
    return end.replace(objective=problem.at(end.dispersion).value(end.theta, end.eta))


class _Search(NamedTuple):
    distance: Array  # the next to try; at the end, the answer
    low: Array  # the furthest known to lie inside
    high: Array  # the nearest known not to
    theta: Array  # at the last trial
    tangent: Array  # how that moves with the parameter
    left: Array


def bound(
    problem: Problem,
    best: State,
    place: Array,
    side: Array,
    covariance: Array,
    rise: Array,
    may_be_endless: Array,
) -> Array:
    """For the parameter at this `place` in the flat theta, and its column of the `covariance`.

    Newton's method on the root of the rise, which is nearly linear, kept inside a bracket.
    """
    held = (jnp.arange(best.theta.size) == place).reshape(best.theta.shape)
    own = problem.replace(free=problem.free & ~held, held=held).at(best.dispersion)
    centre = inner(held, best.theta)
    variance = inner(held, covariance)
    squares = problem.design.squares(problem.weights, jnp.zeros(len(held), centre.dtype))
    unit = ratio(1, root_of(inner(held, per_row(squares, held)) / jnp.sum(problem.weights)))
    furthest = 4 * jnp.abs(centre) + tuning.ENDLESS_PROFILE * unit
    goal = jnp.sqrt(2 * rise)

    def trial(at: _Search) -> _Search:
        shift = centre + side * at.distance - inner(held, at.theta)
        state = lowest(own, at.theta + shift * at.tangent, at.left > 0)
        tangent = own.at(state.dispersion).tangent(state.eta)
        slope = side * inner(
            tangent.likelihood.gradient(state.eta), problem.eta_change(held.astype(shift.dtype))
        )
        height = root_of(2 * (state.objective - best.objective))
        low = jnp.where(height < goal, at.distance, at.low)
        high = jnp.where(height < goal, at.high, at.distance)
        newton = at.distance + (goal - height) * height / slope
        flat = height < 0.03 * goal
        inside = ~flat & (low <= newton) & (newton <= jnp.minimum(high, 4 * at.distance))
        following = jnp.where(
            inside, newton, jnp.where(jnp.isfinite(high), (low + high) / 2, 3 * low)
        )
        noise = 16 * eps(height) * jnp.abs(best.objective)
        close = inside & (jnp.abs(goal - height) <= jnp.maximum(1e-3, noise))
        # Where the loss is not convex, a profile may level off at any height.
        level = may_be_endless & flat if problem.likelihood.is_convex else height < goal
        endless = level & (at.distance >= furthest)
        failed = state.status != Status.CONVERGED
        following = jnp.where(
            endless, jnp.inf, jnp.where(failed | (~close & (at.left == 1)), jnp.nan, following)
        )
        secant = jnp.where(held, 1, (state.theta - at.theta) / shift)
        return _Search(
            following,
            low,
            high,
            state.theta,
            secant,
            jnp.where(close | endless | failed, 0, at.left - 1),
        )

    wanted = jnp.any(held & problem.free)
    # Far out toward separation, the covariance says nothing.
    tangent = jnp.where(may_be_endless, held, ratio(covariance, variance))
    first = jnp.where(
        wanted,
        jnp.minimum(
            jnp.where(variance > 0, goal * root_of(variance), unit),
            jnp.where(may_be_endless, unit, jnp.inf),
        ),
        jnp.nan,
    )
    left = jnp.where(wanted, tuning.PROFILE_TRIALS, 0).astype(jnp.int32)
    start = _Search(
        first, jnp.zeros_like(first), jnp.full_like(first, jnp.inf), best.theta, tangent, left
    )
    return centre + side * loop(lambda at: at.left > 0, trial, start).distance
