"""Small numerical helpers."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

# GPUs and TPUs round float32 operands unless told not to.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def _accurately(function: Callable[..., Array], x: ArrayLike) -> Array:
    """A TPU's float32 is coarse unless told not to be."""
    x = jnp.asarray(x, jnp.result_type(x, float))
    return function(x, accuracy=lax.AccuracyMode.HIGHEST if x.dtype == np.float32 else None)


exp = functools.partial(_accurately, lax.exp)
log = functools.partial(_accurately, lax.log)
log1p = functools.partial(_accurately, lax.log1p)


def inner(a: Array, b: Array) -> Array:
    """Summed pairwise, so more accurate than `reductions.dot`."""
    return jnp.sum(a * b)


def sum_of(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def identity(size: int, dtype: DTypeLike = bool) -> Array:
    """A small one is a constant, which takes no kernel to fill."""
    return cast(Array, (np if size <= 128 else jnp).eye(size, dtype=dtype))


def diagonal_of(matrix: Array) -> Array:
    """`jnp.diagonal` as a slice, which compiles several times faster than its gather."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def eps(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Array) -> float:
    return float(jnp.finfo(like.dtype).tiny)


def squarable(dtype: DTypeLike) -> tuple[float, float]:
    """The least and the greatest magnitude whose squares can be summed in `dtype`."""
    limits = jnp.finfo(dtype)
    return float(limits.tiny) ** 0.45, float(limits.max) ** 0.45


def ratio(top: ArrayLike, bottom: Array) -> Array:
    """top / bottom where bottom > 0, else 0, with finite derivatives."""
    positive = bottom > 0
    return jnp.where(positive, top / jnp.where(positive, bottom, 1), 0)


def root_of(square: Array) -> Array:
    """The square root where `square` > 0, else 0, with finite derivatives. NaN stays NaN."""
    flat = square <= 0
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, square)))


def per_row(values: Array, like: Array) -> Array:
    """`values` (one per row) shaped to broadcast against `like`, which may have a class axis."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def top_rows(priority: Array, count: int) -> Array:
    """Row 0, the intercept, and then the rows with the largest entries: `count` in all."""
    by_row = priority[1:].reshape(len(priority) - 1, -1).max(axis=1)
    # XLA selects float32 values without sorting them all.
    return jnp.pad(1 + lax.top_k(by_row.astype(jnp.float32), count - 1)[1], (1, 0))


def non_negative(values: ArrayLike) -> Array:
    """Invalid settings as 0, so that a member with INVALID_INPUT spreads no NaN to a gradient."""
    return jnp.where(jnp.isfinite(values) & jnp.greater_equal(values, 0), values, 0)


def finite_or_zero(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def scrambled(bits: Array) -> Array:
    """Knuth's multiplicative hash, of uint32."""
    mixed = bits * jnp.uint32(2654435761)
    return mixed ^ (mixed >> 15)
