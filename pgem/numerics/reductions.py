"""Reductions for the solvers' own decisions, each compiled as one kernel.

On a CPU, XLA makes three or four kernels of a middling reduction, and a solver holds dozens. But it
leaves whole a reduction with several results. Such a sum is taken in order and so is less accurate,
which is why a figure that is reported uses `jnp.sum`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# XLA splits a reduction over more numbers than the first, unless from the second on it is a call to
# a library. That library takes only floating-point numbers.
_SPLIT_ABOVE = 32
_LIBRARY_FROM = 4096


def together(*, sums: Sequence[Array] = (), maxima: Sequence[Array] = ()) -> tuple[Array, ...]:
    """The sums and then the maxima of arrays of one size. That of Booleans is whether any holds."""
    arrays = [values.ravel() for values in (*sums, *maxima)]
    size = arrays[0].size
    if not isinstance(size, int):  # as `jax.export` allows
        return (*map(jnp.sum, sums), *map(jnp.max, maxima))
    by_library = size >= _LIBRARY_FROM and all(values.dtype.kind == "f" for values in arrays)
    if by_library or (size <= _SPLIT_ABOVE and len(arrays) == 1):
        if by_library:  # whose maximum passes over NaN
            maxima = [jnp.where(jnp.isnan(values), jnp.inf, values) for values in maxima]
        return (*map(jnp.sum, sums), *map(jnp.max, maxima))
    return _differentiable(len(sums), *arrays)


def _in_one_pass(n_sums: int, *arrays: Array) -> tuple[Array, ...]:
    if len(arrays) == 1:  # given company that cannot change it
        (values,) = arrays
        if values.dtype == bool:
            return (lax.bitwise_or(*_in_one_pass(0, values, values & (values[0]))),)
        if values.dtype.kind != "f" and n_sums:
            odd = values & 1
            return (lax.add(*_in_one_pass(2, odd, values - odd)),)
        result, any_nan = _in_one_pass(n_sums, values, lax.ne(values, values))
        return (result if values.dtype.kind != "f" else jnp.where(any_nan, np.nan, result),)
    operations: list[Callable[[Array, Array], Array]] = [lax.add] * n_sums
    operations += [lax.bitwise_or if a.dtype == bool else lax.max for a in arrays[n_sums:]]
    identities = [
        np.array(-math.inf if operation is lax.max else 0, values.dtype)
        for operation, values in zip(operations, arrays, strict=True)
    ]

    def combine(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(
            operation(a, b) for operation, a, b in zip(operations, left, right, strict=True)
        )

    return lax.reduce(arrays, tuple(identities), combine, (0,))


_differentiable = jax.custom_jvp(_in_one_pass, nondiff_argnums=(0,))


@_differentiable.defjvp
def _(n_sums: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Any:
    def apart(*arrays: Array) -> tuple[Array, ...]:
        return (*map(jnp.sum, arrays[:n_sums]), *map(jnp.max, arrays[n_sums:]))

    return _differentiable(n_sums, *primals), jax.jvp(apart, primals, tangents)[1]


def total(values: Array) -> Array:
    return together(sums=[values])[0]


def dot(a: Array, b: Array) -> Array:
    return total(a * b)


def highest(values: Array) -> Array:
    return together(maxima=[values])[0]


def largest(values: Array) -> Array:
    return highest(jnp.abs(values))


def any_of(flags: Array) -> Array:
    return highest(flags) if flags.size != 0 else jnp.array(False)


def all_of(flags: Array) -> Array:
    return ~any_of(~flags)
