"""How loops and branches run. No other module chooses between Python and `lax`.

There are three settings. On concrete values, Python takes the branch. Under a user's
transformation, `lax` does, and the program holds every case. In a kernel, which is compiled for a
call on concrete values, a branch marked `rare` is left out: the kernel only reports that it was
needed, and is then compiled again with it.
"""

import contextvars
import dataclasses
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")
Flag = Array | np.bool_ | bool

# The name of all that ill-conditioned, saturated or separated data call for: one brings the others.
TROUBLE = "trouble"

_NONE = cast(Array, np.int32(0))

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_eager() -> bool:
    """Whether the caller is outside every JAX transformation."""
    return bool(get_opaque_trace_state() == _UNTRANSFORMED)


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@dataclasses.dataclass
class Speculation:
    """The tracing of a kernel, or of a loop or branch in it, without most of its rare branches."""

    included: frozenset[str]
    left_out: list[str] = dataclasses.field(default_factory=list)
    missed: Array | None = None  # bit i is set if a branch called left_out[i] was needed
    trace: object = None

    def run(self, function: Callable[..., T], *args: object) -> T:
        self.trace, token = get_opaque_trace_state(), _SPECULATION.set(self)
        try:
            return function(*args)
        finally:
            _SPECULATION.reset(token)

    def nested(self, function: Callable[..., T], *args: object) -> tuple[T, Array]:
        """The result of a loop's body or of a branch, and what it missed."""
        inner = Speculation(self.included, self.left_out)
        result = inner.run(function, *args)
        return result, _NONE if inner.missed is None else inner.missed

    def note(self, missed: Array) -> None:
        self.missed = missed if self.missed is None else self.missed | missed

    def leave_out(self, name: str, needed: Flag) -> None:
        if name not in self.left_out:
            self.left_out.append(name)
        self.note(lax.convert_element_type(needed, np.int32) << self.left_out.index(name))


_SPECULATION = contextvars.ContextVar[Speculation | None]("speculation", default=None)


def _speculation() -> Speculation | None:
    """None also in a `vmap`, `jit` or `lax` loop within a kernel, which no report could leave."""
    current = _SPECULATION.get()
    return current if current is not None and current.trace == get_opaque_trace_state() else None


def is_plain() -> bool:
    """Whether this code is sure never to be differentiated or mapped."""
    return is_eager() or _speculation() is not None


def loop(running: Callable[[T], Flag], step: Callable[[T], T], state: T) -> T:
    """Apply `step` for as long as `running` holds, which must be capped."""
    if (speculation := _speculation()) is None:
        return lax.while_loop(running, step, state)
    state, missed = lax.while_loop(
        lambda carry: running(carry[0]) & (carry[1] == 0),
        lambda carry: speculation.nested(step, carry[0]),
        (state, _NONE),
    )
    speculation.note(missed)
    return state


def count(first: int, end: Array | int, step: Callable[[Array, T], T], state: T) -> T:
    """Apply `step(i, state)` for i from `first` up to `end`."""
    if _speculation() is None:
        return lax.fori_loop(np.int32(first), _as_index(end), step, state)
    start = (jnp.int32(first), state)
    return loop(lambda at: at[0] < end, lambda at: (at[0] + 1, step(*at)), start)[1]


def _as_index(value: Array | int) -> Array | np.int32:
    return np.int32(value) if isinstance(value, int) else value.astype(np.int32)


def select(condition: Flag, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


@jax.custom_batching.custom_vmap
def _in_any_member(condition: Array) -> Array:
    return condition


@_in_any_member.def_vmap
def _(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return _in_any_member(jnp.any(condition, axis=0)), False


def either(
    condition: Flag, general: Callable[[], T], shortcut: Callable[[], T], rare: str | None = None
) -> T:
    """`general()`, which is always right, if `condition` holds in any vmap member.

    A plain `lax.cond` under vmap would always run both, and could broadcast a shared X. Branches
    with the same `rare` name enter a kernel together.
    """
    if not is_traced(condition):
        return general() if condition else shortcut()
    if (speculation := _speculation()) is None:
        return lax.cond(_in_any_member(condition), general, shortcut)
    if rare is not None and rare not in speculation.included:
        speculation.leave_out(rare, condition)
        return shortcut()
    result, missed = lax.cond(
        condition, lambda: speculation.nested(general), lambda: speculation.nested(shortcut)
    )
    speculation.note(missed)
    return result


def when(condition: Flag, update: Callable[[T], T], value: T, rare: str | None = None) -> T:
    """`update(value)` if `condition`, else `value`. Under vmap it runs if some member needs it."""
    one_member = is_plain() or not is_traced(condition)

    def general() -> T:
        return update(value) if one_member else select(condition, update(value), value)

    return either(condition, general, lambda: value, rare)
