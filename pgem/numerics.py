"""Small numerical and control-flow helpers."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

T = TypeVar("T")

# GPUs and TPUs round float32 operands unless told not to.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)


def inner(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)


def largest(values: Array) -> Array:
    return jnp.max(jnp.abs(values))


def diagonal_of(matrix: Array) -> Array:
    """`jnp.diagonal` as a slice, which compiles several times faster than its gather."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def eps(like: Any) -> float:
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Any) -> float:
    return float(jnp.finfo(like.dtype).tiny)


def ratio(top: Any, bottom: Array) -> Array:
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


def most_urgent(urgency: Array, count: int) -> Array:
    """Row 0, the intercept, and then the rows with the largest entries: `count` in all."""
    by_row = urgency[1:].reshape(len(urgency) - 1, -1).max(axis=1)
    # XLA selects float32 values without sorting them all.
    return jnp.pad(1 + lax.top_k(by_row.astype(jnp.float32), count - 1)[1], (1, 0))


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def mesh_of(array: Any) -> Any:
    """The abstract mesh that an array or tracer is spread over, if it has several devices."""
    mesh = jax.typeof(array).sharding.mesh if isinstance(array, Array) else None
    return mesh if mesh is not None and mesh.size > 1 and not mesh.manual_axes else None


def select(condition: Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


@jax.custom_batching.custom_vmap
def _in_any_member(condition: Array) -> Array:
    return condition


@_in_any_member.def_vmap
def _(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return _in_any_member(jnp.any(condition, axis=0)), False


def either(condition: Array, general: Callable[[], T], shortcut: Callable[[], T]) -> T:
    """`general()`, which is always right, if `condition` holds in any vmap member."""
    return lax.cond(_in_any_member(condition), general, shortcut)


def when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition`, else `value`.

    Under vmap it is skipped unless some member needs it, whereas a plain `lax.cond` would always
    run it and could broadcast a shared X.
    """
    return either(condition, lambda: select(condition, update(value), value), lambda: value)


def sparing_jvp(function: Callable[..., T], primals: Any, tangents: Any) -> tuple[T, T]:
    """`jax.jvp` that builds no array for a symbolic zero, which could be as large as X."""
    structure: Any
    leaves, structure = jax.tree.flatten(primals)
    dots = structure.flatten_up_to(tangents)
    moving = {i: dot for i, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)}

    def of_moving(values: dict[int, Array]) -> T:
        return function(*structure.unflatten([values.get(i, x) for i, x in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))
