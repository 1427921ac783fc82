"""The outermost loops. On concrete values Python runs them, a fraction of a second at a time."""

import contextlib
import contextvars
import sys
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.numerics.compilation import kernel
from pgem.numerics.control import Flag, is_eager, loop

C = TypeVar("C")
T = TypeVar("T")

# A stretch of a loop should last about this long: Ctrl-C is seen only between two.
_SECONDS = 0.4
# Without being asked, a terminal gets a progress bar after this many seconds.
_PATIENCE = 3.0

_TICK = contextvars.ContextVar[Callable[[int], None] | None]("progress", default=None)


def drive(
    running: Callable[[C, T], Flag],
    step: Callable[..., T],
    constants: C,
    state: T,
    work: float,
    *static: Hashable,
    uncounted: Array | int = 0,
) -> T:
    """`loop` for long work, where `step(constants, state, *static)` takes about `work` nanoseconds.

    The functions are part of the compiled program's key, so they must not be closures. The first
    `uncounted` steps do not show on a progress bar.
    """
    if not is_eager():
        return loop(
            lambda at: running(constants, at), lambda at: step(constants, at, *static), state
        )
    trips = max(int(1e9 * _SECONDS / work), 1)
    while True:
        began = time.perf_counter()
        state, report = _stretch(
            constants, state, np.int32(trips), running=running, step=step, static=static
        )
        taken, unfinished = np.asarray(report).tolist()
        if (tick := _TICK.get()) is not None:
            hidden = min(int(uncounted), taken)
            uncounted = int(uncounted) - hidden
            tick(taken - hidden)
        if not unfinished:
            return state
        trips = int(trips * min(_SECONDS / (time.perf_counter() - began), 2))
        trips = min(max(trips, 1), 2**30)


@kernel(rounds=np.inf)
def _stretch(
    constants: C,
    state: T,
    trips: np.int32,
    *,
    running: Callable[[C, T], Flag],
    step: Callable[..., T],
    static: tuple[Hashable, ...],
) -> tuple[T, Array]:
    taken, state = loop(
        lambda at: (at[0] < trips) & running(constants, at[1]),
        lambda at: (at[0] + 1, step(constants, at[1], *static)),
        (jnp.int32(0), state),
    )
    return state, jnp.stack([taken, jnp.asarray(running(constants, state), jnp.int32)])


def iterate(pending: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    """`loop` while the leaf `pending(state)` is not 0, for a `step` that only joins up kernels."""
    if not is_eager():
        return loop(lambda at: pending(at) != 0, step, state)
    while pending(state).item():
        state = step(state)
    return state


def sweep(times: int, step: Callable[[Array, T | None], tuple[T, C]]) -> tuple[T, C]:
    """`lax.scan` of `step(i, carry)`, which only joins up kernels. At first the carry is unused."""
    if not is_eager():
        shapes = jax.eval_shape(step, jnp.int32(0), None)[0]
        blank = jax.tree.map(jnp.zeros_like, shapes)
        return lax.scan(lambda carry, i: step(i, carry), blank, jnp.arange(times, dtype=jnp.int32))
    index: Any
    carry: Any = None
    collected = []
    for index in np.arange(times, dtype=np.int32):
        carry, each = step(index, carry)
        collected.append(each)
    return carry, jax.tree.map(lambda *parts: np.stack(parts), *collected)


@contextlib.contextmanager
def showing_progress(wanted: bool | None, unit: str, total: int | None = None) -> Iterator[None]:
    """Count the steps of each `drive` on a bar: if `wanted` is None, on a slow terminal run."""
    if wanted is None and not (sys.stderr and sys.stderr.isatty()):
        wanted = False
    if wanted is False or not is_eager():
        yield
        return
    began = time.perf_counter()
    done = 0
    bar = None

    def tick(steps: int) -> None:
        nonlocal done, bar
        if bar is None and (wanted or time.perf_counter() - began > _PATIENCE):
            from tqdm import tqdm

            bar = tqdm(total=total, initial=done, unit=f" {unit}", leave=bool(wanted))
        done += steps
        if bar is not None:
            bar.update(steps)

    token = _TICK.set(tick)
    try:
        tick(0)
        yield
    finally:
        _TICK.reset(token)
        if bar is not None:
            bar.close()
