"""An unknown size r: after each step in theta it takes its best value for the new means."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pgem.families.base import Likelihood
from pgem.numerics import eps, inner, loop, ratio
from pgem.numerics.control import Flag
from pgem.numerics.differentiation import constant
from pgem.numerics.linalg import Operator
from pgem.objective.problem import Adjustment, Problem

# Stands for r = infinity: finite, and its square is still a float32.
POISSON = 1e18
# All-zero counts would drive r to 0.
_SMALLEST = 1e-12
# Enough to cross the whole range by strides, and then bisect one to rounding.
_MAX_TRIALS = 60
# The longest step in log r.
_STRIDE = 3.0


class _Search(NamedTuple):
    log_r: Array
    low: Array
    high: Array
    trials: Array


class Dispersion(Adjustment):
    def estimate(self, problem: Problem, eta: Array, roughly: Flag = False) -> Array:
        return _best(*constant((problem.likelihood, eta, problem.tolerance)), roughly)

    def at(self, problem: Problem, dispersion: Array) -> Problem:
        return problem.replace(likelihood=problem.likelihood.replace(dispersion=dispersion))

    def is_finite(self, dispersion: Array) -> Array:
        return dispersion < POISSON / 2

    def scores(self, problem: Problem, eta: Array) -> Array:
        return problem.likelihood.dispersion_gradient(eta)

    def profile(
        self, problem: Problem, eta: Array, inverse: Operator, moves: Array
    ) -> tuple[Array, Array]:
        def gradients(r: Array) -> tuple[Array, Array]:
            likelihood = problem.at(r).likelihood
            return likelihood.gradient(eta), jnp.sum(likelihood.dispersion_gradient(eta))

        r = problem.likelihood.dispersion
        rows, own = jax.jvp(gradients, (r,), (r,))[1]
        cross = jnp.where(problem.free, problem.design.rmatvec(rows), 0)
        pull = inverse(cross)
        return pull, ratio(1, jnp.where(moves, own - inner(cross, pull), 0))


def _slope_in_log_r(likelihood: Likelihood, eta: Array, log_r: Array) -> Array:
    return jnp.sum(likelihood.replace(dispersion=jnp.exp(log_r)).dispersion_gradient(eta))


def _best(likelihood: Likelihood, eta: Array, tol: Array, roughly: Flag) -> Array:
    """The nearest minimum of the loss downhill from the current r, to `tol` standard errors.

    Where r is above the means, the loss is nearly quadratic in 1/r. Below them it is nearly a
    gamma's, a·r - b·log(r). Newton's method fits whichever applies, and is kept inside a bracket.
    If the loss still falls where mu²/r is lost in the rounding of mu, the answer is `POISSON`.
    With `roughly`, any short step is the last.
    """
    floor = math.log(_SMALLEST)
    ceiling = likelihood.dispersion_scale(eta) - math.log(eps(eta)) / 2
    ceiling = jnp.minimum(ceiling, math.log(POISSON / 4))
    mass = likelihood.mass
    log_mean = ratio(inner(mass, jnp.where(mass > 0, eta, 0)), jnp.sum(mass))

    def trial(at: _Search) -> _Search:
        s = at.log_r
        slope, bend = jax.jvp(
            lambda s: _slope_in_log_r(likelihood, eta, s), (s,), (jnp.ones_like(s),)
        )
        low, high = jnp.where(slope < 0, s, at.low), jnp.where(slope < 0, at.high, s)
        sign, stiffness = jnp.where(s < log_mean, 1, -1), bend + jnp.where(s < log_mean, 0, slope)
        convex = stiffness > 0
        newton = sign * jnp.log1p(jnp.maximum(-sign * slope / stiffness, -1))
        step = jnp.clip(jnp.where(convex, newton, -jnp.sign(slope) * _STRIDE), -_STRIDE, _STRIDE)
        following = jnp.clip(s + step, floor, ceiling)
        # What a Newton step leaves is about its length times its own distance in standard errors.
        close = convex & (jnp.abs(step) < 0.03) & (step**2 * jnp.sqrt(jnp.abs(bend)) <= tol / 10)
        close |= roughly & convex & (jnp.abs(step) < 0.3)
        bracketed = close | ((low < following) & (following < high)) | (following == s)
        following = jnp.where(bracketed, following, (low + high) / 2)
        stuck = ~(jnp.abs(following - s) > 8 * eps(s) * (1 + jnp.abs(s)))
        following = jnp.where(jnp.isfinite(following), following, s)
        following = jnp.where((s >= ceiling) & (slope <= 0), jnp.inf, following)
        return _Search(following, low, high, jnp.where(close | stuck, _MAX_TRIALS, at.trials + 1))

    log_r = jnp.minimum(jnp.log(likelihood.dispersion), ceiling)
    start = _Search(
        log_r, jnp.full_like(log_r, -jnp.inf), jnp.full_like(log_r, jnp.inf), jnp.int32(0)
    )
    end = loop(lambda at: at.trials < _MAX_TRIALS, trial, start)
    return jnp.minimum(jnp.exp(end.log_r), POISSON)
