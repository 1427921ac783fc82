"""The rows of a table as they would be if one of a formula's variables were otherwise."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pgem.inputs.columns import Column
from pgem.inputs.formulas import Encoder
from pgem.inputs.matrices import Matrix, is_scipy
from pgem.inputs.reading import any_missing
from pgem.inputs.syntax import variables_of
from pgem.inputs.tables import Table
from pgem.numerics.arrays import AnyArray

# Relative to a variable's spread: the step at which a central difference is best in float64.
_STEP = 1e-5


class Encoding(NamedTuple):
    X: Matrix
    offset: AnyArray | None  # of the formula's offset() terms


class Variables:
    """The complete rows of a table."""

    def __init__(self, encoder: Encoder, table: Table) -> None:
        columns = {name: table[name] for name in encoder.columns_for(response=False)}
        self.rows = ~any_missing(list(columns.values()), table.n_rows)
        if not self.rows.any():
            raise ValueError("No row is left: each lacks a value.")
        self.encoder = encoder
        self.columns = {k: c.take(self.rows) for k, c in columns.items()}

    def __iter__(self) -> Iterator[str]:
        """Those on the right of the formula, but for any that only make its offset."""
        return (name for name in variables_of(self.encoder.factors) if name in self.columns)

    def required(self, name: str) -> str:
        if name not in self:
            raise ValueError(f"The formula has no variable {name!r} among {list(self)}.")
        return name

    def encoded(self, changes: dict[str, Column] | None = None) -> Encoding:
        every = np.ones(self.rows.sum(), bool)
        found = self.encoder.encode(self.columns | (changes or {}), every, response=False)
        return Encoding(found.X, found.offset)

    def levels(self, name: str, columns: Sequence[str] = ()) -> tuple[Hashable, ...] | None:
        """None for a number. Given the fit's `columns`, the level that has none comes first."""
        column = self.columns[name]
        known = self.encoder.levels or {}
        own = set(column.as_levels().used_levels())
        for factor in self.encoder.factors:
            levels = known.get(factor.code) if factor.variables == [name] else None
            if levels is not None and (factor.method == "lookup" or own <= set(levels)):
                coded = ":".join(columns)
                return tuple(sorted(levels, key=lambda own: f"{factor.text}[T.{own}]" in coded))
        return (False, True) if column.values.dtype == bool else column.levels

    def set_to(self, values: Mapping[str, Hashable]) -> Encoding:
        n = int(self.rows.sum())

        def constant(column: Column, value: Hashable) -> Column:
            if isinstance(value, str) or column.levels is not None:
                return Column(column.name, np.zeros(n, np.intp), None, (value,), column.declared)
            return Column(column.name, np.full(n, value))

        return self.encoded({k: constant(self.columns[k], v) for k, v in values.items()})

    def slope(self, name: str) -> Encoding:
        """The derivative of X and the offset in a number."""
        values = np.asarray(self.columns[name].numbers(), float)
        spread = values.std() or np.abs(values).max() or 1
        # A logarithm of small values needs steps of their own size, and a timestamp larger ones.
        steps = _STEP * np.where(
            values == 0, spread, np.clip(spread, 1e-5 * np.abs(values), 100 * np.abs(values))
        )

        def difference(steps: np.ndarray) -> list[np.ndarray]:
            ends = values + steps, values - steps
            up, down = (self.encoded({name: Column(name, end)}) for end in ends)
            shift = np.zeros_like(values)
            if up.offset is not None and down.offset is not None:
                shift = np.subtract(up.offset, down.offset)
            change = up.X - down.X
            inverse = 1 / (ends[0] - ends[1])[:, None]
            change = change.multiply(inverse).tocsr() if is_scipy(change) else change * inverse
            return [change, shift * inverse[:, 0]]

        refusal = (
            f"The formula has no derivative in {name!r} at some rows, as with a threshold or at "
            "the end of a spline's range. Make what it computes a column of its own."
        )
        try:
            X, offset = difference(steps)
            coarser, _ = difference(2 * steps)
        except ValueError as error:
            raise ValueError(refusal) from error
        if not abs(X - coarser).sum() <= 1e-2 * abs(X).sum():
            raise ValueError(refusal)
        return Encoding(X, offset)
