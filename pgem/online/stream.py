"""`pgem.fit_stream`."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from pgem.arrays import default_float
from pgem.design import Dense
from pgem.design.sparse import Sparse
from pgem.frames import columns_of, names_of
from pgem.inputs import Inputs, as_design, as_matrix_like, require_count
from pgem.online import algorithm
from pgem.online.estimate import check_covariance, finalize
from pgem.online.state import OnlineState
from pgem.results import ConvergenceWarning, Fit

_ROW_ARGUMENTS = ("y", "trials", "weights", "offset")
# Steps are padded to a power of two, from the first of these up. Without a schedule, batches are
# also cut down to the second, so that a large one is not all expanded about one poor iterate.
_FEWEST_ROWS, _MOST_ROWS = 256, 1024

_absorb = jax.jit(algorithm.absorb)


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
    batches: Iterable[Any] | Callable[[], Iterable[Any]],
    *,
    passes: int = 1,
    y: str | None = None,
    trials: str | None = None,
    weights: str | None = None,
    offset: str | None = None,
    state: OnlineState | None = None,
    repeat: bool = False,
    covariance: str | None = None,
    callback: Callable[[OnlineState], Any] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Online EM in constant memory. One batch is read while the last is being absorbed.

    Args:
        batches: an iterable, or a function that returns one for each pass. A batch is (X, y), a
            dict of `online.update`'s arguments, or a pandas, Polars or Arrow table. Sizes may
            differ. Rows should come in random order; an order by y gets a warning.
        y, trials, weights, offset: for tables, the names of these columns. The rest are X.
        state: an `OnlineState` to go on from.
        repeat: whether `state` has seen these rows before.
        covariance: as in `online.finalize`.
        callback: called with the state after each batch, for instance to save it.
        progress: whether to show a progress bar; by default only on a terminal.
        options: those of `online.init`.

    Raises:
        online.BatchError: for a batch that is invalid or cannot be read. It holds the state.

    >>> batches = [([[0.0], [0.0], [1.0], [1.0]] * 50, [0, 1, 1, 1, 0, 1, 0, 1] * 25)] * 20
    >>> round(float(pgem.fit_stream(batches).coef[0]), 1)  # log(3)
    1.1
    """
    from tqdm import tqdm

    require_count("passes", passes)
    if passes > 1 and isinstance(batches, Iterator):
        raise ValueError(
            "An iterator can be read only once: pass a function that returns a new one."
        )
    if state is not None and options:
        raise ValueError(f"The state already settles {min(options)}=.")
    roles = dict(zip(_ROW_ARGUMENTS, (y, trials, weights, offset), strict=True))
    run = _Run(state, options, covariance, callback)
    with (
        run.worker,
        tqdm(
            unit=" rows", unit_scale=True, disable=None if progress is None else not progress
        ) as bar,
    ):
        for lap in range(passes):
            source = iter(batches() if callable(batches) else batches)
            for rows in run.one_pass(source, roles, lap, repeat or lap > 0):
                bar.update(rows)
    if run.state is None:
        raise ValueError("The stream held no rows.")
    if run.order.looks_sorted():
        message = (
            "The batches differ so much in y that they seem to be sorted by it: shuffle the rows."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return finalize(run.state, covariance)


class _Order:
    """How much of y's variance lies between batches rather than within them."""

    def __init__(self) -> None:
        self.sums = np.zeros(5)

    def add(self, inputs: Inputs) -> None:
        y = np.asarray(inputs.y, float).reshape(len(inputs.y), -1)[:, 0]
        with np.errstate(all="ignore"):
            y = y if inputs.trials is None else y / np.asarray(inputs.trials)
            y = np.log1p(y[np.isfinite(y) & (np.asarray(inputs.weights) > 0)])
        if len(y):
            self.sums += 1, len(y), y.sum(), y.sum() ** 2 / len(y), np.sum(y**2)

    def looks_sorted(self) -> bool:
        batches, rows, total, between, squares = self.sums
        base = total**2 / max(rows, 1)
        varies = squares - base > 1e-9 * squares
        return bool(varies and between - base > (0.2 + 5 * batches / rows) * (squares - base))


class _Run:
    """Reads on the caller's thread, which a source may insist on, and computes on another."""

    def __init__(
        self,
        state: OnlineState | None,
        options: dict[str, Any],
        covariance: str | None,
        callback: Any,
    ) -> None:
        self.state, self.options, self.covariance, self.callback = (
            state,
            options,
            covariance,
            callback,
        )
        self.worker, self.order = ThreadPoolExecutor(1), _Order()
        self.pending: tuple[int, Future[OnlineState]] | None = None
        self.lap = 0

    def one_pass(
        self, source: Iterator[Any], roles: dict[str, Any], lap: int, repeat: bool
    ) -> Iterator[int]:
        self.lap, number, end = lap, 0, object()
        while True:
            try:
                if (batch := next(source, end)) is end:
                    break
                steps, rows = self._prepare(_as_arguments(batch, roles))
            except Exception as error:
                self._collect()
                raise self._failure(number, error) from error
            self._collect()
            if steps and self.state is not None:
                x64 = default_float() == np.float64
                self.pending = (
                    number,
                    self.worker.submit(_absorb_all, self.state, steps, repeat, x64),
                )
            number += 1
            yield rows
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

    def _prepare(self, arguments: dict[str, Any]) -> tuple[list[tuple[int, Inputs]], int]:
        """Copies of a batch's parts, each with its first row's number, and the count of rows."""
        names = (
            self.state.names
            if self.state is not None and self.state.names
            else arguments.pop("names")
        )
        arguments.pop("names", None)
        X = as_matrix_like(arguments.pop("X"), names)
        if (n := X.shape[0]) == 0:
            return [], 0
        if self.state is None:
            design = as_design(X[:1] if isinstance(X, np.ndarray) else X)
            options: dict[str, Any] = {"dtype": design.shift.dtype} | self.options
            self.state = algorithm.init(design.shape[1] - 1, **options)
            check_covariance(self.state, self.covariance)
            self.state = self.state.replace(names=names)
        arguments.setdefault("weights", 1)
        whole = algorithm.batch_inputs(self.state, X, **arguments)
        count = -(-n // _MOST_ROWS) if self.state.schedule is None else 1
        edges = [i * n // count for i in range(count + 1)]
        size = max(_FEWEST_ROWS, _power_of_two(-(-n // count)))
        X = whole.design.X if isinstance(whole.design, Dense) else X.tocsr()
        steps = [(a, _padded(whole, X, slice(a, b), size)) for a, b in itertools.pairwise(edges)]
        for _, step in steps if self.lap == 0 else ():
            self.order.add(step)
        return steps, n


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def _as_arguments(batch: Any, roles: dict[str, str | None]) -> dict[str, Any]:
    if isinstance(batch, tuple | list) and len(batch) == 2:
        batch = {"X": batch[0], "y": batch[1]}
    if isinstance(batch, Mapping) and {"X", "y"} <= batch.keys() <= {"X", *_ROW_ARGUMENTS}:
        return {name: value for name, value in batch.items() if value is not None} | {
            "names": names_of(batch["X"])
        }
    if (columns := columns_of(batch)) is None:
        raise ValueError(
            f"a batch must be (X, y), a dict with X and y, or a table, not {type(batch).__name__}."
        )
    if roles["y"] is None:
        raise ValueError("for a table, name the response's column with y=.")
    if missing := [name for name in roles.values() if name is not None and name not in columns]:
        raise ValueError(f"there is no column {missing[0]!r} among {list(columns)}.")
    rows = {role: columns[name] for role, name in roles.items() if name is not None}
    features = {name: column for name, column in columns.items() if name not in roles.values()}
    return rows | {"X": features, "names": tuple(features)}


def _padded(whole: Inputs, X: Any, rows: slice, size: int) -> Inputs:
    def part(values: Any) -> np.ndarray:
        padded = np.zeros((size, *values.shape[1:]), values.dtype)
        padded[: rows.stop - rows.start] = np.asarray(values)[rows]
        return padded

    if isinstance(whole.design, Dense):
        design: Any = whole.design.replace(X=part(X))
    else:
        block = X[rows].copy()
        block.resize(size, X.shape[1])
        design = Sparse.of_scipy(block, whole.y.dtype, _power_of_two(max(block.nnz, size)))
    return whole.replace(
        design=design, **jax.tree.map(part, {name: getattr(whole, name) for name in _ROW_ARGUMENTS})
    )


def _absorb_all(
    state: OnlineState, steps: list[tuple[int, Inputs]], repeat: bool, x64: bool
) -> OnlineState:
    with jax.enable_x64(x64):  # a setting of the caller's thread
        for first_row, inputs in steps:
            before, state = state, _absorb(state, inputs, repeat)
            if int(state.n_rejected) > int(before.n_rejected):
                inputs.explain(state.names, first_row)
    return state
