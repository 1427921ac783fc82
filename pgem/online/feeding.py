"""Feeding a stream's batches to online EM."""

import itertools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from pgem.inputs import Data, Inputs, read
from pgem.inputs.padding import rounded_up
from pgem.numerics.linalg import MATRIX_LIMIT
from pgem.online import algorithm
from pgem.online.batches import BatchError, Layout, Order
from pgem.online.estimate import check_covariance, finalize
from pgem.online.options import Options
from pgem.online.rereading import on_worker
from pgem.online.state import OnlineState
from pgem.results import ConvergenceWarning, Fit, warn

# Steps are padded to a power of two, from the first of these up. Without a schedule, batches are
# also cut down to the second, so that a large one is not all expanded about one poor iterate.
_FEWEST_ROWS, _MOST_ROWS = 256, 1024


class TooWide(Exception):
    """The first batch, which shows that online EM has no room for its matrices."""


class _Step(NamedTuple):
    first_row: int
    data: Data
    inputs: Inputs


class Feeder:
    """Reads on the caller's thread, which a source may insist on, and computes on another."""

    def __init__(
        self,
        state: OnlineState | None,
        layout: Layout,
        options: Options,
        covariance: str | None,
        callback: Callable[[OnlineState], object] | None,
    ) -> None:
        self.state, self.layout, self.options = state, layout, options
        self.covariance, self.callback = covariance, callback
        self.worker, self.order = ThreadPoolExecutor(1), Order()
        self.pending: tuple[int, Future[OnlineState]] | None = None
        self.lap = 0

    def fit(
        self,
        opened: Callable[[], Iterator[object]],
        passes: int,
        repeat: bool,
        advanced: Callable[[int], object],
    ) -> Fit:
        if self.state is not None:
            check_covariance(self.state, self.covariance)
        with self.worker:
            for lap in range(passes):
                self.source = opened()
                for rows in self._one_pass(self.source, lap, repeat or lap > 0):
                    advanced(rows)
        if self.state is None:
            raise ValueError("The stream held no rows.")
        if self.order.looks_sorted():
            warn(
                "The batches differ so much in y that they seem to be sorted by it: pass tol=, or "
                "shuffle the rows.",
                ConvergenceWarning,
            )
        return finalize(self.state, self.covariance)

    def _one_pass(self, source: Iterator[object], lap: int, repeat: bool) -> Iterator[int]:
        self.lap, number, end = lap, 0, object()
        while True:
            try:
                if (batch := next(source, end)) is end:
                    break
                data = self._read(batch)
                steps = [] if data is None else self._steps(data)
            except TooWide:
                raise
            except Exception as error:
                self._collect()
                raise self._failure(number, error) from error
            self._collect()
            if data is not None and self.state is not None:
                work = on_worker(self.worker, _absorb_all, self.state, data, steps, repeat)
                self.pending = number, work
                yield data.shape[0]
            number += 1
        self._collect()
        if number == 0 and lap > 0:
            raise self._failure(0, ValueError("the source was used up by an earlier pass."))

    def _collect(self) -> None:
        if self.pending is None:
            return
        (number, work), self.pending = self.pending, None
        try:
            self.state = work.result()
        except ValueError as error:
            raise self._failure(number, error) from error
        if self.callback is not None:
            self.callback(self.state)

    def _failure(self, number: int, error: Exception) -> BatchError:
        return BatchError.at(number, self.lap, error, self.state)

    def _read(self, batch: object) -> Data | None:
        if (source := self.layout.source(batch)) is None:
            return None
        if self.state is None:
            first = read(source, self.options.model, more_to_come=True)
            if (first.shape[1] + 1) * math.prod(first.model.family.class_shape) > MATRIX_LIMIT:
                raise TooWide(batch)
            state = self.options.state_for(first)
            check_covariance(state, self.covariance)
            self.state = state
        data = algorithm.read_batch(self.state, source)
        self.state = self.state.described(data.schema)
        return data

    def _steps(self, data: Data) -> list[_Step]:
        """Copies of a batch's parts, since its source may refill it."""
        assert self.state is not None
        n = data.shape[0]
        count = -(-n // _MOST_ROWS) if self.state.schedule is None else 1
        size, steps = rounded_up(-(-n // count), _FEWEST_ROWS, 2), []
        for first, end in itertools.pairwise(i * n // count for i in range(count + 1)):
            part = data.part(slice(first, end))
            steps.append(_Step(first, part, part.in_rows(size)))
            if self.lap == 0:
                self.order.add(part)
        return steps


def _absorb_all(state: OnlineState, data: Data, steps: list[_Step], repeat: bool) -> OnlineState:
    for step in steps:
        state = algorithm.absorb_batch(state, step.data, step.inputs, repeat, step.first_row)
    return algorithm.counting_dropped(state, data, repeat)
