"""The Polya-Gamma distribution PG(b, c) of Polson, Scott & Windle (2013)."""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

__all__ = ["mean", "variance"]

# The closed forms are 0/0 at c = 0, and their derivatives cancel well beyond it. Below this
# radius they are ratios of entire series with positive terms, of which 14 reach float64's accuracy.
_SERIES_RADIUS = 3.0


def _factorial_series(square: Array, first: int) -> Array:
    """sum_k square^k / (2k + first)!"""
    total = jnp.zeros_like(square)
    for k in reversed(range(14)):
        total = total * square + float(Fraction(1, math.factorial(2 * k + first)))
    return total


def _split(c: ArrayLike) -> tuple[Array, Array, Array]:
    """Where the series applies, and a safe argument for it (c²) and for the closed form (|c|)."""
    c = jnp.asarray(c, jnp.result_type(c, float))
    near = jnp.abs(c) < _SERIES_RADIUS
    return near, jnp.where(near, c, 0) ** 2, jnp.where(near, _SERIES_RADIUS, jnp.abs(c))


@jax.jit
def mean(b: ArrayLike, c: ArrayLike) -> Array:
    """E[omega] = b·tanh(c/2) / (2c) for omega ~ PG(b, c); b/4 at c = 0. Arguments broadcast.

    >>> float(pgem.polya_gamma.mean(2.0, 0.0))
    0.5
    """
    near, square, far = _split(c)
    decay = jnp.exp(-far)
    series = _factorial_series(square, 1) / (2 + 2 * _factorial_series(square, 0))
    return b * jnp.where(near, series, (1 - decay) / (1 + decay) / (2 * far))


@jax.jit
def variance(b: ArrayLike, c: ArrayLike) -> Array:
    """Var[omega] = b·(sinh c - c) / (4c³·cosh²(c/2)); b/24 at c = 0. Arguments broadcast.

    >>> round(float(pgem.polya_gamma.variance(24.0, 0.0)), 6)
    1.0
    """
    near, square, far = _split(c)
    decay = jnp.exp(-far)
    series = _factorial_series(square, 3) / (2 + 2 * _factorial_series(square, 0))
    closed = (1 - decay**2 - 2 * far * decay) / (2 * (1 + decay) ** 2) * (1 / far) ** 3
    return b * jnp.where(near, series, closed)
