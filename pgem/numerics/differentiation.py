"""Holding values constant, and derivatives that build no zeros."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from pgem.numerics.control import is_plain

T = TypeVar("T")


def constant(tree: T) -> T:
    """`lax.stop_gradient`, which costs nothing where there can be no derivative."""
    return tree if is_plain() else lax.stop_gradient(tree)


def constant_unless(condition: Array, tree: T) -> T:
    """`tree`, with zero derivatives unless `condition` holds, even where they would be NaN."""
    if is_plain():
        return tree
    return jax.tree.map(lambda leaf: jnp.where(condition, leaf, lax.stop_gradient(leaf)), tree)


def sparing_jvp(
    function: Callable[..., T], primals: tuple[object, ...], tangents: tuple[object, ...]
) -> tuple[T, T]:
    """`jax.jvp` that builds no array for a symbolic zero, which could be as large as X."""
    structure: Any
    leaves, structure = jax.tree.flatten(primals)
    dots = structure.flatten_up_to(tangents)
    moving = {i: dot for i, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)}

    def of_moving(values: dict[int, Array]) -> T:
        return function(*structure.unflatten([values.get(i, x) for i, x in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))
