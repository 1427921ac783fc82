"""An unknown size r: after each step in theta it takes its best value for the new means.

    r = argmin loss(eta, r),  by Newton's method in log r, inside a bracket

This is the alternation of `MASS::glm.nb` (Venables & Ripley 2002). It converges quickly because the
expected information has no term between r and theta.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pgem.families.base import Likelihood
from pgem.families.negative_binomial import POISSON
from pgem.numerics import eps, inner, loop, ratio, together
from pgem.numerics.control import Flag
from pgem.numerics.differentiation import as_result_of, constant, implicit
from pgem.numerics.linalg import Operator
from pgem.objective import tuning
from pgem.objective.problem import Adjustment, Problem


class _SearchInR(NamedTuple):
    log_r: Array
    low: Array
    high: Array
    trials: Array


class Derivatives(NamedTuple):
    """Of the loss in log r."""

    slope: Array
    curvature: Array
    cross: Array  # of its gradient in theta

    @classmethod
    def of(cls, problem: Problem, eta: Array, r: Array) -> "Derivatives":
        def gradients(r: Array) -> tuple[Array, Array]:
            likelihood = problem.at(r).likelihood
            return jnp.sum(likelihood.dispersion_gradient(eta)), likelihood.gradient(eta)

        (slope, _), (curvature, rows) = jax.jvp(gradients, (r,), (r,))
        return cls(slope, curvature, problem.design.rmatvec(rows))

    def profile(self, inverse: Operator, moves: Flag) -> tuple[Array, Array]:
        """As `Adjustment.profile`."""
        pull = inverse(self.cross)
        return pull, ratio(1, jnp.where(moves, self.curvature - inner(self.cross, pull), 0))


class Dispersion(Adjustment):
    def estimate(self, problem: Problem, eta: Array, coarse: Flag = False) -> Array:
        found = _best(*constant((problem.likelihood, eta, problem.tolerance)), coarse)
        return as_result_of(_stationary, (problem.likelihood, eta), found)

    def at(self, problem: Problem, dispersion: Array) -> Problem:
        return problem.replace(likelihood=problem.likelihood.replace(dispersion=dispersion))

    def is_finite(self, dispersion: Array) -> Array:
        return dispersion < POISSON / 2

    def scores(self, problem: Problem, eta: Array) -> Array:
        return problem.likelihood.dispersion_gradient(eta)

    def profile(
        self, problem: Problem, eta: Array, inverse: Operator, moves: Array
    ) -> tuple[Array, Array]:
        found = Derivatives.of(problem, eta, problem.likelihood.dispersion)
        return found._replace(cross=jnp.where(problem.free, found.cross, 0)).profile(inverse, moves)


def _stationary(given: tuple[Likelihood, Array], r: Array) -> Array:
    """`r`, at which the loss is level, as a function of the likelihood and the means."""
    finite = r < POISSON / 2
    log_r = jnp.log(jnp.where(finite, r, 1))

    def slope(log_r: Array, given: tuple[Likelihood, Array] = given) -> Array:
        return jnp.sum(given[0].replace(dispersion=jnp.exp(log_r)).dispersion_gradient(given[1]))

    curvature = jax.grad(slope)(log_r, constant(given))
    moved = implicit(slope, log_r, lambda right: right * ratio(1, curvature))
    return jnp.where(finite, r * jnp.exp(moved - log_r), r)


def _best(likelihood: Likelihood, eta: Array, tol: Array, coarse: Flag) -> Array:
    """The nearest minimum of the loss downhill from the current r, to `tol` standard errors.

    Newton's steps are kept inside a bracket. If the loss still falls where mu²/r is lost in the
    rounding of mu, the answer is `POISSON`. With `coarse`, any short step is the last.
    """
    floor = math.log(tuning.SMALLEST_R)
    ceiling = likelihood.dispersion_scale(eta) - math.log(eps(eta)) / 2
    ceiling = jnp.minimum(ceiling, math.log(POISSON / 4))
    mass = likelihood.mass
    log_mean = ratio(*together(sums=[mass * jnp.where(mass > 0, eta, 0), mass]))

    def scores(log_r: Array) -> Array:
        return likelihood.replace(dispersion=jnp.exp(log_r)).dispersion_gradient(eta)

    def trial(at: _SearchInR) -> _SearchInR:
        log_r = at.log_r
        # Not `together`: XLA would do all this work inside that sum, one row at a time.
        slope, curvature = map(jnp.sum, jax.jvp(scores, (log_r,), (jnp.ones_like(log_r),)))
        low = jnp.where(slope < 0, log_r, at.low)
        high = jnp.where(slope < 0, at.high, log_r)
        step, convex = step_in_log_r(slope, curvature, log_r < log_mean)
        step = jnp.clip(step, -tuning.LONGEST_LOG_R_STEP, tuning.LONGEST_LOG_R_STEP)
        following = jnp.clip(log_r + step, floor, ceiling)
        # What a Newton step leaves is about its length times its own distance in standard errors.
        close = (jnp.abs(step) < 0.03) & (step**2 * jnp.sqrt(jnp.abs(curvature)) <= tol / 10)
        close = convex & (close | (coarse & (jnp.abs(step) < 0.3)))
        bracketed = close | ((low < following) & (following < high)) | (following == log_r)
        following = jnp.where(bracketed, following, (low + high) / 2)
        stuck = ~(jnp.abs(following - log_r) > 8 * eps(log_r) * (1 + jnp.abs(log_r)))
        following = jnp.where(jnp.isfinite(following), following, log_r)
        following = jnp.where((log_r >= ceiling) & (slope <= 0), jnp.inf, following)
        return _SearchInR(
            following, low, high, jnp.where(close | stuck, tuning.R_TRIALS, at.trials + 1)
        )

    log_r = jnp.minimum(jnp.log(likelihood.dispersion), ceiling)
    infinity = jnp.full_like(log_r, jnp.inf)
    start = _SearchInR(log_r, -infinity, infinity, jnp.int32(0))
    end = loop(lambda at: at.trials < tuning.R_TRIALS, trial, start)
    return jnp.minimum(jnp.exp(end.log_r), POISSON)


def step_in_log_r(slope: Array, curvature: Array, below_means: Flag) -> tuple[Array, Array]:
    """Newton's step, given the loss's derivatives in log r; and whether its model is convex.

    Where r is below the means, the loss is nearly a gamma's, a·r - b·log(r). Above them it is
    nearly quadratic in 1/r. The step is to the minimum of whichever applies, and may be infinite.
    """
    sign = jnp.where(below_means, 1, -1)
    stiffness = curvature + jnp.where(below_means, 0, slope)
    newton = sign * jnp.log1p(jnp.maximum(-sign * slope / stiffness, -1))
    convex = stiffness > 0
    return jnp.where(convex, newton, -jnp.sign(slope) * tuning.LONGEST_LOG_R_STEP), convex
