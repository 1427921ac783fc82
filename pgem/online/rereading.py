"""Batches that are read again and again, on one host or on several."""

import itertools
import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax
import numpy as np

from pgem.inputs import Data, Model, read
from pgem.inputs.arrays.matrices import is_scipy
from pgem.online.batches import BatchError, Layout
from pgem.online.prefetching import prefetched
from pgem.online.state import PassState
from pgem.results import Schema

T = TypeVar("T")

_ODD = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio


def from_every_host(own: T) -> list[T]:
    """What each process of `jax.distributed` passed, in their order and bit for bit."""
    if jax.process_count() == 1:
        return [own]
    from jax.experimental.multihost_utils import process_allgather

    data = np.frombuffer(pickle.dumps(own), np.uint8)
    longest = int(process_allgather(np.int32(len(data))).max())
    gathered = process_allgather(np.pad(data, (0, longest - len(data))))
    return [pickle.loads(np.asarray(row).tobytes()) for row in gathered]


class Rereader:
    def __init__(
        self,
        opened: Callable[[], Iterable[object]],
        layout: Layout,
        model: Model,
        schema: Schema,
        advanced: Callable[[int], None],  # told the rows of each batch that has been worked on
    ) -> None:
        self.opened = opened
        self.layout = layout
        self.model = model
        self.schema = schema
        self.advanced = advanced
        self.passes = 0
        self.n_dropped = 0
        self.state: PassState | None = None  # for a checkpoint, or an error
        self.checksum: int | None = None

    def peeked(self, source: Iterator[object]) -> Iterator[object]:
        """`source` as it was, once its first rows have shown the model's shape."""
        seen: list[object] = []
        try:
            for batch in source:
                seen.append(batch)
                if self._read(batch) is not None:
                    break
        except Exception as error:
            raise self._failure(0, error) from error
        self.n_dropped = 0
        return itertools.chain(seen, source)

    def each(self, work: Callable[[Data], None]) -> None:
        """One pass. A failure on any host is raised on all, none of which could go on alone."""
        failure = None
        try:
            self._each(work)
        except BatchError as error:
            failure = error
        others = [text for text in from_every_host(failure and str(failure)) if text]
        if failure or others:
            raise failure or BatchError(f"On another host: {others[0]}", 0, self.state)
        self.passes += 1

    def _each(self, work: Callable[[Data], None]) -> None:
        def checked(data: Data) -> int:
            work(data)
            return _checksum(data)

        total = rows = 0
        for data, checksum in prefetched(iter(self.opened()), self._read, checked, self._failure):
            total += checksum
            rows += data.shape[0]
            self.advanced(data.shape[0])
        if self.checksum not in (None, total % 2**64):
            cause = "gave other rows" if rows else "was used up by an earlier pass"
            raise BatchError(
                f"Pass {self.passes}: the source {cause}. It must give the same rows each time, in "
                "any order: pass a list, or a function that opens them anew.",
                state=self.state,
            )
        self.checksum = total % 2**64

    def _read(self, batch: object) -> Data | None:
        if (source := self.layout.source(batch)) is None:
            return None
        known = None if self.schema == Schema() else self.schema
        data = read(source, self.model, known, more_to_come=True)
        if self.state is None:
            self.model = data.model
            self.state = PassState.before(data)
        if data.shape[1] != len(self.state.params.coef):
            width = len(self.state.params.coef)
            raise ValueError(f"X has {data.shape[1]} columns, but earlier rows had {width}.")
        offset_source = data.schema.offset_source or source.offset is not None
        self.schema = data.schema._replace(offset_source=offset_source)
        self.state = self.state.described(self.schema)
        if self.passes == 0 and data.n_dropped is not None:
            self.n_dropped += int(data.n_dropped)
        return data.part(slice(None))  # a copy, since the source may refill its own

    def _failure(self, number: int, error: Exception) -> BatchError:
        return BatchError.at(number, self.passes, error, self.state)


def _checksum(data: Data) -> int:
    """Of the live rows, whatever their order and however they are cut into batches."""

    def bits(values: object) -> np.ndarray:
        raw = np.asarray(values, np.float64).view(np.uint64)
        return raw ^ (raw >> np.uint64(32))

    odd = (2 * np.arange(data.shape[1], dtype=np.uint64) + np.uint64(1)) * _ODD
    if is_scipy(data.X):
        running = np.cumsum(bits(data.X.data) * odd[data.X.indices])
        rows = np.diff(np.concatenate([np.zeros(1, np.uint64), running])[data.X.indptr])
    else:
        rows = bits(data.X) @ odd
    for values in (data.y, data.trials, data.weights, data.offset):
        for column in () if values is None else bits(values).reshape(len(rows), -1).T:
            rows = (rows ^ (rows >> np.uint64(29))) * _ODD + column + np.uint64(1)
    rows = (rows ^ (rows >> np.uint64(29))) * _ODD
    return int(np.sum(rows if data.weights is None else rows[np.asarray(data.weights) > 0]))
