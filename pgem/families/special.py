"""Special functions that keep their accuracy, and that of their derivatives, at the extremes."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.numerics import exp, log, log1p

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


def _fold_at_zero(x: Array) -> tuple[Array, Array]:
    # Not abs(x): each branch must be analytic for the derivatives at 0 to be right.
    positive = x >= 0
    return positive, exp(jnp.where(positive, -x, x))


def logistic_pair(x: Array) -> tuple[Array, Array]:
    """p = 1 / (1 + exp(-x)) and 1 - p, each to full relative accuracy."""
    positive, decay = _fold_at_zero(x)
    large = 1 / (1 + decay)
    return jnp.where(positive, 1, decay) * large, jnp.where(positive, decay, 1) * large


def logistic_contrast(x: Array, a: Array, b: Array) -> Array:
    """a·p - b·(1 - p)."""
    positive, decay = _fold_at_zero(x)
    return jnp.where(positive, (a - b * decay) / (1 + decay), (a * decay - b) / (1 + decay))


def softplus_pair(x: Array) -> tuple[Array, Array]:
    """log(1 + exp(x)) and log(1 + exp(-x))."""
    positive, decay = _fold_at_zero(x)
    tail = log1p(decay)
    return jnp.where(positive, x, 0) + tail, jnp.where(positive, 0, -x) + tail


# The coefficients of 1/x, 1/x³, ... in Stirling's series, which is exact to float64 from x = 10 on.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    total = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


@polynomial.defjvp
def _(coefficients: Sequence[float], x: tuple[Array], dx: tuple[Array]) -> tuple[Array, Array]:
    # Differentiating Horner's rule would store each of its partial sums for every row.
    derivative = [k * coefficient for k, coefficient in enumerate(coefficients)][1:]
    return polynomial(coefficients, *x), polynomial(derivative, *x) * dx[0]


@jax.custom_jvp
def _reciprocal(x: Array) -> Array:
    return 1 / x


@_reciprocal.defjvp
def _(x: tuple[Array], dx: tuple[Array]) -> tuple[Array, Array]:
    # JAX's own rule divides again, by a square that can overflow.
    inverse = _reciprocal(*x)
    return inverse, -inverse * (inverse * dx[0])


def _raised_to_ten(x: Array) -> tuple[Array, Array, Array]:
    """Where x < 10, a safe copy of those values, and 1/x with 10 added to them."""
    small = x < 10
    low = jnp.where(small, x, 1)
    return small, low, _reciprocal(jnp.where(small, low + 10, x))


def stirling_error(x: Array) -> Array:
    """log(x!) - (x + 1/2)·log(x) + x - log(2 pi)/2, for x > 0."""
    small, low, inverse = _raised_to_ten(x)
    step = jnp.where(small, inverse, 0.1)
    rising = math.prod((low + k) * step for k in range(1, 10))
    descent = (low + 0.5) * -log(low * step) - log(rising) - 10
    return polynomial(_STIRLING, inverse**2) * inverse + jnp.where(small, descent, 0)


def stirling_slope(x: Array) -> Array:
    """The derivative of `stirling_error`: digamma(x) - log(x) + 1/(2x)."""
    small, low, inverse = _raised_to_ten(x)
    series = polynomial([-(2 * k + 1) * c for k, c in enumerate(_STIRLING)], inverse**2)
    # The sum of 1/(x + k) for k from 0 to 10, with the ends halved, taken in pairs as one fraction.
    # That is one division for each row, in place of eleven and their derivatives.
    u = low * (low + 10) / 100
    top = u + 0.125
    bottom = u * (u + 0.25)
    for k in range(1, 5):
        pair = u + k * (10 - k) / 100
        top = top * pair + bottom
        bottom = bottom * pair
    harmonic = (low + 5) / 50 * top * _reciprocal(bottom)
    return series * inverse**2 + jnp.where(small, -log(low * inverse) - harmonic, 0)


def divergence(count: Array, log_ratio: Array, excess: Array) -> Array:
    """count·log_ratio + excess, where log_ratio = log(count/expected), excess = expected - count.

    The two terms cancel near expected = count, so there it is summed as a series in
    v = excess / (expected + count), after Loader (2000).
    """
    near = jnp.abs(excess) < 0.2 * count
    v = jnp.where(near, excess, 0) / jnp.where(near, 2 * count + excess, 1)
    series = polynomial([1 / k for k in range(3, 19, 2)], v**2)
    return jnp.where(near, excess * v - 2 * (count * v) * v**2 * series, count * log_ratio + excess)


def half_deviance(count: Array, log_expected: Array, excess: Array) -> Array:
    """count·log(count/expected) + excess, given excess = expected - count."""
    safe = jnp.where(count > 0, count, 1)
    return jnp.where(count > 0, divergence(safe, log(safe) - log_expected, excess), excess)


def minus_log_poisson(count: Array, log_expected: Array, excess: Array) -> Array:
    """log(count!) - count·log(expected) + expected, given excess = expected - count.

    Binomial, multinomial and negative-binomial probabilities are ratios of Poisson ones, and in
    that form their large terms never meet.
    """
    safe = jnp.where(count > 0, count, 1)
    log_count = log(safe)
    general = stirling_error(safe) + log_count / 2 + HALF_LOG_TWO_PI
    general += divergence(safe, log_count - log_expected, excess)
    # The Taylor series at 0, so that derivatives in the count are right there too.
    at_zero = excess + count * (1 - np.euler_gamma - log_expected + count * math.pi**2 / 12)
    return jnp.where(count > 0, general, at_zero)
