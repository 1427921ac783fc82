"""Turning what users pass into arrays, and describing what is wrong with them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.numerics import is_traced


class Check(NamedTuple):
    """A condition on values: a status under transformations, a `ValueError` outside them."""

    name: str
    values: Any  # None for a condition on the whole
    ok: Any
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


def default_float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def as_numbers(name: str, value: Any) -> Any:
    """A NumPy or JAX array of real numbers, not yet cast."""
    if isinstance(value, Array):
        array: Any = value
    elif isinstance(value, list | tuple) and is_traced(value):
        array = jnp.asarray(value)
    elif isinstance(value, np.ma.MaskedArray):
        array = np.ma.filled(value.astype(float), np.nan)
    else:
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} must be rectangular: its rows differ in length.") from error
    if array.dtype.kind in "OUST":
        return _from_objects(name, array)
    if array.dtype.kind in "cmM":
        raise ValueError(f"{name} has dtype {array.dtype}: convert it to real numbers.")
    return array


def _from_objects(name: str, array: np.ndarray) -> np.ndarray:
    numbers = np.empty(array.shape)
    for place, value in np.ndenumerate(array):
        missing = value is None or type(value).__name__ == "NAType"
        if not missing and (isinstance(value, str | bytes) or not hasattr(value, "__float__")):
            where = ", ".join(f"{a} {i}" for a, i in zip(("row", "column"), place, strict=False))
            shown = str(value) if isinstance(value, str) else value
            raise ValueError(
                f"{name} is {shown!r}{where and ' at ' + where}, which is not a number: "
                "encode text and categories as numbers."
            )
        numbers[place] = np.nan if missing else value
    return numbers


def as_float(name: str, value: Any, dtype: Any) -> Any:
    """`value` in `dtype`. NumPy input is cast on the host, where int64 cannot overflow."""
    if value is None:
        return None
    array = as_numbers(name, value)
    if array.dtype == dtype and not getattr(array, "weak_type", False):
        return array
    with np.errstate(over="ignore"):  # the infinity that results is reported by a check
        return array.astype(dtype)


def as_leaf(name: str, value: Any) -> Any:
    """A setting as one pytree leaf, so that a list is an array and 1 compiles as 1.0 does."""
    if value is None or isinstance(value, Array):
        return value
    if isinstance(value, int | float):
        return float(value)
    array = as_numbers(name, value)
    return array if array.dtype.kind == "f" else array.astype(default_float())


def cast_leaves(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: as_float(type(tree).__name__, leaf, dtype), tree)
