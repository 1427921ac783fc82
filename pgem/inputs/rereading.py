"""Reading rows as a fit read its own: for a prediction, or for a report on the fit."""

import dataclasses
from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from pgem.inputs import zero_part
from pgem.inputs.arguments import Features, Missing, Model, PerRow, Source
from pgem.inputs.arrays.estimability import inestimable_rows
from pgem.inputs.arrays.matrices import Matrix, beside, read_matrix
from pgem.inputs.data import Data
from pgem.inputs.formulas.syntax import variables_of
from pgem.inputs.reading import (
    Encoded,
    named_column,
    per_row,
    plus,
    read,
    require_same_columns,
)
from pgem.inputs.tables.columns import Column
from pgem.inputs.tables.missing import any_missing
from pgem.inputs.tables.table import Table, read_table, warn_if_misaligned
from pgem.numerics import is_traced
from pgem.numerics.arrays import AnyArray, on_host
from pgem.penalties import Penalty
from pgem.results import Fit, warn


class RowOptions(TypedDict, total=False):
    """As in `fit`. Columns that the fit named, and its `missing`, need not be given again."""

    trials: PerRow
    weights: PerRow
    offset: PerRow
    missing: Missing
    zero: PerRow


def read_rows_of(
    fit: Fit,
    rows: tuple[Features, ...],
    options: RowOptions,
    penalty: Penalty | None = None,
    standardize: bool = False,
    needed: Sequence[Column] = (),
    absorbs: bool = False,
) -> Data:
    """`rows` is (X, y), or after a formula just the table. `needed` is as in `Source`."""
    _require_known(options)
    if len(rows) == 1 and fit.encoder is not None:
        rows = fit.encoder.formula, rows[0]
    if len(rows) != 2:
        raise ValueError("A Fit holds no rows: pass X and y, or after a formula the table.")
    table = read_table(rows[isinstance(rows[0], str)])
    columns = dict(fit.role_columns, offset=fit.offset_source)
    named = {role: name for role, name in columns.items() if table and name in table.names}
    trials, weights, offset = (
        options.get(r, named.get(r)) for r in ("trials", "weights", "offset")
    )
    if offset is None and fit.offset_source:
        raise ValueError("The fit had an offset: pass offset=, which may be 0.")
    if trials is None and "trials" in columns:
        raise ValueError(f"The fit had trials, but there is no column {columns['trials']!r}.")
    missing = options.get("missing", "raise" if fit.n_dropped is None else "drop")
    source = Source(rows[0], rows[1], trials, weights, offset, missing, zero=options.get("zero"))
    source = dataclasses.replace(source, needed=tuple(needed) * (missing == "drop"))
    model = Model(fit.family, penalty, fit.has_intercept, standardize, absorbs=absorbs)
    data = read(source, model, fit.schema)
    _require_width(data.X, fit)
    zero_part.require_width(data.zero, fit.family)
    return data


def _require_known(options: RowOptions) -> None:
    if unknown := options.keys() - RowOptions.__annotations__.keys():
        raise TypeError(f"There is no argument {min(unknown)}= here.")


def read_rows_to_draw(
    fit: Fit, rows: tuple[Features, ...], options: RowOptions
) -> tuple[Matrix, AnyArray | None, AnyArray | None]:
    """X, the offset and the trials. `rows` may lack a y, unless that is what counts the trials."""
    _require_known(options)
    rows = rows[1:] if rows and isinstance(rows[0], str) else rows
    if len(rows) not in (1, 2):
        raise ValueError("A Fit holds no rows: pass X, or after a formula the table.")
    X, offset = read_new_rows(fit, rows[0], options.get("offset"), options.get("zero"))
    table = read_table(rows[0])
    if fit.n_dropped is not None and (gaps := _lacking_response(fit, rows, table)).any():
        offset = _with_nan_in(fit, offset, gaps)
    trials = options.get("trials", dict(fit.role_columns).get("trials"))
    if trials is not None and (fit.family.is_joint or not fit.family.has_labels):
        raise ValueError(f"{type(fit.family).__name__} takes no trials=.")
    if trials is not None:
        trials = per_row(named_column("trials", trials, table), X.shape[:1])
        if not is_traced(trials) and np.any((on_host(trials) < 0) | (on_host(trials) % 1 > 0)):
            raise ValueError("To simulate, trials must be whole numbers, 0 or more.")
        return X, offset, trials
    if table is not None and fit.encoder is not None and len(fit.encoder.response) > 1:
        data = read_rows_of(fit, rows, options | {"missing": "drop", "weights": None})
        return X, offset, data.y.sum(axis=1) if data.trials is None else data.trials
    if len(rows) == 2 and fit.family.class_shape and np.ndim(rows[1]) == 2:
        return X, offset, named_column("y", rows[1], table).numbers().sum(axis=1)
    if fit.remarks.counted:
        raise ValueError("The fit had trials or counts: pass trials=, which may be 1.")
    return X, offset, None


def _lacking_response(fit: Fit, rows: tuple[Features, ...], table: Table | None) -> np.ndarray:
    columns = [named_column("y", y, table) for y in rows[1:]]
    if table is not None and fit.encoder is not None:
        columns += [table[v] for v in variables_of(fit.encoder.response) if v in table.names]
    columns = [column for column in columns if not is_traced(column.values)]
    return any_missing(columns, len(columns[0].values) if columns else 0)


def _require_width(X: Matrix, fit: Fit) -> None:
    if X.shape[1] != (p := fit.n_features):
        raise ValueError(f"X has {X.shape[1]} columns, but the fit has {p}.")


def read_new_rows(
    fit: Fit, X: Features, offset: PerRow, zero: PerRow = None
) -> tuple[Matrix, AnyArray | None]:
    """X and the offset for a prediction, with NaN where that is missing or not estimable."""
    matrix, shift = read_columns(fit, X, offset, zero)
    if (unknown := inestimable_rows(fit, matrix)) is None:
        return matrix, shift
    return matrix, _with_nan_in(fit, shift, unknown)


def _with_nan_in(fit: Fit, offset: AnyArray | None, rows: np.ndarray) -> AnyArray:
    """The offset with NaN in the `rows` of a mask, which makes their predictions NaN."""
    offset = np.zeros((len(rows), *fit.family.class_shape)) if offset is None else offset
    return (offset.T + np.where(rows, np.nan, 0).astype(np.result_type(offset.dtype, "f4"))).T


def read_columns(
    fit: Fit, X: Features, offset: PerRow, zero: PerRow = None
) -> tuple[Matrix, AnyArray | None]:
    """X and the offset of rows that need no response. A row with a missing value holds NaN.

    The columns of a zero part follow those of X.
    """
    schema = fit.schema
    table = read_table(X)
    shift = None
    warn_if_misaligned({"offset": offset, "X": table})
    if table is None:
        matrix = read_matrix(X.matrix if isinstance(X, Encoded) else X)
    elif schema.encoder is None:
        matrix = table.matrix(schema.names or table.names)
    else:
        columns = {name: table[name] for name in schema.encoder.columns_for(response=False)}
        rows = ~any_missing(list(columns.values()), table.n_rows)
        matrix, names, shift, *_ = schema.encoder.encode(columns, rows, response=False)
        require_same_columns(names, schema)
    _require_width(matrix, fit)

    if offset is None and table is not None and isinstance(schema.offset_source, str):
        offset = schema.offset_source
    has_terms = schema.encoder is not None and bool(schema.encoder.offsets)
    if offset is None and (schema.offset_source or (has_terms and shift is None)):
        warn("The fit had an offset, but this prediction has none. Pass offset=, which may be 0.")
    if offset is not None and shift is not None and not schema.offset_source:
        warn("offset= is added to the formula's own offset(), which was read from the table.")
    given = None if offset is None else named_column("offset", offset, table)
    matrix = beside(matrix, _zero_columns(fit, table, zero, matrix.shape[0]))
    return matrix, per_row(plus(given, shift), (matrix.shape[0], *fit.family.class_shape))


def _zero_columns(fit: Fit, table: Table | None, zero: PerRow, n: int) -> Matrix | None:
    known = fit.zero_part
    columns = None
    if zero is not None:
        if not fit.family.has_zero_part or isinstance(zero, str):
            raise ValueError("Here zero= is only for the matrix of a fit's zero part.")
        columns = zero_part.as_given(zero, known, n).column.values
    elif table is not None and known is not None and known.encoder is not None:
        used = [table[name] for name in known.encoder.columns_for(response=False)]
        found = zero_part.encoded(known.encoder, table, ~any_missing(used, n))
        require_same_columns(found.schema.names or (), known)
        columns = found.column.values
    zero_part.require_width(columns, fit.family)
    return columns
