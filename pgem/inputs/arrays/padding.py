"""Rounding shapes up to a few sizes, so that neighbouring shapes share a compiled program.

Added rows repeat the last one, with a weight of 0, so they need no mask and change no extreme.
Added columns are zeros whose coefficients are held at 0.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from pgem.design import Dense, Design, Sparse
from pgem.inputs import tuning
from pgem.inputs.arrays.matrices import Matrix, is_scipy
from pgem.numerics.arrays import (
    AnyArray,
    as_float,
    new_buffer,
    rearranged,
    rounded_up,
    stays_on_device,
    to_bits,
)
from pgem.numerics.control import is_eager


def padded_shape(X: Matrix, rounds: float = 1) -> tuple[int, int]:
    """The shape to give X, for work of about `rounds` fits."""
    n, p = X.shape
    if not can_pad(X):
        return n, p
    rows, d = rounded_up(n, tuning.FEWEST_ROWS, 4), rounded_up(p + 1, tuning.FEWEST_PARAMETERS, 2)
    if rounds * rows * d > tuning.TINY_WORK:
        d = to_bits(max(p + 1, 8), 2 if p < tuning.FEW_COLUMNS else 3)
        rows = to_bits(max(n, min(tuning.FEWEST_ROWS, tuning.TINY_WORK // d)), 2)
    if rounds * rows * d > tuning.SMALL_WORK:
        rows, d = to_bits(n, 5), to_bits(p + 1, 5)
    return rows, d - 1


def can_pad(X: Matrix) -> bool:
    """Under a transformation the caller's own program has fixed the shapes."""
    kept = isinstance(X, Array) and (
        stays_on_device(X) or X.committed or X.size > tuning.MOST_COPIED
    )
    return is_eager() and not kept


def padded_rows(values: AnyArray, n: int, dtype: DTypeLike, fill: float | None = None) -> Any:
    """A copy with `n` rows in `dtype`. JAX reads its arguments late, so it gets no one else's."""
    if isinstance(values, Array) and values.shape[0] == n:
        return values if values.dtype == dtype else as_float("rows", values, dtype)
    if stays_on_device(values):
        return _padded_on_device(values, (n, *values.shape[1:]), dtype, fill)
    padded = new_buffer((n, *values.shape[1:]), dtype)
    with np.errstate(over="ignore"):  # the infinity that results is reported by a check
        padded[: len(values)] = values
    if 0 < len(values) < n:
        padded[len(values) :] = padded[len(values) - 1] if fill is None else fill
    return padded


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _padded_on_device(
    values: Array, shape: tuple[int, ...], dtype: DTypeLike, fill: float | None = None
) -> Array:
    rows, *columns = ((0, size - own) for size, own in zip(shape, values.shape, strict=True))
    wide = jnp.pad(values.astype(dtype), [(0, 0), *columns])
    added = [rows] + [(0, 0)] * len(columns)
    if fill is None and len(values):
        return jnp.pad(wide, added, "edge")
    return jnp.pad(wide, added, constant_values=fill or 0)


def first_rows(values: Array, n: int, axis: int = 0) -> Array:
    """`values` without the rows that were added."""
    if values.shape[axis] == n:
        return values
    return rearranged(lambda array: array[(slice(None),) * axis + (slice(n),)], values)


def as_design(
    X: Matrix, shape: tuple[int, int], dtype: DTypeLike, coarsely: bool = False
) -> Design:
    """X in that shape and precision. A sparse one's added rows are empty."""
    if is_scipy(X):
        X = X.astype(dtype)  # a copy, so that the caller's is not resized
        X.resize(shape)
        coarsely |= is_eager() and math.prod(shape) <= tuning.SMALL_WORK
        return Sparse.of_scipy(X, dtype, rounded_up(X.nnz, max(shape), 2) if coarsely else 0)
    if hasattr(X, "nse"):
        return Sparse.of_traced(X, dtype)
    if isinstance(X, Array) and X.shape == shape:
        return Dense.of(X if X.dtype == dtype else X.astype(dtype))
    if stays_on_device(X):
        return Dense.of(_padded_on_device(X, shape, dtype))
    n, p = X.shape
    padded = new_buffer(shape, dtype)
    with np.errstate(over="ignore"):
        padded[:n, :p] = X
    if n:
        padded[n:] = padded[n - 1]
    sent_once = is_eager() and padded.size > tuning.TINY_WORK
    return Dense.of(jax.device_put(padded) if sent_once else padded)
