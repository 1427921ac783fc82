"""What holds while pgem's own code is traced, whatever the caller has set.

Every entry sets it: a compiled function, and each rule that JAX may trace long after the call.
"""

import contextlib
import contextvars
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T = TypeVar("T")

_VARYING = contextvars.ContextVar[frozenset[Hashable]]("varying axes", default=frozenset())


@contextlib.contextmanager
def own_settings(arguments: T) -> Iterator[T]:
    """The usual promotion, the arguments' precision, and under `shard_map` one type for all."""
    leaves, structure = jax.tree.flatten(arguments)
    token = _VARYING.set(varying_axes(leaves))
    try:
        with usual_promotion(), _in_own_precision(leaves) as narrowed:
            yield varying(jax.tree.unflatten(structure, narrowed))
    finally:
        _VARYING.reset(token)


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def _in_own_precision(leaves: Sequence[Any]) -> Iterator[Sequence[Any]]:
    """Trace with x64 off if no array needs it, or Python's scalars would bring float64 to a TPU."""
    types = [jax.typeof(leaf) for leaf in leaves]
    firm = {str(t.dtype) for t in types if not t.weak_type}
    x64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
    if not x64 or "float32" not in firm or firm & {"float64", "int64"}:
        yield leaves
        return
    narrower = {"float64": np.float32, "int64": np.int32}
    leaves = [
        jnp.asarray(leaf, narrower[str(t.dtype)]) if str(t.dtype) in narrower else leaf
        for leaf, t in zip(leaves, types, strict=True)
    ]
    with jax.enable_x64(False):
        yield leaves


def varying_axes(tree: object) -> frozenset[Hashable]:
    """The axes of a `shard_map` along which some leaf differs between devices."""
    types = map(jax.typeof, jax.tree.leaves(tree))
    return frozenset().union(*(t.manual_axis_type.varying for t in types))


def varying(tree: T) -> T:
    """`tree`, typed as the arguments are: a loop's carry, or a branch's result, must not change."""
    if not (axes := _VARYING.get()):
        return tree

    def cast(leaf: Any) -> Any:
        missing = tuple(axes - varying_axes(leaf))
        return lax.pcast(jnp.asarray(leaf), missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)
