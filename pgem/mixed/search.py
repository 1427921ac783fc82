"""Minimising the marginal objective: a trust region, with secant updates between exact Hessians.

Each step minimises the quadratic model within a box along its eigenvectors, so it also leaves a
saddle, which a variance of 0 often is. The Hessian is exact at the start, wherever the updates
mislead, and at the end. Only an exact one can declare convergence: it has no negative curvature,
its step was short, and that step has left a decrement within `tol`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pgem.mixed import tuning
from pgem.mixed.laplace import Curvature, Evaluation, Marginal, Mode
from pgem.mixed.spectrum import Spectrum, secant_update
from pgem.numerics import all_of, any_of, eps, inner, matmul, select, when
from pgem.numerics.driving import drive
from pgem.objective import Problem
from pgem.results import RUNNING, Status, status_of


class Limits(NamedTuple):
    tol: Array
    near: Array  # a decrement that will do if rounding keeps it from falling
    max_iter: Array
    typical_mass: Array
    noise: Array  # in the determinant, whose pivots are differences of sums of curvatures

    @classmethod
    def of(cls, problem: Problem, max_iter: Array) -> "Limits":
        rounding = eps(problem.weights)
        noise = 8 * rounding * problem.likelihood.totals().min()
        near = jnp.clip(jnp.sqrt(noise), 2 * rounding**0.25, tuning.NEAREST_MISS) * (
            problem.tol is None
        )
        return cls(problem.tolerance, near, max_iter, problem.typical_mass, noise)


class SearchState(NamedTuple):
    point: Evaluation
    curvature: Curvature
    age: Array  # the steps since that was exact
    step: Array  # the next, in its basis
    radius: Array
    decrement: Array
    n_iter: Array
    status: Array

    @classmethod
    def at(cls, marginal: Marginal, theta: Array, mode: Mode, status: Array) -> "SearchState":
        """Before theta has been evaluated."""
        infinity = jnp.full((), jnp.inf, theta.dtype)
        zeros = jnp.zeros_like(theta)
        unit = jnp.eye(len(theta), dtype=theta.dtype)
        shapes = jax.eval_shape(lambda: marginal.given(theta).factor(mode.eta)[0])
        factor = jax.tree.map(jnp.zeros_like, shapes.replace(pattern=None))
        inverse = [jnp.zeros((len(u), *u.shape), u.dtype) for u in mode.u]
        moves = [jnp.zeros((len(theta), *u.shape), u.dtype) for u in mode.u]
        return cls(
            point=Evaluation(theta, mode, infinity, zeros, factor, inverse),
            curvature=Curvature(unit, unit, moves),
            age=jnp.int32(tuning.STEPS_ON_A_HESSIAN),
            step=zeros,
            radius=jnp.full_like(infinity, tuning.FIRST_RADIUS),
            decrement=infinity,
            n_iter=jnp.int32(-1),
            status=status,
        )


def spectrum_of(curvature: Curvature, limits: Limits) -> Spectrum:
    return Spectrum.of(curvature.basis, curvature.hessian, limits.typical_mass)


def descend(marginal: Marginal, limits: Limits, state: SearchState) -> SearchState:
    return drive(_is_running, _turn, (marginal, limits), state, 200 * marginal.work)


def _is_running(constants: tuple[Marginal, Limits], state: SearchState) -> Array:
    return (state.n_iter < 0) | ((state.status == RUNNING) & (state.n_iter < constants[1].max_iter))


def _turn(constants: tuple[Marginal, Limits], state: SearchState) -> SearchState:
    """Try the step, update the Hessian, judge the result, and choose the next step."""
    marginal, limits = constants
    last = state.point
    basis, hessian, _ = state.curvature
    change = matmul(basis, state.step)
    # The mode need only be as exact as the step was short.
    short = jnp.clip(state.decrement / 100, eps(change) ** 0.3, tuning.ROUGHEST_MODE)
    mode, found = marginal.given(last.theta + change).find_mode(last, short)
    trial, second_derivatives = marginal.evaluate(last.theta + change, mode.u)

    finite = found & jnp.isfinite(trial.value) & all_of(jnp.isfinite(trial.gradient))
    gain = jnp.where(finite, _gain(last, trial, limits.noise), -jnp.inf)
    expected = -inner(change, last.gradient) - inner(state.step, matmul(hessian, state.step)) / 2
    length = jnp.linalg.norm(change)
    accepted = finite & ((gain > 0) | (length == 0))
    point = select(accepted, trial, last)
    poor = ~(gain > tuning.POOR_GAIN * expected)
    radius = _next_radius(state.radius, length, poor, gain > tuning.GOOD_GAIN * expected)

    still_exact = (state.age == 0) & ~accepted
    # Differences of gradients over the last, short step would add only rounding.
    ending = (state.age == 0) & (
        state.decrement <= jnp.maximum(tuning.LAST_STEP * limits.tol, limits.near)
    )
    updated = secant_update(hessian, state.step, matmul(trial.gradient - last.gradient, basis))
    hessian = jnp.where(finite & ~ending & ~still_exact, updated, hessian)
    curvature = state.curvature._replace(hessian=hessian)
    spectrum = spectrum_of(curvature, limits)

    decrement = spectrum.decrement(point.gradient)
    stalled = (decrement <= limits.near) & (decrement >= tuning.STALLED_SHARE * state.decrement)
    within = (decrement <= limits.tol) & (state.decrement <= tuning.LAST_STEP * limits.tol)
    converged = ending & (within | stalled) & ~any_of(spectrum.concave) & ~spectrum.unresolved

    # An exact Hessian is wanted where this one is in doubt, and where it may be the last.
    age = jnp.where(still_exact, 0, state.age + 1)
    doubted = poor | stalled | (age > tuning.STEPS_ON_A_HESSIAN)
    final = (decrement <= tuning.LAST_STEP * limits.tol) | (state.n_iter + 1 >= limits.max_iter)
    wanted = ((doubted | final) & ~converged & ~still_exact) | spectrum.unresolved

    def exact(_: object) -> tuple[Curvature, Spectrum]:
        own = second_derivatives(jnp.where(spectrum.unresolved, spectrum.inverse_root, basis))
        return own, spectrum_of(own, limits)

    curvature, spectrum = when(wanted & accepted, exact, (curvature, spectrum))
    age = jnp.where(wanted, jnp.where(accepted, 0, tuning.STEPS_ON_A_HESSIAN), age)
    # After a step that failed, the next turn stays where it is, and finds the Hessian there.
    step = jnp.where(wanted & ~accepted, 0, spectrum.step(point.gradient, radius))
    decrement = spectrum.decrement(point.gradient)
    status = status_of(
        (state.status != RUNNING, state.status),
        (~jnp.isfinite(point.value + decrement), Status.NUMERICAL_FAILURE),
        (converged, Status.CONVERGED),
    )
    return SearchState(point, curvature, age, step, radius, decrement, state.n_iter + 1, status)


def _next_radius(radius: Array, length: Array, poor: Array, good: Array) -> Array:
    grown = jnp.where(good, jnp.clip(2 * length, radius, tuning.LARGEST_RADIUS), radius)
    return jnp.where(poor & (length > 0), jnp.minimum(length, radius) / 4, grown)


def _gain(last: Evaluation, trial: Evaluation, noise: Array) -> Array:
    """The fall in the objective. Where the trapezoid rule agrees to rounding, it is more exact."""
    fall = last.value - trial.value
    by_slopes = inner(last.gradient + trial.gradient, last.theta - trial.theta) / 2
    rounding = noise + eps(fall) ** 0.75 * (1 + jnp.abs(trial.value))
    return jnp.where(jnp.abs(fall - by_slopes) <= rounding, by_slopes, fall)
