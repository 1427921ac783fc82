"""What rounding can do to a Newton step: explain what it gains, and move rows or hide their moves.

The rows enter only through their `Evidence`, which is sums and one maximum. So a stream can gather
it in a pass, and be judged as data in memory are.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from pgem.numerics import eps, per_row, ratio, together
from pgem.numerics.linalg import InverseRoot
from pgem.objective.problem import Problem
from pgem.solvers import tuning
from pgem.solvers.base import NewtonStep, State


class RowSums(NamedTuple):
    weight: Array  # of the curvatures, over the typical mass
    squared_error: Array  # of the gradients' rounding errors, over eps and that mass
    slope: Array | None = None  # of the loss along the drift
    curvature: Array | None = None


class Evidence(NamedTuple):
    sums: RowSums
    drift: Array | None = None  # as `unit_drift` gives it, if rounding could hide separation
    reach: Array | None = None  # the most that it moves a row

    @classmethod
    def of(cls, problem: Problem, eta: Array, drift: Array | None) -> Self:
        likelihood, mass = problem.likelihood, problem.typical_mass
        gradient, curvature = likelihood.gradient(eta), likelihood.curvature(eta)
        weights = curvature.sizes / mass
        errors = jnp.abs(gradient) / mass + weights * (1 + jnp.abs(eta))
        if drift is None:
            return cls(RowSums(*together(sums=[weights, errors**2])))
        moves = problem.eta_change(drift)
        sums = together(sums=[weights, errors**2, gradient * moves, curvature(moves) * moves])
        # The moves of saturated rows must count here, unless they are those of an outlier.
        # Only float64 can tell the two apart at any depth.
        shallower = eta / tuning.ETA_DIVISOR
        if eps(eta) < 1e-10:
            shallower = jnp.clip(shallower, -tuning.DEEPEST_ETA, tuning.DEEPEST_ETA)
        return cls(RowSums(*sums), drift, likelihood.reach(shallower, moves))

    @property
    def roundings(self) -> Array:
        """The gradient's error in column j is about this times eps·sqrt(mass·H_jj)."""
        return jnp.sqrt(1 + ratio(self.sums.squared_error, self.sums.weight))


def unit_drift(problem: Problem, factor: InverseRoot) -> Array:
    """About the largest step that one rounding in each column's gradient could cause."""
    rounding = eps(problem.typical_mass) * jnp.sqrt(problem.typical_mass)
    return rounding * factor.rounding_response(problem.free)


def explains_gain(
    problem: Problem, state: State, step: NewtonStep, evidence: Evidence
) -> tuple[Array, Array]:
    """Whether rounding explains what `step` would gain, and whether theta still resolves eta."""
    rounding = eps(state.theta)
    mass = problem.typical_mass
    weight = mass * evidence.sums.weight
    prior = per_row(problem.penalty.diagonal, state.theta) * jnp.abs(state.theta)
    size, of_prior, granularity = together(
        sums=[
            step.diagonal * step.change**2,
            prior * jnp.abs(step.change),
            step.diagonal * (rounding * state.theta) ** 2,
        ]
    )
    slope_error = rounding * (evidence.roundings * jnp.sqrt(mass) * jnp.sqrt(size) + of_prior)
    gain = step.decrement**2
    within_rounding = gain <= jnp.maximum(tuning.NOISE_MARGIN * slope_error, tuning.NO_GAIN * mass)
    # Rounding in the line search shows as a gain too small to count that no longer falls.
    stuck = (step.decrement >= 0.9 * state.residual) & (state.residual > 0)
    within_rounding |= stuck & (gain <= rounding * weight)
    # Coefficients that cancel can grow until their last digits decide eta, and then nothing holds.
    return step.accurate & within_rounding, granularity < 0.01 * jnp.maximum(weight, 1)


def hidden_move(problem: Problem, state: State, step: NewtonStep, evidence: Evidence) -> Array:
    """The move of a row that rounding in the gradient could cause, or hide, at worst."""
    (weight, _, slope, curvature), drift, reach = evidence
    assert not (drift is None or reach is None or slope is None or curvature is None)
    # Identical rows round alike, so their errors add up instead of cancelling.
    alike = jnp.sqrt(jnp.minimum(weight, tuning.MOST_ALIKE))
    expected = tuning.NOISE_MARGIN * (evidence.roundings + alike)
    # Sums over sorted, identical rows can err far more than that. Where columns cancel in the
    # drift, its slope is free of the error when taken from the rows' moves, and so measures it.
    pulls = problem.penalty.gradient(state.theta) - step.gradient, problem.penalty.times(drift)
    missed, stiffness = together(sums=[pull * drift for pull in pulls])
    measured = ratio(jnp.abs(slope + missed), curvature + stiffness)
    return jnp.maximum(expected * step.accurate, measured) * reach
