"""`pgem.fit_stream`."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import jax
from jax.typing import ArrayLike, DTypeLike

from pgem.families import Binomial, Family
from pgem.inputs import Data, Inputs, Model, read
from pgem.inputs.arguments import Context, Missing
from pgem.inputs.padding import rounded_up
from pgem.inputs.tables import read_table
from pgem.numerics.arrays import require_count
from pgem.numerics.compilation import CONFIG
from pgem.online import algorithm
from pgem.online.batches import Layout, Order
from pgem.online.estimate import check_covariance, finalize
from pgem.online.state import OnlineState, Schedule
from pgem.penalties import Penalty
from pgem.results import ConvergenceWarning, Fit, Params, warn

# Steps are padded to a power of two, from the first of these up. Without a schedule, batches are
# also cut down to the second, so that a large one is not all expanded about one poor iterate.
_FEWEST_ROWS, _MOST_ROWS = 256, 1024

Batches = Iterable[object] | Callable[[], Iterable[object]]


class BatchError(ValueError):
    """A stream stopped at batch number `batch`, counted from 0 in its pass.

    `state` is as it was before that batch, or None if there is none yet. Save it, or go on with
    `fit_stream(the_rest, state=error.state)`.

    >>> try:
    ...     pgem.fit_stream([([[0.0], [1.0]], [0, 1]), ([[2.0]], [7])])
    ... except pgem.online.BatchError as error:
    ...     error.batch, int(error.state.n_rows)
    (1, 2)
    """

    def __init__(self, message: str, batch: int = 0, state: OnlineState | None = None) -> None:
        super().__init__(message)
        self.batch, self.state = batch, state


def fit_stream(
    batches: Batches | str,
    data: Batches | None = None,
    *,
    formula: str | None = None,
    passes: int = 1,
    y: str | None = None,
    trials: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    state: OnlineState | None = None,
    repeat: bool = False,
    covariance: str | None = None,
    callback: Callable[[OnlineState], object] | None = None,
    progress: bool | None = None,
    missing: Missing = "raise",
    context: Context = None,
    family: Family | None = None,
    penalty: Penalty | None = None,
    intercept: bool | None = None,
    schedule: Schedule | None = None,
    burn_in: int | None = None,
    start: Params | Fit | None = None,
    expected_rows: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
) -> Fit:
    """Online EM in constant memory. One batch is read while the last is being absorbed.

    Args:
        batches: an iterable, or a function that returns one for each pass. A batch is (X, y), a
            dict of `online.update`'s arguments, or a pandas, Polars or Arrow table. Sizes may
            differ. Rows should come in random order; an order by y gets a warning.
        formula: for tables; `fit_stream(formula, batches)` is the same. The first batch fixes its
            transforms and levels: make a column categorical to name levels that come later.
        y, trials, weights, offset: for tables, the names of these columns. Without a formula, the
            rest are X.
        state: an `OnlineState` to go on from.
        repeat: whether `state` has seen these rows before.
        covariance: as in `online.finalize`.
        callback: called with the state after each batch, for instance to save it.
        progress: whether to show a progress bar; by default only on a terminal.

    `missing` and `context` are those of `fit`, and the rest those of `online.init`.

    Raises:
        online.BatchError: for a batch that is invalid or cannot be read. It holds the state.

    >>> batches = [([[0.0], [0.0], [1.0], [1.0]] * 50, [0, 1, 1, 1, 0, 1, 0, 1] * 25)] * 20
    >>> round(float(pgem.fit_stream(batches).coef[0]), 1)  # log(3)
    1.1
    """
    from tqdm import tqdm

    if isinstance(batches, str) != (data is not None) or (data is not None and formula):
        raise ValueError("Call fit_stream(batches), or fit_stream(formula, batches).")
    if isinstance(batches, str) and data is not None:
        formula, batches = batches, data
    if read_table(batches) is not None or not (callable(batches) or isinstance(batches, Iterable)):
        raise ValueError("A stream is an iterable of batches. For one table, use fit or [table].")
    require_count("passes", passes)
    if passes > 1 and isinstance(batches, Iterator):
        raise ValueError(
            "An iterator can be read only once: pass a function that returns a new one."
        )
    options = _Options(family, penalty, intercept, schedule, burn_in, start, expected_rows, dtype)
    if state is not None:
        if given := [name for name, value in options._asdict().items() if value is not None]:
            raise ValueError(f"The state already settles {min(given)}=.")
        check_covariance(state, covariance)
        formula = formula or (state.encoder and state.encoder.formula)
        if offset is None and isinstance(state.offset_source, str):
            offset = state.offset_source
    layout = Layout(formula, y, trials, weights, offset, missing, context)
    run = _Run(state, layout, options, covariance, callback)
    with (
        run.worker,
        tqdm(
            unit=" rows", unit_scale=True, disable=None if progress is None else not progress
        ) as bar,
    ):
        for lap in range(passes):
            source = iter(batches() if callable(batches) else batches)
            for rows in run.one_pass(source, lap, repeat or lap > 0):
                bar.update(rows)
    if run.state is None:
        raise ValueError("The stream held no rows.")
    if run.order.looks_sorted():
        message = (
            "The batches differ so much in y that they seem to be sorted by it: shuffle the rows."
        )
        warn(message, ConvergenceWarning)
    return finalize(run.state, covariance)


class _Options(NamedTuple):
    """The arguments of `online.init` that were given."""

    family: Family | None
    penalty: Penalty | None
    intercept: bool | None
    schedule: Schedule | None
    burn_in: int | None
    start: Params | Fit | None
    expected_rows: ArrayLike | None
    dtype: DTypeLike | None

    @property
    def model(self) -> Model:
        dtype = self.dtype and jax.dtypes.canonicalize_dtype(self.dtype)
        return Model(self.family or Binomial(), intercept=self.intercept is not False, dtype=dtype)

    def state_for(self, first: Data) -> OnlineState:
        return algorithm.init(
            first.shape[1],
            family=first.model.family,
            penalty=self.penalty,
            intercept=first.model.intercept,
            schedule=self.schedule,
            burn_in=self.burn_in,
            start=self.start,
            expected_rows=0 if self.expected_rows is None else self.expected_rows,
            dtype=first.dtype,
        ).described(first.schema)


class _Step(NamedTuple):
    first_row: int
    data: Data
    inputs: Inputs


class _Run:
    """Reads on the caller's thread, which a source may insist on, and computes on another."""

    def __init__(
        self,
        state: OnlineState | None,
        layout: Layout,
        options: _Options,
        covariance: str | None,
        callback: Callable[[OnlineState], object] | None,
    ) -> None:
        self.state, self.layout, self.options = state, layout, options
        self.covariance, self.callback = covariance, callback
        self.worker, self.order = ThreadPoolExecutor(1), Order()
        self.pending: tuple[int, Future[OnlineState]] | None = None
        self.lap = 0

    def one_pass(self, source: Iterator[object], lap: int, repeat: bool) -> Iterator[int]:
        self.lap, number, end = lap, 0, object()
        while True:
            try:
                if (batch := next(source, end)) is end:
                    break
                data = self._read(batch)
                steps = [] if data is None else self._steps(data)
            except Exception as error:
                self._collect()
                raise self._failure(number, error) from error
            self._collect()
            if data is not None and self.state is not None:
                settings = CONFIG.jax_enable_x64, CONFIG.jax_default_device
                work = self.worker.submit(_absorb_all, self.state, data, steps, repeat, *settings)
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
        where = f"Batch {number}" + (f" of pass {self.lap}" if self.lap else "")
        cause = error if isinstance(error, ValueError) else repr(error)
        return BatchError(f"{where}: {cause}", number, self.state)

    def _read(self, batch: object) -> Data | None:
        if (source := self.layout.source(batch)) is None:
            return None
        if self.state is None:
            state = self.options.state_for(read(source, self.options.model, more_to_come=True))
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


def _absorb_all(
    state: OnlineState,
    data: Data,
    steps: list[_Step],
    repeat: bool,
    x64: bool,
    device: jax.Device | str | None,
) -> OnlineState:
    placed = contextlib.nullcontext() if device is None else jax.default_device(device)
    with jax.enable_x64(x64), placed:  # settings of the caller's thread
        for step in steps:
            state = algorithm.absorb_batch(state, step.data, step.inputs, repeat, step.first_row)
        return algorithm.counting_dropped(state, data, repeat)
