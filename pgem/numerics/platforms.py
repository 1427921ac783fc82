"""Loops over blocks suit a CPU's cache, and would starve a GPU or TPU with tiny launches.

The choice is made when a program is lowered. With PGEM_ROUTE=accelerator a CPU takes the others'.
"""

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from pgem.numerics.control import is_eager, is_traced
from pgem.numerics.settings import varying

T = TypeVar("T")

# The bytes of a device that does not say, or for which a program is only being exported.
_USUAL_MEMORY = 2**34
# An accelerator takes in this many parts what would copy a large X, or any X for each member.
PARTS_OF_X = 16

_FOR_CPU = contextvars.ContextVar[bool | None]("whether the program is a CPU's", default=None)


def is_forced() -> bool:
    if (route := os.environ.get("PGEM_ROUTE", "")) not in ("", "accelerator"):
        raise ValueError(f"PGEM_ROUTE must be empty or 'accelerator', not {route!r}.")
    return bool(route)


@contextlib.contextmanager
def tracing_for(cpu: bool) -> Iterator[None]:
    token = _FOR_CPU.set(cpu)
    try:
        yield
    finally:
        _FOR_CPU.reset(token)


def is_cpu(arrays: object = None) -> bool:
    """Whether the program that is being lowered, or a plain call on `arrays`, takes a CPU's way."""
    if (known := _FOR_CPU.get()) is not None:
        return known
    if is_forced():
        return False
    for leaf in jax.tree.leaves(arrays):
        if isinstance(leaf, Array) and not is_traced(leaf) and leaf.committed:
            device: Any = next(iter(leaf.sharding.device_set))
            return bool(device.platform == "cpu")
    return default_platform() == "cpu"


def _default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def default_platform() -> str:
    return str(_default_device().platform)


def memory_budget() -> int:
    """The bytes for work side by side: half of the device's, which also holds the data."""
    return int((_default_device().memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)) // 2


def by_platform(on_cpu: Callable[[], T], elsewhere: Callable[[], T], arrays: object = None) -> T:
    """For a plain call, the `arrays` say where it runs."""
    if is_eager() or is_forced() or _FOR_CPU.get() is not None:
        return on_cpu() if is_cpu(arrays) else elsewhere()
    return lax.platform_dependent(
        cpu=lambda: varying(on_cpu()), default=lambda: varying(elsewhere())
    )


def unless_mapped(alone: Callable[[], T], mapped: Callable[[], T]) -> T:
    """`alone()`, or under `vmap` the equal `mapped()`. Reverse mode cannot cross it."""
    if is_eager():
        return alone()
    first, like = jax.make_jaxpr(alone, return_shape=True)()
    second = jax.make_jaxpr(mapped)()

    @jax.custom_batching.custom_vmap
    def run(of_first: list[Array], _: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(first.jaxpr, of_first)

    @run.def_vmap
    def _(size: int, batched: list[Any], _: object, of_second: list[Array]) -> tuple[Any, Any]:
        axes = [0 if own else None for own in batched[1]]
        each = jax.vmap(lambda own: jax.core.eval_jaxpr(second.jaxpr, own), (axes,), axis_size=size)
        results = each(of_second)
        return results, [True] * len(results)

    return jax.tree.unflatten(jax.tree.structure(like), run(first.consts, second.consts))


def in_chunks(function: Callable[[Array], T], items: Array, most: int) -> T:
    """`vmap`, for at `most` so many items at a time."""
    if most >= len(items):
        return jax.vmap(function)(items)
    chunks = -(-len(items) // most)
    size = -(-len(items) // chunks)
    # The last chunk is filled up, since a shorter one would be compiled apart.
    places = np.minimum(np.arange(chunks * size), len(items) - 1)
    filled = items if len(places) == len(items) else items[places]
    results = lax.map(function, filled, batch_size=size if size > 1 else None)
    return jax.tree.map(lambda leaf: leaf[: len(items)], results)
