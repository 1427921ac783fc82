"""Plain calls compute in the precision of their data, whatever `jax_enable_x64` says.

With that setting off, JAX would round a float64 table to float32. So a plain call turns it on for
its own thread. A float64 `jax.Array` cannot outlive that: the next operation or a pickle would
truncate it. Such a result leaves as NumPy arrays, which JAX narrows only when it takes them in.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array

from pgem.numerics.control import is_eager
from pgem.numerics.platforms import default_platform
from pgem.numerics.pytree import Pytree, map_leaves

P = ParamSpec("P")
T = TypeVar("T")

_PLATFORMS_WITH_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")
_WIDENED = contextvars.ContextVar(
    "whether x64 is on for pgem and off for its caller", default=False
)


def default_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def callers_float() -> np.dtype:
    """`default_float` outside the call, which JAX's own arrays of integers follow."""
    return np.dtype(np.float32) if _WIDENED.get() else default_float()


def in_data_precision(function: Callable[P, T]) -> Callable[P, T]:
    """For every public function that computes."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if default_float() == np.float64:
            return function(*args, **kwargs)
        if is_eager() and default_platform() in _PLATFORMS_WITH_FLOAT64:
            with _widened(True):
                return for_caller(function(*args, **kwargs))
        given: Any = map(narrowed, args)
        named: Any = {name: narrowed(value) for name, value in kwargs.items()}
        return function(*given, **named)

    return call


@contextlib.contextmanager
def _widened(widened: bool) -> Iterator[None]:
    token = _WIDENED.set(widened)
    try:
        with jax.enable_x64(widened):
            yield
    finally:
        _WIDENED.reset(token)


def callers_precision() -> contextlib.AbstractContextManager[None]:
    """For the user's own code that a plain call runs, such as a generator of batches."""
    return _widened(False) if _WIDENED.get() else contextlib.nullcontext()


def _is_double(leaf: object) -> bool:
    return getattr(leaf, "dtype", None) == np.float64


def for_caller(result: T) -> T:
    """`result` in arrays that keep their digits under the caller's setting."""
    leaves = jax.tree.leaves(result) if _WIDENED.get() else ()
    if not (any(map(_is_double, leaves)) and any(map(_is_unconverted, leaves))):
        return result
    with jax.transfer_guard_device_to_host("allow"):
        return map_leaves(_converted, result)


def _is_unconverted(leaf: Any) -> bool:
    return leaf.ndim == 0 if isinstance(leaf, np.ndarray) else isinstance(leaf, Array)


def _converted(leaf: Any) -> Any:
    return np.asarray(leaf)[()] if _is_unconverted(leaf) else leaf


def as_numpy(leaf: Any) -> Any:
    """A scalar becomes NumPy's own, which `round` and `json` accept."""
    with jax.transfer_guard_device_to_host("allow"):
        return _converted(leaf)


def narrowed(argument: T) -> T:
    """One of pgem's objects with float32 for NumPy's float64, as JAX would take it in."""

    def narrow(leaf: Any) -> Any:
        is_wide = isinstance(leaf, np.ndarray | np.generic) and _is_double(leaf)
        return leaf.astype(np.float32) if is_wide else leaf

    with np.errstate(over="ignore"):
        return map_leaves(narrow, argument) if isinstance(argument, Pytree) else argument
