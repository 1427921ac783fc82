"""pandas, Polars and Arrow tables, recognised by their methods so that none is imported."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from pgem.arrays import as_numbers

Names = tuple[str, ...] | None


def _labels(table: Any) -> list[Any] | None:
    labels = getattr(
        table, "column_names" if hasattr(type(table), "column_names") else "columns", None
    )
    return None if labels is None or np.ndim(labels) != 1 else list(labels)


def columns_of(table: Any) -> dict[str, Any] | None:
    """A table's columns by name, or None if it is not a table."""
    if (labels := _labels(table)) is None:
        return None
    name, count = max(Counter(map(str, labels)).items(), key=lambda item: item[1], default=("", 0))
    if count > 1:
        raise ValueError(f"X has {count} columns called {name!r}: give each its own name.")
    return {str(label): table[label] for label in labels}


def names_of(table: Any) -> Names:
    labels = _labels(table)
    return None if labels is None else tuple(map(str, labels))


def as_matrix(columns: dict[str, Any], rows: int, names: Sequence[str] | None = None) -> np.ndarray:
    """The columns side by side, in the order of `names`. Missing values become NaN."""
    if missing := [name for name in names or () if name not in columns]:
        raise ValueError(f"X lacks the column {missing[0]!r}, which the model was fitted with.")
    arrays = [_as_column(name, columns[name]) for name in (columns if names is None else names)]
    return np.stack(arrays, axis=1) if arrays else np.empty((rows, 0))


def _as_column(name: str, column: Any) -> np.ndarray:
    kind = str(column.dtype if hasattr(column, "dtype") else column.type).lower()
    if kind.startswith(("categor", "enum", "dictionary")):
        raise ValueError(
            f"X's column {name!r} is categorical: encode it as 0/1 columns, or use "
            "pgem.fit_formula."
        )
    return as_numbers(f"X's column {name!r}", column)
