"""Tracing a function only when its program is lowered, once the platform and the vmaps are known.

The best order for many fits depends on both, and to trace each order in case it is needed would
double the first call. So the function enters a jaxpr as one primitive, which notes each `vmap`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from pgem.numerics.compilation import traced_inline
from pgem.numerics.platforms import is_cpu, is_forced, tracing_for
from pgem.numerics.settings import own_settings, varying

T = TypeVar("T")
U = TypeVar("U")


class Level(NamedTuple):
    """One `vmap`. The leaves that it maps have its axis first."""

    size: int
    mapped: tuple[bool, ...]

    def marks(self, tree: T) -> T:
        """`tree` with a Boolean for each leaf."""
        return jax.tree.unflatten(jax.tree.structure(tree), self.mapped)

    def members(self, tree: T, index: Array | int) -> T:
        leaves, structure = jax.tree.flatten(tree)
        pairs = zip(leaves, self.mapped, strict=True)
        return jax.tree.unflatten(structure, [leaf[index] if own else leaf for leaf, own in pairs])

    def vmap(self, function: Callable[..., U]) -> Callable[..., U]:
        """Over its last argument as this level maps it, and over all of any others."""

        def mapped(*args: Any) -> U:
            leaves, structure = jax.tree.flatten(args[-1])
            axes = [0 if own else None for own in self.mapped]

            def of_member(others: Any, leaves: list[Array]) -> U:
                return function(*others, jax.tree.unflatten(structure, leaves))

            return jax.vmap(of_member, (0, axes), axis_size=self.size)(args[:-1], leaves)

        return mapped

    def in_blocks(self, function: Callable[..., U], most: int) -> Callable[..., U]:
        """`vmap`, for at `most` so many members at a time."""
        blocks = -(-self.size // most)
        each = self._replace(size=-(-self.size // blocks)).vmap(function)

        def in_turn(*args: Any) -> U:
            def of_block(i: Array) -> U:
                others = jax.tree.map(lambda leaf: leaf[i], args[:-1])
                return each(*others, self.members(args[-1], i))

            places = jnp.minimum(jnp.arange(self.size + -self.size % blocks), self.size - 1)
            found = lax.map(of_block, places.reshape(blocks, -1))
            return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: self.size], found)

        return each if blocks == 1 else in_turn


def across_members(reduce: Callable[..., Array], values: Array, levels: Sequence[bool]) -> Array:
    """`reduce` over the `vmap`s that are marked, from the innermost out. All must map `values`.

    JAX's own collectives over a `vmap`'s axis fail inside `shard_map`.
    """

    @jax.custom_batching.custom_vmap
    def reduced(values: Array) -> Array:
        return values

    @reduced.def_vmap
    def _(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
        own = reduce(values, axis=0) if levels[0] else values
        return across_members(reduce, own, levels[1:]), not levels[0]

    return reduced(values) if levels else values


class _Deferred(NamedTuple):
    function: Callable[[Any, Sequence[Level]], Any]
    structure: Any
    results: tuple[tuple[tuple[int, ...], Any], ...]  # each one's shape and dtype
    forced: bool
    levels: tuple[Level, ...] = ()

    def run(self, *leaves: Array, cpu: bool) -> list[Array]:
        if any(level.size == 0 for level in self.levels):
            return [jnp.zeros(*result) for result in self.results]
        operand = jax.tree.unflatten(self.structure, leaves)
        with tracing_for(cpu and not self.forced), traced_inline(), own_settings(operand):
            return jax.tree.leaves(self.function(operand, self.levels))


def deferred(function: Callable[[T, Sequence[Level]], U], operand: T, like: U) -> U:
    """`function(operand, levels)`, which has no derivatives and is shaped as `like`.

    Under `vmap` it must do the mapping itself, given the levels from the innermost out. It is part
    of the program's key, so it must not be a closure.
    """
    leaves, structure = jax.tree.flatten(varying(operand))
    results = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(like))
    found = _PRIMITIVE.bind(*leaves, call=_Deferred(function, structure, results, is_forced()))
    return jax.tree.unflatten(jax.tree.structure(like), found)


def _types(*operands: Any, call: _Deferred) -> list[Any]:
    like = operands[0]
    sharding = like.sharding.update(spec=PartitionSpec())
    return [
        like.update(shape=shape, dtype=dtype, weak_type=False, sharding=sharding)
        for shape, dtype in call.results
    ]


def _batch(
    axis: Any, operands: Sequence[Array], places: Sequence[int | None], *, call: _Deferred
) -> tuple[Sequence[Array], list[int | None]]:
    level = Level(axis.size, tuple(place is not None for place in places))
    if not any(level.mapped):
        return _PRIMITIVE.bind(*operands, call=call), [None] * len(call.results)
    pairs = zip(operands, places, strict=True)
    operands = [leaf if place is None else jnp.moveaxis(leaf, place, 0) for leaf, place in pairs]
    results = tuple(((level.size, *shape), dtype) for shape, dtype in call.results)
    call = call._replace(results=results, levels=(*call.levels, level))
    return _PRIMITIVE.bind(*operands, call=call), [0] * len(results)


def _no_derivatives(operands: Sequence[Array], _: object, *, call: _Deferred) -> tuple[Any, Any]:
    results = _PRIMITIVE.bind(*operands, call=call)
    return results, [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]


def _lower(context: Any, *operands: Any, call: _Deferred, cpu: bool) -> Any:
    return mlir.lower_fun(functools.partial(call.run, cpu=cpu))(context, *operands)


_PRIMITIVE = Primitive("pgem_solve")
_PRIMITIVE.multiple_results = True
_PRIMITIVE.def_impl(lambda *leaves, call: call.run(*leaves, cpu=is_cpu(leaves)))
_PRIMITIVE.def_abstract_eval(_types)
ad.primitive_jvps[_PRIMITIVE] = _no_derivatives
batching.fancy_primitive_batchers[_PRIMITIVE] = _batch
mlir.register_lowering(_PRIMITIVE, functools.partial(_lower, cpu=True), platform="cpu")
mlir.register_lowering(_PRIMITIVE, functools.partial(_lower, cpu=False))
# Apart, so that a program for several platforms gives each only its own library calls.
mlir.register_lowering(_PRIMITIVE, functools.partial(_lower, cpu=False), platform="tpu")
