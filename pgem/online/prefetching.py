"""Reading each batch while the last is worked on."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

from pgem.numerics.compilation import CONFIG

T = TypeVar("T")
R = TypeVar("R")

_END = object()


def prefetched(
    source: Iterator[object],
    read: Callable[[object], T | None],
    work: Callable[[T], R],
    failure: Callable[[int, Exception], Exception],
) -> Iterator[tuple[T, R]]:
    """`read(batch)` and `work` on that, for each batch that is not read as None.

    Reading stays on the caller's thread, which a source may insist on. An error is raised as
    `failure(number of the batch, error)`, once all earlier batches have been yielded.
    """

    def collected(pending: tuple[int, T, Future[R]] | None) -> Iterator[tuple[T, R]]:
        if pending is None:
            return
        number, item, future = pending
        try:
            result = future.result()
        except Exception as error:
            raise failure(number, error) from error
        yield item, result

    pending = None
    with ThreadPoolExecutor(1) as worker:
        for number in itertools.count():
            try:
                if (batch := next(source, _END)) is _END:
                    break
                item = read(batch)
            except Exception as error:
                yield from collected(pending)
                raise failure(number, error) from error
            yield from collected(pending)
            pending = None if item is None else (number, item, _submit(worker, work, item))
        yield from collected(pending)


def _submit(worker: ThreadPoolExecutor, work: Callable[[T], R], item: T) -> Future[R]:
    """With the JAX settings of the caller's thread."""
    x64 = CONFIG.jax_enable_x64
    device = CONFIG.jax_default_device

    def run() -> R:
        placed = contextlib.nullcontext() if device is None else jax.default_device(device)
        with jax.enable_x64(x64), placed:
            return work(item)

    return worker.submit(run)
