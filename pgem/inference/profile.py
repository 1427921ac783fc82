"""Where the profile of the objective in one parameter has risen by a given amount."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pgem.numerics import eps, inner, loop, per_row, ratio, root_of
from pgem.objective import Problem
from pgem.results import RUNNING, Status, status_of
from pgem.solvers import Run, Solver, State
from pgem.solvers.base import advance
from pgem.solvers.caution import SURELY_DOWNHILL, cautious_hessian, next_caution
from pgem.solvers.line_search import line_search

_MAX_TRIALS, _MAX_STEPS = 60, 300
# A profile that is still flat once the typical row's predictor has moved this far never rises.
_ENDLESS = 200.0


class _ToInfimum(Solver):
    """Damped Newton until nothing is left to gain, whether or not theta is then finite."""

    def remember(self, problem: Problem, state: State) -> Array:
        return jnp.zeros_like(state.residual)  # the caution

    def update(self, problem: Problem, state: State) -> State:
        gradient = problem.gradient(state.theta, state.eta)
        change = -cautious_hessian(problem, state.eta, state.memory).factor()[0].solve(gradient)
        eta_change, gain = problem.eta_change(change), -inner(gradient, change)
        short = (problem.likelihood.reach(state.eta, eta_change) < SURELY_DOWNHILL) & (
            state.memory == 0
        )
        line = problem, state, gradient, change, eta_change
        length = line_search(*line, longest=8.0, wanted=~short & (state.status == RUNNING))
        length = jnp.where(short, 1, length)
        # The step that is taken squares a small gain, unless it is toward infinity.
        enough = jnp.where(
            short & (state.dispersion is None) & (problem.held is not None), 1e-4, 1e-9
        )
        done = (state.memory == 0) & (gain <= jnp.maximum(enough, 64 * eps(gain)))
        state = advance(
            problem,
            state.replace(status=status_of((done, Status.CONVERGED))),
            change,
            eta_change,
            length,
        )
        return state.replace(
            memory=next_caution(state.memory, length), residual=jnp.zeros_like(gain)
        )


def lowest(problem: Problem, theta: Array, wanted: Array | bool = True) -> State:
    """The infimum over the free parameters, from `theta`."""
    run = Run(_ToInfimum(), jnp.where(wanted, _MAX_STEPS, 0))
    return run.descend(problem, run.solver.init_at(problem, theta, problem.predictor(theta)))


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
    centre, variance = inner(held, best.theta), inner(held, covariance)
    squares = problem.design.squares(problem.weights, jnp.zeros(len(held), centre.dtype))
    unit = ratio(1, root_of(inner(held, per_row(squares, held)) / jnp.sum(problem.weights)))
    furthest, goal = 4 * jnp.abs(centre) + _ENDLESS * unit, jnp.sqrt(2 * rise)

    def trial(at: _Search) -> _Search:
        shift = centre + side * at.distance - inner(held, at.theta)
        state = lowest(own, at.theta + shift * at.tangent, at.left > 0)
        tangent = own.at(state.dispersion).tangent(state.eta)
        slope = side * inner(
            tangent.likelihood.gradient(state.eta), problem.eta_change(held.astype(shift.dtype))
        )
        height = root_of(2 * (state.objective - best.objective))
        low, high = (
            jnp.where(height < goal, at.distance, at.low),
            jnp.where(height < goal, at.high, at.distance),
        )
        newton = at.distance + (goal - height) * height / slope
        flat = height < 0.03 * goal
        inside = ~flat & (low <= newton) & (newton <= jnp.minimum(high, 4 * at.distance))
        following = jnp.where(
            inside, newton, jnp.where(jnp.isfinite(high), (low + high) / 2, 3 * low)
        )
        noise = 16 * eps(height) * jnp.abs(best.objective)
        close = inside & (jnp.abs(goal - height) <= jnp.maximum(1e-3, noise))
        endless = may_be_endless & flat & (at.distance >= furthest)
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
        jnp.minimum(goal * root_of(variance), jnp.where(may_be_endless, unit, jnp.inf)),
        jnp.nan,
    )
    left = jnp.where(wanted, _MAX_TRIALS, 0).astype(jnp.int32)
    start = _Search(
        first, jnp.zeros_like(first), jnp.full_like(first, jnp.inf), best.theta, tangent, left
    )
    return centre + side * loop(lambda at: at.left > 0, trial, start).distance
