"""Special functions that keep their accuracy, and that of their derivatives, at the extremes."""

import math

import jax.numpy as jnp
from jax import Array

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


def _fold_at_zero(x: Array) -> tuple[Array, Array]:
    # Not abs(x): each branch must be analytic for the derivatives at 0 to be right.
    positive = x >= 0
    return positive, jnp.exp(jnp.where(positive, -x, x))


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
    tail = jnp.log1p(decay)
    return jnp.where(positive, x, 0) + tail, jnp.where(positive, 0, -x) + tail


def stirling_error(x: Array) -> Array:
    """log(x!) - (x + 1/2)·log(x) + x - log(2 pi)/2, for x > 0."""
    # The asymptotic series is exact to float64 from 10 on; below, step up by the recurrence.
    small = x < 10
    low = jnp.where(small, x, 1)
    inverse = 1 / jnp.where(small, low + 10, x)
    series = jnp.zeros_like(x)
    for term in (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = series * inverse**2 + term
    rising = math.prod((low + k) * inverse for k in range(1, 10))
    descent = (low + 0.5) * -jnp.log(low * inverse) - jnp.log(rising) - 10
    return series * inverse + jnp.where(small, descent, 0)


def log_factorial_excess(x: Array) -> Array:
    """log(x!) - x·log(x) + x: what is left of a factorial in the saddle-point form. 0 at 0."""
    safe = jnp.where(x > 0, x, 1)
    return jnp.where(x > 0, stirling_error(safe) + 0.5 * jnp.log(safe) + HALF_LOG_TWO_PI, 0)


def divergence(count: Array, log_expected: Array, excess: Array) -> Array:
    """count·log(count/expected) + expected - count, given excess = expected - count.

    Large terms cancel in that expression, so near expected = count it is summed as a series in
    v = excess / (expected + count), after Loader (2000).
    """
    near = jnp.abs(excess) < 0.2 * count
    v = jnp.where(near, excess, 0) / jnp.where(near, 2 * count + excess, 1)
    series = jnp.zeros_like(v)
    for k in range(17, 1, -2):
        series = series * v**2 + 1 / k
    direct = count * (jnp.log(jnp.where(count > 0, count, 1)) - log_expected) + excess
    return jnp.where(near, excess * v - 2 * (count * v) * v**2 * series, direct)
