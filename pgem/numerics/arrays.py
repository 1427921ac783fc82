"""Turning what users pass into arrays, and describing what is wrong with them."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from pgem.numerics.control import is_eager, is_traced
from pgem.numerics.meshes import is_sharded
from pgem.numerics.platforms import is_cpu
from pgem.numerics.precision import default_float

T = TypeVar("T")
# Before a compiled function has read it, an array may be on the host.
AnyArray = Array | np.ndarray
# A field that users fill with a number, a list or an array, and compiled code sees as an array.
Setting = Any

# JAX's CPU backend adopts a buffer that is aligned so, and copies any other.
_ALIGNMENT = 64


class Check(NamedTuple):
    """A condition on values: a status under transformations, a `ValueError` outside them."""

    name: str
    values: ArrayLike | None  # None for a condition on the whole
    ok: ArrayLike
    remedy: str
    axes: tuple[str, ...] = ("row", "column")

    def message(self, first_row: int = 0) -> str | None:
        ok = np.asarray(self.ok)
        if ok.all():
            return None
        if self.values is None:
            return f"{self.name} {self.remedy}"
        place = np.unravel_index(ok.argmin(), ok.shape)
        shown = zip(self.axes, place, strict=False)
        where = ", ".join(f"{axis} {i + first_row * (axis == 'row')}" for axis, i in shown)
        value = np.asarray(self.values)[place]
        return f"{self.name} is {value:g}{where and ' at ' + where}: {self.remedy}"


def stays_on_device(tree: object) -> bool:
    """Whether NumPy cannot read these arrays, or only by a transfer from an accelerator."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array)]
    return bool(arrays) and (is_traced(arrays) or not is_cpu(arrays))


def namespace_of(tree: object) -> Any:
    """NumPy, which compiles nothing, wherever it can read these arrays; and otherwise JAX's."""
    return jnp if stays_on_device(tree) else np


def is_symbolic(shape: tuple[Any, ...]) -> bool:
    """Whether some size is left open, as `jax.export` allows."""
    return not all(isinstance(size, int) for size in shape)


def on_host(array: Any) -> np.ndarray:
    """`np.asarray`, by an explicit transfer if it takes one."""
    if isinstance(array, np.ndarray | np.generic):
        return np.asarray(array)
    is_elsewhere = stays_on_device(array) or is_sharded(array)
    return np.asarray(jax.device_get(array) if is_elsewhere else array)


def as_flag(condition: Array) -> Array | bool:
    """A `bool` if it is known, so that Python takes the branch and no other is compiled."""
    return condition if is_traced(condition) else bool(on_host(condition))


def is_known_false(condition: Any) -> bool:
    """Whether to raise or warn. Under a transformation nothing is known."""
    return not (is_traced(condition) or on_host(condition))


def is_missing(value: object) -> bool:
    """Whether an object is None, NaN, NaT or pandas' NA."""
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def as_array(name: str, value: object) -> AnyArray:
    """A NumPy or JAX array of any dtype."""
    if isinstance(value, Array):
        return value
    if isinstance(value, list | tuple) and not is_eager() and is_traced(value):
        return jnp.asarray(value)
    if isinstance(value, np.ma.MaskedArray):
        numeric = value.dtype.kind in "biuf"
        return np.where(value.mask, np.nan if numeric else np.array(None), value.data)
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be rectangular: its rows differ in length.") from error


def as_numbers(name: str, value: object) -> AnyArray:
    """A NumPy or JAX array of real numbers, not yet cast."""
    array = as_array(name, value)
    if array.dtype.kind in "OUST":
        return _from_objects(name, np.asarray(array))
    if array.dtype.kind in "cmM":
        raise ValueError(f"{name} has dtype {array.dtype}: convert it to real numbers.")
    return array


def _from_objects(name: str, array: np.ndarray) -> np.ndarray:
    numbers = np.empty(array.shape)
    for place, value in np.ndenumerate(array):
        is_number = hasattr(value, "__float__") and not isinstance(value, str | bytes)
        if not (is_number or is_missing(value)):
            where = ", ".join(f"{a} {i}" for a, i in zip(("row", "column"), place, strict=False))
            shown = str(value) if isinstance(value, str) else value
            raise ValueError(
                f"{name} is {shown!r}{where and ' at ' + where}, which is not a number: "
                "encode text and categories as numbers."
            )
        numbers[place] = value if is_number else np.nan
    return numbers


def rounded_up(size: int, least: int, step: int) -> int:
    """To `least` times a power of `step`."""
    while least < size:
        least *= step
    return least


def to_bits(size: int, significant: int) -> int:
    """Rounded up to so many bits."""
    grain = 1 << max(size.bit_length() - significant, 0)
    return -(-size // grain) * grain


def new_buffer(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Zeros that JAX can use without copying them."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    first = -raw.__array_interface__["data"][0] % _ALIGNMENT
    return raw[first : first + size].view(dtype).reshape(shape)


def as_float(name: str, value: object, dtype: DTypeLike) -> Any:
    """`value` in `dtype`, or None. A NumPy array is copied, since JAX reads its arguments late."""
    if value is None:
        return None
    array = as_numbers(name, value)
    if isinstance(array, Array) and (stays_on_device(array) or array.committed):
        return array.astype(dtype)
    with np.errstate(over="ignore"):  # the infinity that results is reported by a check
        return np.array(array, dtype)


def as_argument(values: object, dtype: DTypeLike) -> Array:
    """Numbers on the host, which a compiled function will see as an array."""
    return cast(Array, np.asarray(values, dtype))


def as_leaf(name: str, value: object) -> Any:
    """A setting as one pytree leaf, so that a list is an array and 1 compiles as 1.0 does."""
    if value is None or isinstance(value, Array | np.floating):
        return value
    if isinstance(value, int | float):
        return float(value)
    array = as_numbers(name, value)
    if array.dtype.kind == "f":
        return array
    return array.astype(default_float() if isinstance(array, Array) else float)


def cast_leaves(tree: T, dtype: DTypeLike) -> T:
    return jax.tree.map(lambda leaf: as_float(type(tree).__name__, leaf, dtype), tree)


def rearranged(function: Callable[[Any], Any], array: Any) -> Any:
    """`function(array)` for indexing and the like: on a CPU by NumPy, so that nothing compiles."""
    return all_rearranged([(function, array)])[0]


def all_rearranged(jobs: Sequence[tuple[Callable[[Any], Any], Any]]) -> list[Any]:
    """`rearranged` for arrays of one origin, which go back to their device in one call."""
    arrays = [array for _, array in jobs]
    first = arrays[0]
    if not isinstance(first, Array) or stays_on_device(arrays) or not first.is_fully_replicated:
        with jax.transfer_guard_host_to_device("allow"):  # of an index
            return [function(array) for function, array in jobs]
    results = [np.asarray(function(np.asarray(array))) for function, array in jobs]
    alone = first.committed and first.sharding.num_devices == 1
    with contextlib.nullcontext() if is_eager() else jax.ensure_compile_time_eval():
        return jax.device_put(results, first.device if alone else None)


def require_count(name: str, value: object, least: int = 1) -> None:
    if not (isinstance(value, int | np.integer) and value >= least):
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")


def require_level(level: float) -> None:
    if not (np.ndim(level) == 0 and np.asarray(level).dtype.kind in "fi" and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1, not {level!r}.")


def require_instance(name: str, value: object, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be an instance such as pgem.{example}, not {value!r:.80}.")


def as_key(key: object) -> Array:
    """A JAX key, of either style, or one made from a whole number."""
    if isinstance(key, int | np.integer):
        with jax.transfer_guard_host_to_device("allow"):  # of the seed
            return jax.random.key(key)
    if isinstance(key, Array | np.ndarray):
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return jax.random.key(key)
        is_key = key.shape == () and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        if is_key or (key.shape in ((2,), (4,)) and key.dtype == np.uint32):
            return key  # type: ignore[return-value]
    raise ValueError(f"key must be one jax.random.key(seed), or a whole number, not {key!r:.60}.")
