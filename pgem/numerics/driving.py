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

from pgem.numerics import tuning
from pgem.numerics.arrays import namespace_of, on_host
from pgem.numerics.compilation import executable
from pgem.numerics.control import Flag, is_eager, loop
from pgem.numerics.platforms import is_cpu
from pgem.numerics.settings import varying

C = TypeVar("C")
T = TypeVar("T")


_TICK = contextvars.ContextVar[Callable[[int], None] | None]("progress", default=None)


def driven_or_traced(driven: Callable[[], T], traced: Callable[[], T]) -> T:
    """The two ways to run: Python joins executables in a plain call, or all is one program."""
    return driven() if is_eager() else traced()


def drive(
    running: Callable[[C, T], Flag],
    step: Callable[..., T],
    constants: C,
    state: T,
    work: float,
    *static: Hashable,
    counted: Callable[[T], Array] | None = None,
) -> T:
    """`loop` for long work, where `step(constants, state, *static)` takes about `work` nanoseconds.

    The functions are part of the compiled program's key, so they must not be closures. A progress
    bar follows the steps, or else what is `counted` in the state.
    """
    if not is_eager():
        return loop(
            lambda at: running(constants, at), lambda at: step(constants, at, *static), state
        )
    speed = 1 if is_cpu(constants) else tuning.ACCELERATION
    trips = speed * 1e9 * tuning.STRETCH_SECONDS / work
    while True:
        began = time.perf_counter()
        whole = np.int32(min(max(trips, 1), 2**30))
        state, report = _stretch(
            constants, state, whole, running=running, step=step, static=static, counted=counted
        )
        taken, unfinished = on_host(report).tolist()
        tick(taken)
        if not unfinished:
            return state
        if jax.process_count() == 1:  # several must agree on where a stretch ends
            seconds = time.perf_counter() - began
            trips = int(whole) * min(tuning.STRETCH_SECONDS / seconds, 2 * speed)


@executable(rounds=np.inf)
def _stretch(
    constants: C,
    state: T,
    trips: np.int32,
    *,
    running: Callable[[C, T], Flag],
    step: Callable[..., T],
    static: tuple[Hashable, ...],
    counted: Callable[[T], Array] | None,
) -> tuple[T, Array]:
    taken, end = loop(
        lambda at: (at[0] < trips) & running(constants, at[1]),
        lambda at: (at[0] + 1, step(constants, at[1], *static)),
        (jnp.int32(0), state),
    )
    taken = taken if counted is None else counted(end) - counted(state)
    return end, jnp.stack([taken, jnp.asarray(running(constants, end), jnp.int32)])


def iterate(pending: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    """`loop` while the leaf `pending(state)` is not 0, for a `step` made of executables."""
    if not is_eager():
        return loop(lambda at: pending(at) != 0, step, state)
    while on_host(pending(state)):
        state = step(state)
    return state


def sweep(times: int, step: Callable[[Array, T | None], tuple[T, C]]) -> tuple[T, C]:
    """`lax.scan` of `step(i, carry)`, made of executables. At first the carry is unused."""
    if not is_eager():
        shapes = jax.eval_shape(step, jnp.int32(0), None)[0]
        blank = varying(jax.tree.map(jnp.zeros_like, shapes))
        places = jnp.arange(times, dtype=jnp.int32)
        return lax.scan(lambda carry, i: varying(step(i, carry)), blank, places)
    index: Any
    carry: Any = None
    collected = []
    for index in np.arange(times, dtype=np.int32):
        carry, each = step(index, carry)
        collected.append(each)
    xp = namespace_of(collected)
    return carry, jax.tree.map(lambda *parts: xp.stack(parts), *collected)


def tick(steps: int | Array) -> None:
    """Advance the progress bar, if there is one."""
    if is_eager() and (advance := _TICK.get()) is not None:
        advance(int(on_host(steps)))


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

    def advance(steps: int) -> None:
        nonlocal done, bar
        if bar is None and (wanted or time.perf_counter() - began > tuning.SECONDS_BEFORE_BAR):
            from tqdm import tqdm

            bar = tqdm(total=total, initial=done, unit=f" {unit}", leave=bool(wanted))
        done += steps
        if bar is not None:
            bar.update(steps)

    token = _TICK.set(advance)
    try:
        advance(0)
        yield
    finally:
        _TICK.reset(token)
        if bar is not None:
            bar.close()
