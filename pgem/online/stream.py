"""`pgem.fit_stream`."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from pgem.families import Binomial, Family
from pgem.inference.covariance import check_kind
from pgem.inputs import Data, Inputs, Model, read
from pgem.inputs.arguments import Context, Missing
from pgem.inputs.padding import rounded_up
from pgem.inputs.tables import read_table
from pgem.numerics.arrays import require_count
from pgem.numerics.linalg import MATRIX_LIMIT
from pgem.objective import Firth
from pgem.objective.costs import LARGEST_MATRIX
from pgem.online import algorithm
from pgem.online.batches import BatchError, Layout, Order
from pgem.online.estimate import check_covariance, finalize
from pgem.online.exact import fit_exactly
from pgem.online.rereading import Rereader, from_every_host, on_worker
from pgem.online.state import OnlineState, PassState, Schedule
from pgem.online.wide import Wide
from pgem.penalties import Penalty
from pgem.results import ConvergenceWarning, Fit, Params, Schema, warn, warn_of

# Steps are padded to a power of two, from the first of these up. Without a schedule, batches are
# also cut down to the second, so that a large one is not all expanded about one poor iterate.
_FEWEST_ROWS, _MOST_ROWS = 256, 1024

Batches = Iterable[object] | Callable[[], Iterable[object]]


# With `tol`, the most passes unless `passes` says otherwise. Only separation or width takes many.
_MOST_PASSES = 200


class _TooWide(Exception):
    """The first batch, which shows that online EM has no room for its matrices."""


def fit_stream(
    batches: Batches | str,
    data: Batches | None = None,
    *,
    formula: str | None = None,
    tol: float | None = None,
    passes: int | None = None,
    y: str | None = None,
    trials: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    state: OnlineState | PassState | None = None,
    repeat: bool = False,
    covariance: str | None = None,
    callback: Callable[[Any], object] | None = None,
    progress: bool | None = None,
    missing: Missing = "raise",
    context: Context = None,
    family: Family | None = None,
    penalty: Penalty | None = None,
    intercept: bool | None = None,
    standardize: bool | None = None,
    schedule: Schedule | None = None,
    burn_in: int | None = None,
    start: Params | Fit | None = None,
    expected_rows: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
) -> Fit:
    """A fit in memory that does not grow with the rows. Batches are read while others are used.

    With `tol` the batches are read until the answer is `pgem.fit`'s, in any order of the rows.
    Without, it is online EM's, from a fixed number of passes.

    Args:
        batches: an iterable, or a function that returns one for each pass. A batch is (X, y), a
            dict of `online.update`'s arguments, or a pandas, Polars or Arrow table. Sizes may
            differ. Without `tol`, rows should come in random order; one by y gets a warning.
        tol: as in `fit`. It allows an unknown r, `standardize`, and every penalty but Firth's.
            Under `jax.distributed` each process then passes its own batches, and gets the same fit.
        passes: by default 1. With `tol` it is the most to make, by default 200.
        formula: for tables; `fit_stream(formula, batches)` is the same. The first batch fixes its
            transforms and levels: make a column categorical to name levels that come later.
        y, trials, weights, offset: for tables, the names of these columns. Without a formula, the
            rest are X.
        state: one that `callback` was given, to go on from. With `tol`, pass all the batches.
        repeat: whether `state` has seen these rows before.
        covariance: as in `online.finalize`; with `tol`, also "sandwich", "survey" or "quasi".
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
    if tol is not None and not (np.ndim(tol) == 0 and tol >= 0):
        raise ValueError(f"tol must be a number, 0 or more, not {tol!r}.")
    passes = (1 if tol is None else _MOST_PASSES) if passes is None else passes
    require_count("passes", passes, 1 if tol is None else 2)
    if passes > 1 and isinstance(batches, Iterator):
        raise ValueError(
            "An iterator can be read only once: pass a function that returns a new one."
        )
    options = _Options(
        family, penalty, intercept, standardize, schedule, burn_in, start, expected_rows, dtype
    )
    by_passes = tol is not None or isinstance(state, PassState)
    if state is not None:
        given = [name for name, value in options._asdict().items() if value is not None]
        if given and not by_passes:
            raise ValueError(f"The state already settles {min(given)}=.")
        formula = formula or (state.encoder and state.encoder.formula)
        if offset is None and isinstance(state.offset_source, str):
            offset = state.offset_source
    if standardize and tol is None:
        raise ValueError("standardize= needs to see every row first: pass tol= too.")
    layout = Layout(formula, y, trials, weights, offset, missing, context)
    begun: list[Iterator[object]] = []

    def opened() -> Iterator[object]:
        return begun.pop() if begun else iter(batches() if callable(batches) else batches)

    hidden = None if progress is None else not progress
    with tqdm(unit=" rows", unit_scale=True, disable=hidden) as bar:
        if not (by_passes or isinstance(state, PassState)):
            run = _Run(state, layout, options, covariance, callback)
            try:
                return run.fit(opened, passes, repeat, bar.update)
            except _TooWide as wide:
                begun.append(itertools.chain(wide.args, run.source))

        def advanced(rows: int) -> None:
            bar.update(rows)
            if callback is not None:
                callback(reader.state)

        reader = options.reader(opened, layout, state, advanced)
        if tol is not None:
            begun.append(reader.peeked(opened()))
        return _by_passes(reader, tol, passes, covariance)


def _by_passes(reader: Rereader, tol: float | None, passes: int, covariance: str | None) -> Fit:
    check_kind(covariance, reader.model.penalty, ("observed", "sandwich", "survey", "quasi"))
    sizes = from_every_host(0 if reader.state is None else reader.state.params.stacked.size)
    if tol is None and 0 < max(sizes) <= LARGEST_MATRIX:
        raise ValueError("This state is of exact passes: pass tol= again.")
    if tol is None or max(sizes) > LARGEST_MATRIX:
        fit = Wide(reader, tol, covariance).fit(passes)
    else:
        fit = fit_exactly(reader, float(tol), passes, covariance)
    warn_of(fit.status)
    dropped = jax.device_put(np.int32(sum(from_every_host(reader.n_dropped))))
    return fit.described(reader.schema).replace(
        n_dropped=dropped if reader.layout.missing == "drop" else None
    )


class _Options(NamedTuple):
    """The arguments of `online.init` that were given."""

    family: Family | None
    penalty: Penalty | None
    intercept: bool | None
    standardize: bool | None
    schedule: Schedule | None
    burn_in: int | None
    start: Params | Fit | None
    expected_rows: ArrayLike | None
    dtype: DTypeLike | None

    @property
    def model(self) -> Model:
        dtype = self.dtype and jax.dtypes.canonicalize_dtype(self.dtype)
        return Model(self.family or Binomial(), intercept=self.intercept is not False, dtype=dtype)

    def reader(
        self,
        opened: Callable[[], Iterator[object]],
        layout: Layout,
        state: OnlineState | PassState | None,
        advanced: Callable[[int], None],
    ) -> Rereader:
        """For exact passes. The `state` supplies whatever of the model was not given."""
        if self.schedule is not None or self.burn_in is not None:
            raise ValueError(
                "schedule= and burn_in= are for online EM: not for tol= or this width."
            )
        settings = {"dtype": None if state is None else state.params.coef.dtype} | {
            name: getattr(state, name, None)
            for name in ("family", "penalty", "intercept", "standardize")
        }
        own = self._replace(**{k: v for k, v in settings.items() if getattr(self, k) is None})
        if isinstance(own.penalty, Firth):
            own.penalty.require_separable("A stream")
        start = state.params if isinstance(state, OnlineState) else own.start
        model = dataclasses.replace(
            own.model, penalty=own.penalty, standardize=bool(own.standardize), start=start
        )
        reader = Rereader(
            opened, layout, model, Schema() if state is None else state.schema, advanced
        )
        reader.state = state if isinstance(state, PassState) else None
        return reader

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
            except _TooWide:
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
                raise _TooWide(batch)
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
