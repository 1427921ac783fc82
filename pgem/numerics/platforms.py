"""Loops over blocks suit a CPU's cache, and would starve a GPU or TPU with tiny launches.

The choice is made when a program is lowered. With PGEM_ROUTE=accelerator a CPU takes the others'.
"""

import os
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax

from pgem.numerics.control import is_untransformed

T = TypeVar("T")


def is_forced() -> bool:
    if (route := os.environ.get("PGEM_ROUTE", "")) not in ("", "accelerator"):
        raise ValueError(f"PGEM_ROUTE must be empty or 'accelerator', not {route!r}.")
    return bool(route)


def by_platform(on_cpu: Callable[[], T], elsewhere: Callable[[], T]) -> T:
    if is_forced():
        return elsewhere()
    if is_untransformed() and jax.default_backend() == "cpu":
        return on_cpu()
    return lax.platform_dependent(cpu=on_cpu, default=elsewhere)


def map_in_chunks(function: Callable[[Array], Array], items: Array, chunk: int) -> Array:
    """`vmap`, on a CPU for `chunk` items at a time."""
    if chunk >= len(items):
        return jax.vmap(function)(items)

    def in_turn() -> Array:
        # The last chunk is filled up, since a shorter one would be compiled apart.
        places = np.minimum(np.arange(-(-len(items) // chunk) * chunk), len(items) - 1)
        filled = items if len(places) == len(items) else items[places]
        return lax.map(function, filled, batch_size=chunk if chunk > 1 else None)[: len(items)]

    return by_platform(in_turn, lambda: jax.vmap(function)(items))
