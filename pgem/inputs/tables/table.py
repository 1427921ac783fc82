"""pandas, Polars and Arrow tables through narwhals, and dicts of columns."""

import dataclasses
import functools
import sys
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from pgem.inputs.tables.columns import Column, is_foreign, of_series, read_column
from pgem.numerics.arrays import AnyArray, namespace_of
from pgem.results import warn


@dataclasses.dataclass(frozen=True)
class Table:
    """Named columns, each read once, when it is asked for."""

    names: tuple[str, ...]
    n_rows: int
    reader: Callable[[str], Column]
    index: Any = None  # pandas' labels of the rows

    def __getitem__(self, name: str) -> Column:
        if name not in self.names:
            alike = [n for n in self.names if n.strip().casefold() == name.strip().casefold()]
            hint = f" Is it {alike[0]!r}?" if alike else ""
            raise ValueError(f"There is no column {name!r} among {list(self.names[:40])}.{hint}")
        return self.reader(name)

    def without(self, names: Sequence[object]) -> Self:
        gone = set(names)
        return dataclasses.replace(self, names=tuple(n for n in self.names if n not in gone))

    def matrix(self, names: Sequence[str]) -> AnyArray:
        """These columns side by side. Missing values become NaN."""
        own = set(self.names)
        if lacking := [name for name in names if name not in own]:
            raise ValueError(f"X lacks the column {lacking[0]!r}, which the model was fitted with.")
        columns = [self.reader(name) for name in names]
        if categorical := next((column for column in columns if column.declared), None):
            raise ValueError(
                f"{categorical.name} is categorical: encode it as 0/1 columns, or use a formula."
            )
        arrays = [column.numbers() for column in columns]
        if not arrays:
            return np.empty((self.n_rows, 0))
        return namespace_of(arrays).stack(arrays).T


def _require_distinct(names: Sequence[str]) -> None:
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise ValueError(f"X has {count} columns called {name!r}: give each its own name.")


def _title(name: str) -> str:
    return f"The column {name!r}"


def read_table(value: Any) -> Table | None:
    """`value` as a `Table`, or None if it is none."""
    if isinstance(value, Table):
        return value
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {name: value[name] for name in value.dtype.names}
    if isinstance(value, Mapping):
        return _of_mapping(value)
    if hasattr(type(value), "collect"):
        raise ValueError("The table is lazy: call its collect() first.")
    if not is_foreign(value):
        return None
    import narwhals

    if (pyarrow := sys.modules.get("pyarrow")) and isinstance(value, pyarrow.RecordBatch):
        value = pyarrow.Table.from_batches([value])
    if not narwhals.dependencies.is_into_dataframe(value):
        return None
    labels = list(value.column_names if hasattr(type(value), "column_names") else value.columns)
    _require_distinct([str(label) for label in labels])
    frame = narwhals.from_native(value, eager_only=True)
    by_name = {str(k): k for k in labels}

    @functools.cache
    def reader(name: str) -> Column:
        return of_series(_title(name), frame.get_column(by_name[name]))

    return Table(tuple(by_name), len(frame), reader, narwhals.maybe_get_index(frame))


def _of_mapping(columns: Mapping[Any, Any]) -> Table:
    _require_distinct([str(name) for name in columns])
    lengths = {name: len(v) if _is_vector(v) else None for name, v in columns.items()}
    n_rows = max((length for length in lengths.values() if length is not None), default=1)
    by_name = {str(name): name for name in columns}

    @functools.cache
    def reader(name: str) -> Column:
        value = columns[by_name[name]]
        length = lengths[by_name[name]]
        column = read_column(_title(name), [value] * n_rows if length is None else value)
        if column.values.shape != (n_rows,):
            raise ValueError(f"{column.name} has shape {column.values.shape}, not ({n_rows},).")
        return column

    warn_if_misaligned({_title(name): columns[label] for name, label in by_name.items()})
    index = next((own for own in map(index_of, columns.values()) if own is not None), None)
    return Table(tuple(by_name), n_rows, reader, index)


def _is_vector(value: object) -> bool:
    return (
        hasattr(value, "__len__") and not isinstance(value, str) and getattr(value, "ndim", 1) > 0
    )


def labels_of_rows(*given: object) -> Any:
    """pandas' labels, of the first table or series that has any."""
    indexes = (index_of(read_table(value) or value) for value in given)
    return next((index for index in indexes if index is not None), None)


def table_for_formula(data: object) -> Table:
    if (table := read_table(data)) is None:
        kind = type(data).__name__
        raise ValueError(f"A formula needs a table or a dict of columns, not {kind}.")
    return table


def index_of(value: object) -> Any:
    """pandas' labels of the rows, if `value` has any."""
    index = getattr(value, "index", None)
    return index if hasattr(index, "equals") else None


def warn_if_misaligned(given: Mapping[str, object]) -> None:
    """Rows are paired by position. Say so if their labels ask for another pairing."""
    labelled = [(name, own) for name, rows in given.items() if (own := index_of(rows)) is not None]
    for name, index in labelled[1:]:
        first_name, first = labelled[0]
        if len(index) != len(first) or index.equals(first):
            continue
        # Labels that merely count the rows of one say nothing against a subset's in the other.
        counts_rows = any(
            np.array_equal(labels, np.arange(len(index))) for labels in (index, first)
        )
        shared = index.isin(first)
        if shared.all() or (shared.any() and not counts_rows):
            warn(
                f"{name} and {first_name} have their rows in different orders by their index, but "
                "are paired by position. Align them with .loc, or if that is meant pass .values."
            )
