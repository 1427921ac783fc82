"""The rows of a table as they would be if one of a formula's variables were otherwise."""

import itertools
import math
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pgem.inputs import tuning
from pgem.inputs.arrays.matrices import Matrix, beside, is_scipy
from pgem.inputs.formulas.encoder import Encoder
from pgem.inputs.formulas.syntax import Factor, variables_of
from pgem.inputs.tables.columns import Column, distinct
from pgem.inputs.tables.missing import any_missing
from pgem.inputs.tables.table import Table
from pgem.numerics.arrays import AnyArray

_LARGEST_GRID = 200_000

Setting = Mapping[str, Hashable]  # values that some variables take in every row


class Encoding(NamedTuple):
    X: Matrix
    offset: AnyArray | None  # of the formula's offset() terms


class Change(NamedTuple):
    """Of an `Encoding`, in rows that fall into a few cells which change alike."""

    cells: np.ndarray  # (n,) each row's
    X: Any  # (cells, p), in SciPy's CSR form
    offset: np.ndarray  # (cells,)


class Levels(NamedTuple):
    """The few values at which a variable's effect is shown."""

    title: str
    values: dict[Hashable, Hashable]  # the variable's own, by the label of each level
    is_indicator: bool = False  # a number that is 0 or 1


class Encoders:
    """Several formulas on one table, whose columns stand side by side. The first has the offset."""

    def __init__(self, *parts: Encoder) -> None:
        self.parts = parts
        self.terms = tuple(term for part in parts for term in part.terms)
        self.factors = list(dict.fromkeys(factor for part in parts for factor in part.factors))
        self.offsets = parts[0].offsets
        self.levels = {code: own for part in parts for code, own in (part.levels or {}).items()}
        self.columns = [name for part in parts for name in part.columns_for(response=False)]
        known = parts[0].indicators is not None
        self.indicators = {n for part in parts for n in part.indicators or ()} if known else None

    def encode(self, columns: Mapping[str, Column], n: int, sparse: bool = False) -> Encoding:
        found = [part.encode(columns, np.ones(n, bool), False, sparse) for part in self.parts]
        return Encoding(beside(*(own.X for own in found)), found[0].offset)

    def column_of(self, factor: Factor, columns: Mapping[str, Column], n: int) -> Column | None:
        part = next(own for own in self.parts if factor in (*own.factors, *own.offsets))
        return part.column_of(factor, columns, n)


class Variables:
    """The complete rows of a table."""

    def __init__(self, encoder: Encoders, table: Table, among: np.ndarray | bool = True) -> None:
        columns = {name: table[name] for name in encoder.columns}
        self.rows = ~any_missing(list(columns.values()), table.n_rows) & among
        if not self.rows.any():
            raise ValueError("No row is left: each lacks a value.")
        self.encoder = encoder
        self.columns = {k: c.take(self.rows) for k, c in columns.items()}

    def __iter__(self) -> Iterator[str]:
        """Those on the right of the formula, but for any that only make its offset."""
        return (name for name in variables_of(self.encoder.factors) if name in self.columns)

    def required(self, name: str) -> str:
        """A variable, by its own name or by that of a factor that is made of it alone."""
        if name in self:
            return name
        for factor in self.encoder.factors:
            if factor.text == name and len(own := self._variables_in(factor)) == 1:
                return own[0]
        raise ValueError(f"The formula has no variable {name!r} among {list(self)}.")

    def _variables_in(self, factor: Factor) -> list[str]:
        return [name for name in dict.fromkeys(factor.variables) if name in self.columns]

    def encoded(self, changes: dict[str, Column] | None = None) -> Encoding:
        return self.encoder.encode(self.columns | (changes or {}), int(self.rows.sum()))

    def levels(self, name: str, columns: Sequence[str] = ()) -> Levels | None:
        """None for a number with a slope. Given the fit's `columns`, the reference comes first."""
        column = self.columns[name]
        own = set(column.as_levels().used_levels())
        for factor in (f for f in self.encoder.factors if self._variables_in(f) == [name]):
            levels = self._coded(factor, columns)
            if levels is not None and (factor.method == "lookup" or own <= set(levels)):
                return Levels(name, {level: level for level in levels})
        if plain := (False, True) if column.values.dtype == bool else column.levels:
            return Levels(name, {level: level for level in plain})
        known = self.encoder.indicators
        if column.is_indicator() if known is None else name in known:
            return Levels(name, {0: 0, 1: 1}, is_indicator=True)
        return self._bands(name, columns)

    def _coded(self, factor: Factor, columns: Sequence[str]) -> list[Hashable] | None:
        if (levels := self.encoder.levels.get(factor.code)) is None:
            return None
        parts = {part.strip() for name in columns for part in name.split(":")} | set(columns)
        return sorted(levels, key=lambda level: f"{factor.text}[T.{level}]" in parts)

    def _levels_by_factor(self, name: str) -> dict[Factor, Column | None]:
        """For each factor that uses a variable, its levels in these rows, if it has any."""
        factors = *self.encoder.factors, *self.encoder.offsets
        users = [factor for factor in factors if name in self._variables_in(factor)]
        n = int(self.rows.sum())
        return {
            f: self.encoder.column_of(f, self.columns, n) if f.method == "python" else None
            for f in users
        }

    def _bands(self, name: str, columns: Sequence[str]) -> Levels | None:
        """Those of a number that the formula only cuts or compares, each with a value within it."""
        steps = self._levels_by_factor(name)
        if any(made is None or self._variables_in(f) != [name] for f, made in steps.items()):
            return None
        made = [column for column in steps.values() if column is not None]
        orders = [self._coded(factor, columns) or [False, True] for factor in steps]
        places = np.column_stack(
            [c.places_in(order) for c, order in zip(made, orders, strict=True)]
        )
        bands, examples = np.unique(places, axis=0, return_index=True)
        title = ", ".join(factor.text for factor in steps)
        if len(steps) == 1 and bands[0, 0] > 0:
            raise ValueError(f"No row is at {orders[0][0]!r}, the reference of {title}: add one.")
        labels = (
            ", ".join(str(order[i]) for order, i in zip(orders, band, strict=True))
            for band in bands
        )
        values = np.asarray(self.columns[name].values)[examples].tolist()
        return Levels(title, dict(zip(labels, values, strict=True)))

    def settings(self, name: str) -> dict[str, Setting]:
        """A few, by their titles: each level, or the quartiles of a number."""
        if (levels := self.levels(name)) is not None:
            return {f"{levels.title} = {label}": {name: at} for label, at in levels.values.items()}
        numbers = np.asarray(self.columns[name].numbers(), float)
        if len(values := np.unique(numbers)) > 3:
            values = np.quantile(numbers, [0.25, 0.5, 0.75])
        return {f"{name} = {value:.4g}": {name: value} for value in values.tolist()}

    def grid(self, mass: np.ndarray) -> Table:
        """Each combination of all the levels once, with each number at its mean."""

        def values(name: str) -> list[Hashable]:
            if name in self and (levels := self.levels(name)) is not None:
                return list(levels.values.values())
            return [float(np.average(self.columns[name].numbers(), weights=mass))]

        axes = {name: values(name) for name in self.columns}
        if (size := math.prod(map(len, axes.values()))) > _LARGEST_GRID:
            raise ValueError(
                f"The reference grid has {size:,} rows, and the limit is {_LARGEST_GRID:,}. "
                "marginal_effects and pairwise can average over the table's own rows."
            )
        settings = [dict(zip(axes, own, strict=True)) for own in itertools.product(*axes.values())]
        return Table(tuple(axes), size, self._repeated(settings, 1).__getitem__)

    def set_to(self, setting: Setting) -> Encoding:
        return self.encoded(self._repeated([setting], int(self.rows.sum())))

    def _repeated(self, settings: Sequence[Setting], n: int) -> dict[str, Column]:
        """The columns that are set, for `n` rows at each setting in turn."""

        def repeated(column: Column, values: list[Hashable]) -> Column:
            if not (isinstance(values[0], str) or column.levels is not None):
                return Column(column.name, np.repeat(np.array(values), n))
            places = {level: i for i, level in enumerate(dict.fromkeys(values))}
            codes = np.repeat([places[level] for level in values], n)
            return Column(column.name, codes, None, tuple(places), column.declared)

        return {k: repeated(self.columns[k], [own[k] for own in settings]) for k in settings[0]}

    def changes(self, settings: Sequence[Setting], first: Encoding) -> Iterator[Change]:
        """From the `first` setting's encoding to each one's, in time linear in their number."""
        from scipy import sparse

        examples, cells = self._cells(settings[0])
        at_once = max(tuning.MOST_STACKED // len(examples), 1)
        origin = sparse.csr_matrix(first.X[examples]), _offset_of(first)[examples]
        for start in range(0, len(settings), at_once):
            some = settings[start : start + at_once]
            stacked = self._stacked([*some, settings[0]], examples)
            if stacked and all(map(_are_close, last := stacked.pop(), origin)):
                yield from (Change(cells, X - last[0], own - last[1]) for X, own in stacked)
                continue
            for own in map(self.set_to, some):  # a term reads other rows, so it must see them all
                X = sparse.csr_matrix(own.X - first.X)
                yield Change(np.arange(len(cells)), X, _offset_of(own) - _offset_of(first))

    def _cells(self, names: Collection[str]) -> tuple[np.ndarray, np.ndarray]:
        """A row for each combination of the variables that meet these; and each row's own."""
        parts = map(variables_of, [*self.encoder.terms, *zip(self.encoder.offsets)])
        met = {name for part in parts if any(own in names for own in part) for name in part}
        cells = np.zeros(self.rows.sum(), np.intp)
        examples = cells[:1]
        for name in sorted(met.intersection(self.columns).difference(names)):
            for values in np.reshape(self.columns[name].values, (len(cells), -1)).T:
                pairs = cells * len(cells) + distinct(values)[1]
                _, examples, cells = np.unique(pairs, return_index=True, return_inverse=True)
        return examples, cells

    def _stacked(self, settings: list[Setting], rows: np.ndarray) -> list[tuple[Any, np.ndarray]]:
        """X and the offset of these rows at each setting, or nothing if they need the others."""
        n = len(rows)
        rows = np.tile(rows, len(settings))
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        columns |= self._repeated(settings, n)
        try:
            found = self.encoder.encode(columns, len(rows), sparse=True)
        except ValueError:
            return []
        offset = _offset_of(found)
        return [(found.X[at : at + n], offset[at : at + n]) for at in range(0, len(rows), n)]

    def slope(self, name: str) -> tuple[Encoding, float] | None:
        """The derivative of X and the offset in a number, and its spread. None if they jump."""
        if any(made is not None for made in self._levels_by_factor(name).values()):
            return None
        values = np.asarray(self.columns[name].numbers(), float)
        spread = values.std() or np.abs(values).max() or 1
        # A logarithm of small values needs steps of their own size, and a timestamp larger ones.
        steps = tuning.DIFFERENCE_STEP * np.where(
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

        try:
            X, offset = difference(steps)
            coarser, _ = difference(2 * steps)
        except ValueError:  # as beyond the end of a spline's range
            return None
        size = abs(X).sum()
        is_smooth = abs(X - coarser).sum() <= 1e-2 * size and (size > 0 or offset.any())
        return (Encoding(X, offset), float(spread)) if is_smooth else None


def _offset_of(encoding: Encoding) -> np.ndarray:
    X, offset = encoding
    return np.zeros(X.shape[0]) if offset is None else np.asarray(offset, float)


def _are_close(one: Any, other: Any) -> bool:
    """For sparse matrices too."""
    return bool((abs(one - other) - 1e-12 * abs(other)).max() <= 0)
