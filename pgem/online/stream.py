"""`pgem.fit_stream`."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from pgem.families import Family, as_family
from pgem.inference.covariance import check_kind
from pgem.inputs.arguments import Context, Missing
from pgem.inputs.tables.table import read_table
from pgem.numerics.arrays import require_count
from pgem.numerics.precision import callers_precision, for_caller, in_data_precision
from pgem.objective.costs import LARGEST_MATRIX
from pgem.online.batches import Layout
from pgem.online.exact import fit_exactly
from pgem.online.feeding import Feeder, TooWide
from pgem.online.options import Options
from pgem.online.rereading import Rereader, from_every_host
from pgem.online.state import OnlineState, PassState, Schedule
from pgem.online.wide import Wide
from pgem.penalties import Penalty
from pgem.results import Fit, Params, Schema, warn_of

Batches = Iterable[object] | Callable[[], Iterable[object]]


# With `tol`, the most passes unless `passes` says otherwise. Only separation or width takes many.
_MOST_PASSES = 200


@in_data_precision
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
    family: Family | str | None = None,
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
            differ. Without `tol`, rows must come in random order; one by y is refused.
        data: the batches, after a formula.
        tol: as in `fit`. It allows an unknown r, `standardize`, and every penalty but Firth's.
            Under `jax.distributed` each process then passes its own batches, and gets the same fit.
        passes: by default 1. With `tol` it is the most to make, by default 200.
        formula: for tables; `fit_stream(formula, batches)` is the same. The first batch fixes its
            transforms and levels: make a column categorical to name levels that come later.
        y, trials, weights, offset: for tables, the names of these columns. Without a formula, the
            rest are X.
        state: one that `callback` was given, to go on from. With `tol`, pass all the batches. It
            remembers the formula, and the columns of the trials, the weights and the offset.
        repeat: whether `state` has seen these rows before.
        covariance: as in `online.finalize`; with `tol`, also "sandwich", "survey" or "quasi".
        callback: called with the state after each batch, for instance to save it.
        progress: whether to show a progress bar; by default only on a terminal.

    `missing` and `context` are those of `fit`, and the rest those of `online.init`.

    Returns:
        A `Fit`. Without `tol` its status is UNCHECKED.

    Raises:
        ValueError: for options that conflict, or several passes over an iterator.
        online.BatchError: for a batch that is invalid or cannot be read, and without `tol` for
            batches that are sorted by y. It holds the state.

    >>> batches = [([[0.0], [0.0], [1.0], [1.0]] * 50, [0, 1, 1, 1, 0, 1, 0, 1] * 25)] * 20
    >>> round(float(pgem.fit_stream(batches).coef[0]), 1)  # log(3)
    1.1
    """
    from tqdm import tqdm

    if isinstance(batches, str) != (data is not None) or (data is not None and formula):
        raise ValueError("Call fit_stream(batches), or fit_stream(formula, batches).")
    if isinstance(batches, str) and data is not None:
        formula = batches
        batches = data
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
    options = Options(
        None if family is None else as_family(family),
        penalty,
        intercept,
        standardize,
        schedule,
        burn_in,
        start,
        expected_rows,
        dtype,
    )
    if options.family is not None:
        options.family.require_one_design("fit_stream")
    if state is not None:
        given = [name for name, value in options._asdict().items() if value is not None]
        if given and tol is None and not isinstance(state, PassState):
            raise ValueError(f"The state already settles {min(given)}=.")
        formula = formula or (state.encoder and state.encoder.formula)
        if offset is None and isinstance(state.offset_source, str):
            offset = state.offset_source
        named = dict(state.role_columns)
        trials, weights = trials or named.get("trials"), weights or named.get("weights")
    if standardize and tol is None:
        raise ValueError("standardize= needs to see every row first: pass tol= too.")
    known = Schema() if state is None else state.schema
    features = None if known.encoder or known.role_columns or known.offset_source else known.names
    layout = Layout(formula, y, trials, weights, offset, missing, context, features)
    begun: list[Iterator[object]] = []

    def opened() -> Iterator[object]:
        return begun.pop() if begun else _opened(batches)

    def show(state: object) -> None:
        if callback is not None:
            state = for_caller(state)
            with callers_precision():
                callback(state)

    hidden = None if progress is None else not progress
    with tqdm(unit=" rows", unit_scale=True, disable=hidden) as bar:
        if tol is None and not isinstance(state, PassState):
            feeder = Feeder(state, layout, options, covariance, show)
            try:
                return feeder.fit(opened, passes, repeat, bar.update)
            except TooWide as wide:
                begun.append(itertools.chain(wide.args, feeder.source))

        def advanced(rows: int) -> None:
            bar.update(rows)
            show(reader.state)

        reader = options.reader(opened, layout, state, advanced)
        if tol is not None:
            begun.append(reader.peeked(opened()))
        return _by_passes(reader, tol, passes, covariance)


def _opened(batches: Any) -> Iterator[object]:
    with callers_precision():
        source = iter(batches() if callable(batches) else batches)

    def each() -> Iterator[object]:
        while True:
            with callers_precision():
                taken = list(itertools.islice(source, 1))
            if not taken:
                return
            yield taken.pop()

    return each()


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
