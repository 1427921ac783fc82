"""Feeding a stream's batches to online EM."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from pgem.inputs import Data, Inputs, read
from pgem.numerics.arrays import rounded_up
from pgem.numerics.linalg import MATRIX_LIMIT
from pgem.online import tuning, updates
from pgem.online.batches import BatchError, Layout, Order
from pgem.online.estimate import check_covariance, finalize
from pgem.online.options import Options
from pgem.online.prefetching import prefetched
from pgem.online.state import OnlineState
from pgem.results import Fit


class TooWide(Exception):
    """The first batch, which shows that online EM has no room for its matrices."""


class _Step(NamedTuple):
    first_row: int
    data: Data
    inputs: Inputs


class _Delivery(NamedTuple):
    data: Data
    steps: list[_Step]


class Feeder:
    def __init__(
        self,
        state: OnlineState | None,
        layout: Layout,
        options: Options,
        covariance: str | None,
        callback: Callable[[OnlineState], object],
    ) -> None:
        self.state = state
        self.ahead = state  # with the schema of all that has been read
        self.layout = layout
        self.options = options
        self.covariance = covariance
        self.callback = callback
        self.order = Order()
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
        for lap in range(passes):
            self.lap = lap
            self.source = opened()
            self._one_pass(repeat or self.lap > 0, advanced)
            if self.order.looks_sorted():
                raise BatchError(
                    "The batches differ so much in y that they seem to be sorted by it, which "
                    "spoils online EM: pass tol=, or shuffle the rows.",
                    state=self.state,
                )
        assert self.state is not None
        return finalize(self.state, self.covariance)

    def _one_pass(self, repeat: bool, advanced: Callable[[int], object]) -> None:
        def absorbed(batch: _Delivery) -> OnlineState:
            state = self.state
            assert state is not None
            for step in batch.steps:
                state = updates.absorb_batch(state, step.data, step.inputs, repeat, step.first_row)
            return updates.counting_dropped(state, batch.data, repeat)

        rows = 0
        for batch, state in prefetched(self.source, self._read, absorbed, self._failure):
            self.state = state
            rows += batch.data.shape[0]
            advanced(batch.data.shape[0])
            self.callback(state)
        if self.state is None:
            raise ValueError("The stream held no rows.")
        if rows == 0 and self.lap > 0:
            raise self._failure(0, ValueError("the source was used up by an earlier pass."))

    def _failure(self, number: int, error: Exception) -> Exception:
        if isinstance(error, TooWide):
            return error
        return BatchError.at(number, self.lap, error, self.state)

    def _read(self, batch: object) -> _Delivery | None:
        if (source := self.layout.source(batch)) is None:
            return None
        if self.ahead is None:
            first = read(source, self.options.model, more_to_come=True)
            if (first.shape[1] + 1) * math.prod(first.model.family.class_shape) > MATRIX_LIMIT:
                raise TooWide(batch)
            state = self.options.state_for(first)
            check_covariance(state, self.covariance)
            self.state = self.ahead = state
        data = updates.read_batch(self.ahead, source)
        self.ahead = self.ahead.described(data.schema)
        return _Delivery(data, self._steps(data, cut=self.ahead.schedule is None))

    def _steps(self, data: Data, *, cut: bool) -> list[_Step]:
        """Copies of a batch's parts, since its source may refill it."""
        n = data.shape[0]
        count = -(-n // tuning.MOST_STEP_ROWS) if cut else 1
        size = rounded_up(-(-n // count), tuning.FEWEST_STEP_ROWS, 2)
        steps = []
        for first, end in itertools.pairwise(i * n // count for i in range(count + 1)):
            part = data.part(slice(first, end))
            steps.append(_Step(first, part, part.in_rows(size)))
            if self.lap == 0:
                self.order.add(part)
        return steps
