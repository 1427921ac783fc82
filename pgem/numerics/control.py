"""Loops and branches that cost few kernels, and under `vmap` do only what some member needs."""

import functools
import operator
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state

from pgem.numerics.settings import varying

T = TypeVar("T")
Flag = Array | np.bool_ | bool

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_eager() -> bool:
    """Whether the caller is outside every JAX transformation."""
    return bool(get_opaque_trace_state() == _UNTRANSFORMED)


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def loop(running: Callable[[T], Flag], step: Callable[[T], T], state: T) -> T:
    """Apply `step` for as long as `running` holds, which must be capped."""
    return _while(lambda last: _flagged(running, step(last)), *_flagged(running, state))


def repeat(step: Callable[[T], T], running: Callable[[T], Flag], state: T) -> T:
    """`loop`, for a `step` that is taken at least once."""
    return _while(lambda last: _flagged(running, step(last)), np.True_, state)


def _flagged(running: Callable[[T], Flag], state: T) -> tuple[Flag, T]:
    return _scalars_fused((running(state), state))


def count(first: Array | int, end: Array | int, step: Callable[[Array, T], T], state: T) -> T:
    """Apply `step(i, state)` for i from `first` up to `end`."""

    def turn(at: tuple[Array, T]) -> tuple[Array, tuple[Array, T]]:
        i, state = at
        # The counter is kept apart from the state, so that under vmap it stays one number.
        more, following = _scalars_fused((i + 1 < end, i + 1))
        return more, (following, step(i, state))

    return _while(turn, first < end, (jnp.int32(first), state))[1]


def counted(times: int, step: Callable[[Array, T], T], state: T) -> T:
    """`count` from 0, as a loop whose length XLA knows: a GPU's host does not wait in it."""

    def turn(at: tuple[Array, T], _: None) -> tuple[tuple[Array, T], None]:
        return (at[0] + 1, varying(step(*at))), None

    return lax.scan(turn, (jnp.int32(0), varying(state)), length=times)[0][1]


def loop_together(running: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    """`loop` while any vmap member is `running`. The `step` must itself leave the others alone.

    Under `loop`, vmap would give each member its own copy of whatever they share in the state.
    """
    return _while(
        lambda last: (_in_any_member(running(at := step(last))), at),
        _in_any_member(running(state)),
        state,
    )


def _while(turn: Callable[[T], tuple[Flag, T]], running: Flag, state: T) -> T:
    """For a `turn` that also says whether another follows, which then takes no kernel to ask.

    The flag is carried as a vector and read through a barrier, neither of which takes a kernel.
    XLA would mistake a plain flag for a counter, and copy the loop's whole body at each of its many
    attempts to count the turns.
    """

    def carried(running: Flag, state: T) -> tuple[Array, T]:
        running, state = varying((running, state))
        return lax.expand_dims(running, (0,)), state

    def flag(at: tuple[Array, T]) -> Array:
        return lax.optimization_barrier(at[0]).reshape(())

    return lax.while_loop(flag, lambda at: carried(*turn(at[1])), carried(running, state))[1]


def _scalars_fused(tree: T) -> T:
    """`tree` as it is, with its scalars computed by one kernel.

    XLA launches a kernel for each result, unless they are those of one reduction. So each scalar
    becomes the larger of itself and the lowest number. That saves launches, not time to compile.
    """
    leaves, structure = jax.tree.flatten(tree)
    scalars = {id(leaf): leaf for leaf in leaves if is_traced(leaf) and leaf.ndim == 0}
    if any(scalar.dtype == np.float64 for scalar in scalars.values()):  # XLA mixes no precisions
        scalars = {key: scalar for key, scalar in scalars.items() if scalar.dtype != np.float32}
    if len(scalars) < 2:
        return tree
    fused = dict(zip(scalars, _from_one_reduction(list(scalars.values())), strict=True))
    return jax.tree.unflatten(structure, [fused.get(id(leaf), leaf) for leaf in leaves])


@jax.custom_jvp
def _from_one_reduction(scalars: list[Array]) -> list[Array]:
    lowest = [_lowest(scalar.dtype) for scalar in scalars]
    pairs = [
        lax.pad(lax.expand_dims(scalar, (0,)), least, [(0, 1, 0)])
        for scalar, least in zip(scalars, lowest, strict=True)
    ]
    return lax.reduce(pairs, lowest, lambda a, b: list(map(lax.max, a, b)), (0,))


@_from_one_reduction.defjvp
def _(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> tuple[list[Array], list[Array]]:
    # Not the inputs as they came: under vmap the rule must batch what the function does.
    return _from_one_reduction(*primals), tangents[0]


def _lowest(dtype: np.dtype) -> np.ndarray:
    if dtype.kind == "i":
        return np.array(np.iinfo(dtype).min, dtype)
    return np.array(-np.inf if dtype.kind == "f" else 0, dtype)


def both(*conditions: Flag) -> Flag:
    """Whether all hold. If one is known not to, so is the result, and no branch on it is traced."""
    if any(not isinstance(condition, Array) and not condition for condition in conditions):
        return np.False_
    return functools.reduce(operator.and_, conditions)


def negated(condition: Flag) -> Flag:
    return ~condition if isinstance(condition, Array) else np.bool_(not condition)


def any_holds(*conditions: Flag) -> Flag:
    return negated(both(*map(negated, conditions)))


def select(condition: Flag, if_true: T, if_false: T) -> T:
    if not isinstance(condition, Array):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


@jax.custom_batching.custom_vmap
def _in_any_member(condition: Array) -> Array:
    return condition


@_in_any_member.def_vmap
def _(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return _in_any_member(jnp.any(condition, axis=0)), False


@jax.custom_batching.custom_vmap
def _in_this_member(condition: Array) -> Array:
    """`condition`, where it is known to hold in some member: with only one, XLA drops its uses."""
    return jnp.array(True)


@_in_this_member.def_vmap
def _(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return condition, True


def either(condition: Flag, general: Callable[[], T], shortcut: Callable[[], T]) -> T:
    """`general()`, which is always right, if `condition` holds in any vmap member.

    A plain `lax.cond` under vmap would always run both, and could broadcast a shared X.
    """
    if not is_traced(condition):
        return general() if condition else shortcut()
    needed = _in_any_member(condition)
    return lax.cond(needed, lambda: varying(general()), lambda: varying(shortcut()))


def when(condition: Flag, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition`, else `value`. Under vmap it runs if some member needs it."""

    def general() -> T:
        own = _in_this_member(jnp.asarray(condition)) if is_traced(condition) else True
        return select(own, update(value), value)

    return either(condition, general, lambda: value)
