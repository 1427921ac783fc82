"""Deciding from a Newton step whether a fit has converged or the data are separated.

    CONVERGED   the step is `accurate`, leaves a decrement within tol, and has a `reach` under 0.4
    SEPARATED   some direction helps a row for ever and hurts none (Albert & Anderson 1984)
    RUNNING     otherwise; its code is MAX_ITER's, which is what a fit that stops here reports

A step is `accurate` if it solves with nearly the undamped Hessian. Its `reach` is the most that it
moves any row's eta, discounting rows too saturated to affect any sum. `remaining` is the share of
the decrement that it may leave: by default 1. In `status_of`, the first condition that holds wins.

A small decrement is not enough: it also vanishes on the way to infinity. Count each row's successes
and failures as rows apart, with residuals r_i and curvatures w_i <= |r_i|, and let the step move
row i by d_i. The linearised residuals r_i + w_i·d_i are orthogonal to the columns, and keep their
signs if every |d_i| < 1. By Stiemke's lemma the data are then not separated. Near a true optimum
the moves vanish, so that proves convergence.

Where progress stalls or the proof keeps failing, `weigh` allows for `rounding`, which may excuse a
miss of the default tol, and `separation` is asked for a certificate. `driver.finish` adds the
statuses that need no step.
"""

import math

import jax.numpy as jnp
from jax import Array

from pgem.numerics import all_of, eps, largest, per_row, when
from pgem.objective.problem import Problem
from pgem.results import RUNNING, Status, status_of
from pgem.solvers import rounding, tuning
from pgem.solvers.base import NewtonStep, State
from pgem.solvers.rounding import Evidence
from pgem.solvers.separation import is_certified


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


def _examine(problem: Problem, state: State, step: NewtonStep, stationary: Array) -> Array:
    """The status, allowing for rounding."""
    drift = None
    if step.factor is not None and not problem.all_penalised:
        drift = rounding.unit_drift(problem, step.factor)
    evidence = Evidence.of(problem, state.eta, drift)
    converged, bounded, suspect = weigh(problem, state, step, stationary, evidence)
    if problem.all_penalised:
        return status_of((converged, Status.CONVERGED), otherwise=RUNNING)
    if not problem.likelihood.is_convex:
        return status_of(
            (converged, Status.CONVERGED),
            (_runs_off(problem, state, step, bounded), Status.SEPARATED),
            otherwise=RUNNING,
        )

    unpenalised = all_of((step.change == 0) | per_row(problem.penalty.unpenalised, step.change))
    separated = unpenalised & problem.likelihood.recedes(step.eta_change)
    suspect &= ~separated
    # Where the finite part of theta is large, the step may be the better guess at the direction.
    guess = jnp.where(state.n_iter % 2 == 1, step.change, state.theta)
    separated = when(suspect, lambda _: is_certified(problem, guess, state.eta), separated)
    return status_of(
        (separated, Status.SEPARATED),
        (converged, Status.CONVERGED),
        (suspect & (state.n_iter >= tuning.LONGEST_DOUBT), Status.NUMERICAL_FAILURE),
        otherwise=RUNNING,
    )


def weigh(
    problem: Problem, state: State, step: NewtonStep, stationary: Array, evidence: Evidence
) -> tuple[Array, Array, Array]:
    """Whether the fit has converged, its optimum is finite, and rounding may hide separation.

    It reads no row, so it also serves a stream.
    """
    mass = problem.typical_mass
    gain = step.decrement**2
    within_rounding, resolved = rounding.explains_gain(problem, state, step, evidence)
    near = gain <= mass
    eta_error = jnp.zeros_like(gain)
    if evidence.drift is not None:
        hidden = rounding.hidden_move(problem, state, step, evidence)
        eta_error = jnp.where(near & problem.may_separate, hidden, 0)
    surely_finite = within_rounding & resolved & ~problem.may_separate
    bounded = (step.reach + eta_error < tuning.SMALL_MOVE) | surely_finite
    # Rounding excuses a miss only if it is small in standard errors or in the predictor.
    excused = within_rounding & ((gain < 1e-3) | (step.reach < 1e-3)) & (problem.tol is None)
    converged = (stationary | (excused & resolved)) & bounded

    # A weak penalty looks like none until the coefficients are large, but it does stop them.
    penalised_change = jnp.where(per_row(problem.penalty.maybe_flat, step.change), 0, step.change)
    # One direction may be lost in rounding while others still gain, or so far that no factor
    # is accurate.
    singular = ~step.accurate & (gain <= tuning.NO_GAIN * mass)
    suspect = near & ((within_rounding & ~bounded) | (eta_error >= tuning.SMALL_MOVE) | singular)
    suspect &= problem.bound_on_change(penalised_change) < tuning.SMALL_MOVE
    return converged, bounded, suspect & problem.may_separate


def _runs_off(problem: Problem, state: State, step: NewtonStep, bounded: Array) -> Array:
    """For a loss that is not convex, and so has no certificate: long steps that gain nothing."""
    unit = eps(state.theta)
    gain = step.decrement**2 / jnp.minimum(problem.typical_mass, 1)
    # Damped steps can understate what is left, so they must go on for longer.
    is_trusted = step.accurate | (state.n_iter >= tuning.LONGEST_DOUBT)
    least = jnp.where(is_trusted, max(unit**0.7, 1e-9), unit)
    return ~bounded & (gain <= least)
