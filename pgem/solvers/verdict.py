"""Deciding from a Newton step whether a fit has converged or the data are separated.

    CONVERGED   the Hessian is accurate, the decrement is within tol, and no row's eta moves by 0.4
    SEPARATED   some direction helps a row for ever and hurts none (Albert & Anderson 1984)
    RUNNING     otherwise; this is reported as MAX_ITER if no more steps are allowed

A small decrement is not enough: it also vanishes on the way to infinity. Count each row's successes
and failures as rows apart, with residuals r_i and curvatures w_i <= |r_i|, and let the step move
row i by d_i. The linearised residuals r_i + w_i·d_i are orthogonal to the columns, and keep their
signs if every |d_i| < 1. By Stiemke's lemma the data are then not separated. Near a true optimum
the moves vanish, so that proves convergence.

Where progress stalls or the proof keeps failing, `_examine` allows for rounding, and asks
`separation` for a certificate. `driver.finish` adds the statuses that need no step.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.numerics import all_of, eps, largest, per_row, ratio, together, when
from pgem.numerics.control import Flag
from pgem.numerics.linalg import InverseRoot
from pgem.objective.problem import Problem
from pgem.results import RUNNING, Status, status_of
from pgem.solvers import tuning
from pgem.solvers.base import State
from pgem.solvers.separation import is_certified


class NewtonStep(NamedTuple):
    gradient: Array
    change: Array
    eta_change: Array
    slope: Array  # of the objective along `change`
    decrement: Array
    reach: Array  # the largest |eta_change|, discounted where a probability is under eps²
    accurate: Array  # whether its Hessian is within a factor of 1.3 of the observed one
    remaining: Array  # the share of the decrement that taking it could leave
    diagonal: Array  # of the Hessian
    approximate: Flag = np.False_  # whether that was approximated on purpose
    factor: InverseRoot | None = None  # of the Hessian, if it was formed


def verdict(problem: Problem, state: State, step: NewtonStep) -> Array:
    """The status at `state`, given the Newton step from it."""
    small_move = step.reach < tuning.SMALL_MOVE
    stationary = step.accurate & _is_within_tolerance(
        problem, state, step.decrement * step.remaining
    )
    # Rounding can be the obstacle only once progress is slow and little is left.
    least_gain = 100 * eps(state.eta) ** 0.5 * jnp.maximum(problem.typical_mass, 1)
    little_left = (step.decrement**2 < least_gain) | (step.reach < 1e-3)
    last_decrement = state.residual
    stalled = step.accurate & little_left & (step.decrement > last_decrement / 10)
    doubtful = jnp.where(stationary, ~small_move, stalled)
    if not problem.all_penalised:
        # Rounding hides a separating direction only if columns nearly cancel, or rows saturate.
        limit = eps(state.eta) ** -0.25
        inflation = jnp.inf if step.factor is None else step.factor.inflation
        depth = largest(problem.likelihood.log_odds(state.eta))
        well_conditioned = (inflation < limit) & (depth < 2 * math.log(limit))
        overdue = stationary | (state.n_iter >= tuning.UNEXAMINED_STEPS)
        doubtful |= problem.may_separate & ~(small_move & well_conditioned) & overdue
    status = status_of((stationary & small_move, Status.CONVERGED), otherwise=RUNNING)
    return when(doubtful, lambda _: _examine(problem, state, step, stationary), status)


def _is_within_tolerance(problem: Problem, state: State, distance: Array) -> Array:
    within = distance <= problem.tolerance
    if not problem.adjustment.majorises:
        return within
    # Where rounding stops progress short of the margin, the tolerance itself will do.
    close = distance <= problem.tolerance / tuning.MAJORISATION_MARGIN
    return close | (within & (distance >= state.residual))


def _misjudged(
    problem: Problem, state: State, step: NewtonStep, change: Array, eta_change: Array
) -> Array:
    """The error that rounding in the gradient gives a Newton step, as a multiple of `change`.

    Sums over sorted, identical rows can err far more than usual. Where columns cancel in `change`,
    its slope is free of that when taken from `eta_change`, in which they have cancelled already.
    """
    likelihood = problem.likelihood
    rows = likelihood.gradient(state.eta), likelihood.curvature(state.eta)(eta_change)
    slope, curvature = together(sums=[values * eta_change for values in rows])
    penalty = problem.penalty.gradient(state.theta) - step.gradient, problem.penalty.times(change)
    missed, stiffness = together(sums=[values * change for values in penalty])
    return ratio(jnp.abs(slope + missed), curvature + stiffness)


class _Rounding(NamedTuple):
    explains_gain: Array
    eta_is_resolved: Array
    noise: Array  # in the gradient
    weight: Array  # the sum of the rows' curvatures, over their typical mass


def _rounding(problem: Problem, state: State, step: NewtonStep) -> _Rounding:
    likelihood = problem.likelihood
    rounding = eps(state.eta)
    mass = problem.typical_mass
    # The gradient's rounding error in column j is about noise·sqrt(diagonal_j).
    weights = likelihood.curvature(state.eta).sizes / mass
    errors = jnp.abs(likelihood.gradient(state.eta)) / mass + weights * (1 + jnp.abs(state.eta))
    weight, squared_error = together(sums=[weights, errors**2])
    noise = rounding * jnp.sqrt(mass * (1 + ratio(squared_error, weight)))
    prior = per_row(problem.penalty.diagonal, state.theta) * jnp.abs(state.theta)
    size, of_prior, granularity = together(
        sums=[
            step.diagonal * step.change**2,
            prior * jnp.abs(step.change),
            step.diagonal * (rounding * state.theta) ** 2,
        ]
    )
    slope_error = noise * jnp.sqrt(size) + rounding * of_prior
    gain = step.decrement**2
    within_rounding = gain <= jnp.maximum(tuning.NOISE_MARGIN * slope_error, tuning.NO_GAIN * mass)
    # Rounding in the line search shows as a gain too small to count that no longer falls.
    stuck = (step.decrement >= 0.9 * state.residual) & (state.residual > 0)
    within_rounding |= stuck & (gain <= rounding * mass * weight)
    # Coefficients that cancel can grow until their last digits decide eta, and then nothing holds.
    resolved = granularity < 0.01 * jnp.maximum(mass * weight, 1)
    return _Rounding(step.accurate & within_rounding, resolved, noise, weight)


def _examine(problem: Problem, state: State, step: NewtonStep, stationary: Array) -> Array:
    """The status, allowing for rounding."""
    likelihood = problem.likelihood
    rounding = eps(state.eta)
    mass = problem.typical_mass
    gain = step.decrement**2
    within_rounding, resolved, noise, weight = _rounding(problem, state, step)

    def rounding_move() -> Array:
        """The move that rounding in the gradient could cause, or hide, in the weakest direction."""
        assert step.factor is not None
        # Identical rows round alike, so their errors add up instead of cancelling.
        alike = rounding * jnp.sqrt(mass * jnp.minimum(weight, tuning.MOST_ALIKE))
        drift = tuning.NOISE_MARGIN * (noise + alike) * step.factor.rounding_response(problem.free)
        eta_drift = problem.eta_change(drift)
        times = jnp.maximum(step.accurate, _misjudged(problem, state, step, drift, eta_drift))
        # The moves of saturated rows must count here, unless they are those of an outlier.
        # Only float64 can tell the two apart at any depth.
        shallower = state.eta / tuning.ETA_DIVISOR
        shallower = (
            jnp.clip(shallower, -tuning.DEEPEST_ETA, tuning.DEEPEST_ETA)
            if rounding < 1e-10
            else shallower
        )
        return times * likelihood.reach(shallower, eta_drift)

    near = gain <= mass
    eta_error = jnp.zeros_like(gain)
    if step.factor is not None and not problem.all_penalised:
        eta_error = jnp.where(near & problem.may_separate, rounding_move(), 0)
    surely_finite = within_rounding & resolved & ~problem.may_separate
    bounded = (step.reach + eta_error < tuning.SMALL_MOVE) | surely_finite
    # Rounding excuses a miss only if it is small in standard errors or in the predictor.
    excused = within_rounding & ((gain < 1e-3) | (step.reach < 1e-3)) & (problem.tol is None)

    converged = (stationary | (excused & resolved)) & bounded
    if problem.all_penalised:
        return status_of((converged, Status.CONVERGED), otherwise=RUNNING)

    if not likelihood.is_convex:
        return status_of(
            (converged, Status.CONVERGED),
            (_runs_off(problem, state, step, bounded), Status.SEPARATED),
        )

    # A weak penalty looks like none until the coefficients are large, but it does stop them.
    penalised_change = jnp.where(per_row(problem.penalty.maybe_flat, step.change), 0, step.change)
    # One direction may be lost in rounding while others still gain, or so far that no factor
    # is accurate.
    singular = ~step.accurate & (gain <= tuning.NO_GAIN * mass)
    suspect = near & ((within_rounding & ~bounded) | (eta_error >= tuning.SMALL_MOVE) | singular)
    suspect &= problem.bound_on_change(penalised_change) < tuning.SMALL_MOVE
    unpenalised = all_of((step.change == 0) | per_row(problem.penalty.unpenalised, step.change))
    separated = unpenalised & likelihood.recedes(step.eta_change)
    suspect &= problem.may_separate & ~separated
    # Where the finite part of theta is large, the step may be the better guess at the direction.
    guess = jnp.where(state.n_iter % 2 == 1, step.change, state.theta)
    separated = when(suspect, lambda _: is_certified(problem, guess, state.eta), separated)
    return status_of(
        (separated, Status.SEPARATED),
        (converged, Status.CONVERGED),
        (suspect & (state.n_iter >= tuning.LONGEST_DOUBT), Status.NUMERICAL_FAILURE),
        otherwise=RUNNING,
    )


def _runs_off(problem: Problem, state: State, step: NewtonStep, bounded: Array) -> Array:
    """For a loss that is not convex, and so has no certificate: long steps that gain nothing."""
    rounding = eps(state.eta)
    gain = step.decrement**2 / jnp.minimum(problem.typical_mass, 1)
    # Damped steps can understate what is left, so they must go on for longer.
    is_trusted = step.accurate | (state.n_iter >= tuning.LONGEST_DOUBT)
    least = jnp.where(is_trusted, max(rounding**0.7, 1e-9), rounding)
    return ~bounded & (gain <= least)
