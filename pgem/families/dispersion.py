"""Maximising a likelihood over its size r, with the means held fixed."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem.families.base import Likelihood
from pgem.numerics import eps, inner, ratio

# Stands for r = infinity: finite, and its square is still a float32.
POISSON = 1e18
_SMALLEST = 1e-12
_MAX_TRIALS = 60
# The longest step in log r.
_STRIDE = 3.0


class _Search(NamedTuple):
    log_r: Array
    low: Array
    high: Array
    trials: Array


def is_finite(dispersion: Array) -> Array:
    return dispersion < POISSON / 2


def slope_in_log_r(likelihood: Likelihood, eta: Array, log_r: Array) -> Array:
    return jnp.sum(likelihood.replace(dispersion=jnp.exp(log_r)).dispersion_gradient(eta))


def best_dispersion(likelihood: Likelihood, eta: Array, tol: Array, roughly: Any) -> Array:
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
            lambda s: slope_in_log_r(likelihood, eta, s), (s,), (jnp.ones_like(s),)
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
    end = lax.while_loop(lambda at: at.trials < _MAX_TRIALS, trial, start)
    return jnp.minimum(jnp.exp(end.log_r), POISSON)
