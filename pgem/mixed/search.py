"""Minimising the marginal objective: a trust region, with secant updates between exact Hessians.

Each step minimises the quadratic model within a box along its eigenvectors, so it also leaves a
saddle, which a variance of 0 often is. The Hessian is exact at the start, where the symmetric
rank-one updates (Nocedal & Wright 2006, section 6.2) mislead, and at the end. Only an exact one can
declare convergence: it has no negative curvature, and its step leaves a decrement within `tol`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pgem.mixed.laplace import Curvature, Effects, Marginal, Mode, Point
from pgem.numerics import all_of, diagonal_of, eps, inner, matmul, ratio, select, when
from pgem.numerics.driving import drive
from pgem.objective import Problem
from pgem.results import RUNNING, Status, status_of

# The most steps on one exact Hessian.
_PATIENCE = 8
# In units of eta.
_FIRST_RADIUS = 1.0
_LARGEST_RADIUS = 16.0
_ROUGHEST_MODE = 0.03
# In standard errors: the most that rounding excuses, which leaves 0.005 of the log-likelihood.
_NEAREST = 0.1
# A curvature under this, for rows of unit weight, says nothing about a parameter's scale.
_SLIGHT = 1e-3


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
        near = jnp.clip(jnp.sqrt(noise), 2 * rounding**0.25, _NEAREST) * (problem.tol is None)
        return cls(problem.tolerance, near, max_iter, problem.typical_mass, noise)


class State(NamedTuple):
    point: Point
    hessian: Array
    moves: Effects  # of the mode, where the Hessian was last exact
    age: Array  # the steps since it was exact
    step: Array
    radius: Array
    decrement: Array
    n_iter: Array
    status: Array

    @classmethod
    def at(cls, marginal: Marginal, theta: Array, mode: Mode, status: Array) -> "State":
        """Before theta has been evaluated."""
        infinity = jnp.full((), jnp.inf, theta.dtype)
        zeros = jnp.zeros_like(theta)
        shapes = jax.eval_shape(lambda: marginal.given(theta).factor(mode.eta)[0])
        factor = jax.tree.map(jnp.zeros_like, shapes.replace(pattern=None))
        inverse = [jnp.zeros((len(u), *u.shape), u.dtype) for u in mode.u]
        return cls(
            point=Point(theta, mode, infinity, zeros, factor, inverse),
            moves=[jnp.zeros((len(theta), *u.shape), u.dtype) for u in mode.u],
            hessian=jnp.eye(len(theta), dtype=theta.dtype),
            age=jnp.int32(_PATIENCE),
            step=zeros,
            radius=jnp.full_like(infinity, _FIRST_RADIUS),
            decrement=infinity,
            n_iter=jnp.int32(-1),
            status=status,
        )


class Spectrum(NamedTuple):
    """Of a Hessian that has been scaled by its diagonal."""

    directions: Array  # in theta, as columns
    curvatures: Array  # along them, and no less than rounding could hide
    concave: Array

    @classmethod
    def of(cls, hessian: Array, typical_mass: Array) -> "Spectrum":
        slight = _SLIGHT * jnp.minimum(typical_mass, 1)
        scale = jax.lax.rsqrt(jnp.abs(diagonal_of(hessian)) + slight)
        values, vectors = jnp.linalg.eigh(scale * hessian * scale[:, None])
        flat = eps(hessian) ** 0.5
        return cls(scale[:, None] * vectors, jnp.maximum(jnp.abs(values), flat), values < -flat)

    @property
    def inverse_root(self) -> Array:
        return self.directions * jax.lax.rsqrt(self.curvatures)

    def decrement(self, gradient: Array) -> Array:
        return jnp.linalg.norm(matmul(gradient, self.inverse_root))

    def step(self, gradient: Array, radius: Array) -> Array:
        slopes = matmul(gradient, self.directions)
        longest = radius / jnp.linalg.norm(self.directions, axis=0)
        lengths = jnp.clip(-slopes / self.curvatures, -longest, longest)
        to_the_edge = jnp.where(slopes > 0, -longest, longest)
        return matmul(self.directions, jnp.where(self.concave, to_the_edge, lengths))


def descend(marginal: Marginal, limits: Limits, state: State) -> State:
    return drive(_is_running, _turn, (marginal, limits), state, 200 * marginal.work)


def _is_running(constants: tuple[Marginal, Limits], state: State) -> Array:
    return (state.n_iter < 0) | ((state.status == RUNNING) & (state.n_iter < constants[1].max_iter))


def _turn(constants: tuple[Marginal, Limits], state: State) -> State:
    marginal, limits = constants
    last = state.point
    theta = last.theta + state.step
    # The mode need only be as exact as the step was short.
    short = jnp.clip(state.decrement / 100, eps(theta) ** 0.3, _ROUGHEST_MODE)
    mode, found = marginal.given(theta).find_mode(last, short)
    trial, second_derivatives = marginal.evaluate(theta, mode.u)

    finite = found & jnp.isfinite(trial.value) & all_of(jnp.isfinite(trial.gradient))
    gain = jnp.where(finite, _gain(last, trial, limits.noise), -jnp.inf)
    expected = -inner(state.step, last.gradient + matmul(state.hessian, state.step) / 2)
    length = jnp.linalg.norm(state.step)
    accepted = finite & ((gain > 0) | (length == 0))
    point = select(accepted, trial, last)
    poor = ~(gain > expected / 4)
    radius = jnp.where(gain > expected * 0.7, jnp.maximum(2 * length, state.radius), state.radius)
    radius = jnp.where(poor & (length > 0), jnp.minimum(length, radius) / 4, radius)
    radius = jnp.minimum(radius, _LARGEST_RADIUS)

    still_exact = (state.age == 0) & ~accepted
    # Differences of gradients over the last, short step would add only rounding.
    ending = (state.age == 0) & (state.decrement <= jnp.maximum(10 * limits.tol, limits.near))
    updated = _secant_update(state.hessian, state.step, trial.gradient - last.gradient)
    hessian = jnp.where(finite & ~ending & ~still_exact, updated, state.hessian)
    spectrum = Spectrum.of(hessian, limits.typical_mass)
    decrement = spectrum.decrement(point.gradient)
    stalled = (decrement <= limits.near) & (decrement >= 0.7 * state.decrement)
    within = (decrement <= limits.tol) & (state.decrement <= 10 * limits.tol)
    converged = ending & ~spectrum.concave.any() & (within | stalled)

    age = jnp.where(still_exact, 0, state.age + 1)
    doubted = poor | stalled | (age > _PATIENCE) | (decrement <= 10 * limits.tol)
    refresh = (doubted | (state.n_iter + 1 >= limits.max_iter)) & ~converged & ~still_exact

    def exact(_: object) -> tuple[Curvature, Spectrum]:
        curvature = second_derivatives()
        return curvature, Spectrum.of(curvature.hessian, limits.typical_mass)

    curvature, spectrum = when(
        refresh & accepted, exact, (Curvature(hessian, state.moves), spectrum)
    )
    decrement = spectrum.decrement(point.gradient)
    status = status_of(
        (state.status != RUNNING, state.status),
        (~jnp.isfinite(point.value + decrement), Status.NUMERICAL_FAILURE),
        (converged, Status.CONVERGED),
    )
    # After a step that failed, the next turn stays where it is, and finds the Hessian there.
    step = jnp.where(refresh & ~accepted, 0, spectrum.step(point.gradient, radius))
    age = jnp.where(refresh, jnp.where(accepted, 0, _PATIENCE), age)
    return State(point, *curvature, age, step, radius, decrement, state.n_iter + 1, status)


def _gain(last: Point, trial: Point, noise: Array) -> Array:
    """The fall in the objective. Where the trapezoid rule agrees to rounding, it is more exact."""
    fall = last.value - trial.value
    by_slopes = inner(last.gradient + trial.gradient, last.theta - trial.theta) / 2
    rounding = noise + eps(fall) ** 0.75 * (1 + jnp.abs(trial.value))
    return jnp.where(jnp.abs(fall - by_slopes) <= rounding, by_slopes, fall)


def _secant_update(hessian: Array, step: Array, difference: Array) -> Array:
    missed = difference - matmul(hessian, step)
    along = inner(missed, step)
    scale = jnp.abs(diagonal_of(hessian))
    # Where the two are nearly orthogonal, the update would be large and ill-founded.
    usable = along**2 > 1e-4 * inner(missed, ratio(missed, scale)) * inner(step, step * scale)
    return jnp.where(usable, hessian + missed * missed[:, None] / along, hessian)
