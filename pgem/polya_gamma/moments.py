"""Closed forms for PG(b, c)."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pgem.numerics.settings import usual_promotion

# The closed forms are 0/0 at c = 0, and their derivatives cancel well beyond it. Below this
# radius they are ratios of entire series with positive terms, of which 14 reach float64's accuracy.
_SERIES_RADIUS = 3.0


def _factorial_series(square: Array, first: int) -> Array:
    """sum_k square^k / (2k + first)!"""
    total = jnp.zeros_like(square)
    for k in reversed(range(14)):
        total = total * square + 1 / math.factorial(2 * k + first)
    return total


def _split(c: ArrayLike) -> tuple[Array, Array, Array]:
    """Where the series applies, and a safe argument for it (c²) and for the closed form (|c|)."""
    c = jnp.asarray(c, jnp.result_type(c, float))
    near = jnp.abs(c) < _SERIES_RADIUS
    return near, jnp.where(near, c, 0) ** 2, jnp.where(near, _SERIES_RADIUS, jnp.abs(c))


@jax.jit
@usual_promotion()
def mean(b: ArrayLike, c: ArrayLike) -> Array:
    """E[omega] = b·tanh(c/2) / (2c) for omega ~ PG(b, c); b/4 at c = 0. Arguments broadcast.

    >>> float(pgem.polya_gamma.mean(2.0, 0.0))
    0.5
    """
    return _mean(b, *_split(c))


def mean_at_square(b: Array, square: Array) -> Array:
    """`mean` as a function of c², in which it is smooth at 0."""
    near = square < _SERIES_RADIUS**2
    return _mean(b, near, jnp.where(near, square, 0), jnp.sqrt(jnp.where(near, 1, square)))


def _mean(b: ArrayLike, near: Array, square: Array, far: Array) -> Array:
    decay = jnp.exp(-far)
    series = _factorial_series(square, 1) / (2 + 2 * _factorial_series(square, 0))
    return jnp.asarray(b) * jnp.where(near, series, (1 - decay) / (1 + decay) / (2 * far))


@jax.jit
@usual_promotion()
def variance(b: ArrayLike, c: ArrayLike) -> Array:
    """Var[omega] = b·(sinh c - c) / (4c³·cosh²(c/2)); b/24 at c = 0. Arguments broadcast.

    >>> round(float(pgem.polya_gamma.variance(24.0, 0.0)), 6)
    1.0
    """
    near, square, far = _split(c)
    decay = jnp.exp(-far)
    series = _factorial_series(square, 3) / (2 + 2 * _factorial_series(square, 0))
    closed = (1 - decay**2 - 2 * far * decay) / (2 * (1 + decay) ** 2) * (1 / far) ** 3
    return jnp.asarray(b) * jnp.where(near, series, closed)


def log_cosh_of_half(square: Array) -> Array:
    """log cosh(c/2) as a function of c², which may be negative down to -pi²."""
    near = square < _SERIES_RADIUS**2
    small = jnp.where(near, square / 4, 0)
    far = jnp.sqrt(jnp.where(near, 1, square))
    closed = far / 2 + jnp.log1p(jnp.exp(-far)) - math.log(2)
    return jnp.where(near, jnp.log1p(small * _factorial_series(small, 2)), closed)


@jax.jit
@usual_promotion()
def laplace_transform(b: ArrayLike, c: ArrayLike, t: ArrayLike) -> Array:
    """E[exp(-t·omega)] = (cosh(c/2) / cosh(sqrt(c²/4 + t/2)))^b. Arguments broadcast.

    Args:
        b: the shape of PG(b, c).
        c: its tilt.
        t: where to evaluate the transform.

    Returns:
        An array of the broadcast shape. It is infinite for t <= -(c² + pi²)/2.

    >>> float(pgem.polya_gamma.laplace_transform(3.0, 2.0, 0.0))
    1.0
    """
    square = jnp.asarray(c, jnp.result_type(c, t, float)) ** 2
    finite = square + 2 * t > -(math.pi**2)
    exponent = log_cosh_of_half(square) - log_cosh_of_half(jnp.where(finite, square + 2 * t, 0))
    return jnp.where(
        finite, jnp.exp(b * exponent), jnp.where(jnp.isnan(square + t), jnp.nan, jnp.inf)
    )
