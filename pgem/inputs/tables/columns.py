"""One column of any library's table, as NumPy arrays."""

import dataclasses
import datetime
import decimal
import itertools
import re
import sys
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from pgem.numerics.arrays import AnyArray, as_array, as_numbers, is_missing, on_host

if TYPE_CHECKING:
    import narwhals

_NUMBER = re.compile(r"\s*[-+−]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?\s*", re.IGNORECASE)
_TEXT = (str, bytes)
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


@dataclasses.dataclass(frozen=True)
class Column:
    """Numbers, Booleans or times; or, with `levels`, each row's place among those."""

    name: str  # as messages give it
    values: AnyArray
    absent: np.ndarray | None = None  # the rows that are null. Floats may also hold NaN
    levels: tuple[Hashable, ...] | None = None
    declared: bool = False  # whether the levels were categories, and not just text
    zone: str | None = None  # of times, whose `values` are in UTC
    exact: np.ndarray | None = None  # whole numbers beyond int64, which `values` has rounded
    ordered: bool = False  # whether the categories were declared to be in order

    @property
    def missing(self) -> np.ndarray:
        values = on_host(self.values)
        unequal = (values != values).any(axis=tuple(range(1, values.ndim)))
        return unequal if self.absent is None else unequal | self.absent

    @property
    def is_time(self) -> bool:
        return self.levels is None and self.values.dtype.kind in "mMO"

    def is_indicator(self, rows: np.ndarray | slice = slice(None)) -> bool:
        """Whether these rows hold the numbers 0 and 1, and no others."""
        if self.levels is not None or self.values.dtype.kind not in "iuf":
            return False
        values = on_host(self.values)[rows]
        return values.min() == 0 and values.max() == 1 and not np.any(values % 1)

    def take(self, rows: np.ndarray) -> Self:
        absent, exact = (None if own is None else own[rows] for own in (self.absent, self.exact))
        values = on_host(self.values)[rows]
        return dataclasses.replace(self, values=values, absent=absent, exact=exact)

    def labels(self) -> np.ndarray:
        """Each row's level or value as an object, None where it is missing."""
        values = on_host(self.values) if self.exact is None else self.exact
        found = values.astype(object) if self.levels is None else _objects(self.levels)[values]
        return np.where(self.missing, np.array(None), found)

    def as_levels(self) -> Self:
        """This column with its distinct values as levels."""
        if self.levels is not None:
            return self
        values = on_host(self.values) if self.exact is None else self.exact
        missing = self.missing
        levels, codes = distinct(values[~missing])
        if levels.dtype.kind in "mM":  # in nanoseconds they would become plain numbers
            levels = levels.astype(f"{levels.dtype.kind}8[us]")
        places = np.zeros(len(values), np.intp)
        places[~missing] = codes
        return type(self)(self.name, places, missing, tuple(levels.tolist()) or (None,))

    def used_levels(self, rows: np.ndarray | None = None) -> tuple[Hashable, ...]:
        """Those that occur, in the `rows` of a mask."""
        assert self.levels is not None
        counted = ~self.missing if rows is None else rows & ~self.missing
        used = np.bincount(on_host(self.values)[counted], minlength=len(self.levels)) > 0
        return tuple(itertools.compress(self.levels, used.tolist()))

    def places_in(self, levels: Sequence[Hashable], rows: np.ndarray | None = None) -> np.ndarray:
        """Each row's place among `levels`, -1 if it is missing. A new level in `rows` is refused.

        A number and its digits are the same level: files do not tell them apart.
        """
        own = self.as_levels()
        assert own.levels is not None
        exact = dict(zip(levels, itertools.count()))
        lookup = np.fromiter(map(exact.get, own.levels, itertools.repeat(-1)), np.intp)
        if len(unmatched := np.flatnonzero(lookup < 0)):
            known = {spelling(level): i for i, level in enumerate(levels)}
            lookup[unmatched] = [known.get(spelling(own.levels[j]), -1) for j in unmatched]
        missing = own.missing
        places = np.where(missing, -1, lookup[own.values])
        if (new := (places < 0) & ~missing & (True if rows is None else rows)).any():
            row = int(new.argmax())
            raise ValueError(
                f"{self.name} is {own.labels()[row]!r} at row {row}, a level that was not seen in "
                f"fitting. The levels are {shown(levels)}."
            )
        return places

    def numbers(self) -> AnyArray:
        """With NaN for what is missing. Anything else is refused by value."""
        if self.is_time and not self.missing.all():
            row = int(self.missing.argmin())
            raise ValueError(
                f"{self.name} is {self.values[row]} at row {row}, a date or time: turn it into a "
                "number, such as the days since some origin."
            )
        if self.is_time:
            return np.full(len(self.values), np.nan)
        if self.levels is None:
            if self.absent is None or not self.absent.any():
                return self.values
            return np.where(self.absent, np.nan, self.values)
        if self.declared and not any(isinstance(level, str | bytes) for level in self.levels):
            return as_numbers(self.name, self.labels())
        culprit = next((v for v in self.used_levels() if not is_numeral(v)), None)
        hint = ""
        if (
            culprit is None
            or any(map(is_numeral, self.levels))
            or re.search(r"\d,\d", f"{culprit}")
        ):
            hint = " If it should be one, read the file with the right decimal= and na_values=."
        row = int((~self.missing if culprit is None else self.labels() == culprit).argmax())
        raise ValueError(
            f"{self.name} is {self.labels()[row]!r} at row {row}, which is not a number: encode "
            f"text and categories as numbers, or use a formula.{hint}"
        )


def distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In order, and each value's place among them. Small whole numbers are counted, not sorted."""
    if (
        values.dtype.kind == "i"
        and values.size
        and 0 <= values.min() <= values.max() < 4 * values.size
    ):
        occurs = np.bincount(values.ravel()) > 0
        return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[values]
    return np.unique(values, return_inverse=True)


def in_order(labels: Iterable[Any]) -> list[Any]:
    """As R sorts them in most locales, where a capital does not put a word first."""

    def key(label: Any) -> Any:
        return (label.lower(), label.swapcase()) if isinstance(label, _TEXT) else label

    return sorted(labels, key=key)


def is_numeral(value: object) -> bool:
    return isinstance(value, str) and _NUMBER.fullmatch(value) is not None


def spelling(level: object) -> str:
    if isinstance(level, float) and level.is_integer():
        return str(int(level))
    if isinstance(level, datetime.datetime):  # some tables hold a date as its midnight, in UTC
        naive = level.replace(tzinfo=None) - (level.utcoffset() or datetime.timedelta())
        return str(naive).removesuffix(" 00:00:00")
    return str(level)


def shown(levels: Sequence[Hashable]) -> str:
    return ", ".join(map(repr, levels[:8])) + (", ..." if len(levels) > 8 else "")


def _objects(values: Sequence[object]) -> np.ndarray:
    return np.fromiter(values, object, len(values))


def is_foreign(value: object) -> bool:
    """Whether `value` could be a table or a series, which only narwhals can tell."""
    return type(value).__module__.partition(".")[0] not in _PLAIN and hasattr(value, "__len__")


_PLAIN = ("builtins", "numpy", "jax", "jaxlib", "scipy")


def read_column(name: str, value: Any) -> Column:
    """From a series, a list or an array. Numbers may have any shape."""
    if is_foreign(value):
        import narwhals

        pandas = sys.modules.get("pandas")
        pyarrow = sys.modules.get("pyarrow")
        if pandas and isinstance(value, pandas.Index | pandas.api.extensions.ExtensionArray):
            value = pandas.Series(value)
        if pyarrow and isinstance(value, pyarrow.Array):
            value = pyarrow.chunked_array([value])
        if narwhals.dependencies.is_into_series(value):
            return of_series(name, narwhals.from_native(value, series_only=True))
    array = as_array(name, value)
    if isinstance(value, list | tuple) and isinstance(array, np.ndarray):
        # Beside a NaN, NumPy would round long whole numbers; among text, spell it as "nan".
        rounded = array.dtype.kind == "f" and np.any(np.abs(array) >= 2.0**53)
        array = np.array(value, object) if rounded or array.dtype.kind in "US" else array
    if array.dtype.kind in "OUST" and array.shape[1:] in ((), (1,)) and array.ndim:
        return _of_objects(name, array.ravel().tolist())
    return Column(name, array if array.dtype.kind in "mM" else as_numbers(name, array))


def of_series(name: str, series: "narwhals.Series[Any]") -> Column:
    import narwhals

    kind = series.dtype
    if kind in (narwhals.Categorical, narwhals.Enum):
        ordered = narwhals.is_ordered_categorical(series)
        return dataclasses.replace(_of_categories(name, series), ordered=ordered)
    if kind.is_temporal() and kind != narwhals.Time:
        zone = getattr(kind, "time_zone", None)
        times, absent = np.asarray(series.to_numpy()), series.is_null().to_numpy()
        if times.dtype == object:  # pandas' NA cannot be compared
            times = np.where(absent, np.array(None), times)
        return Column(name, times, absent, zone=zone)
    if kind == narwhals.String and _is_pandas_on_arrow(native := series.to_native()):
        rows, entries = native.factorize()  # -1 where missing. It makes no string for each row
        return _of_objects(name, [*entries.to_numpy(), None]).take(rows)
    numpy_lacks_it = kind in (narwhals.Int128, narwhals.UInt128)
    if numpy_lacks_it or not (kind.is_float() or kind.is_integer() or kind == narwhals.Boolean):
        return _of_objects(name, series.to_list())
    if not series.null_count():
        return Column(name, as_numbers(name, series.to_numpy()))
    filled = series.fill_null(False if kind == narwhals.Boolean else 0)
    return Column(name, as_numbers(name, filled.to_numpy()), series.is_null().to_numpy())


def _is_pandas_on_arrow(series: object) -> bool:
    return getattr(getattr(series, "dtype", None), "storage", None) == "pyarrow"


def _of_categories(name: str, series: "narwhals.Series[Any]") -> Column:
    """In their declared order, which narwhals does not keep.

    A Polars Categorical has none, and nor has an Arrow dictionary unless it is `ordered`.
    """
    categories: Any = getattr(getattr(series.to_native(), "dtype", None), "categories", None)
    if categories is not None or series.implementation.is_polars():
        levels = categories.to_list() if hasattr(categories, "to_list") else None
        return _of_labels(name, series.to_list(), levels, declared=True)
    # By its indices, because Arrow takes microseconds to look up each row's label.
    arrow = series.to_arrow()
    whole = arrow.combine_chunks() if hasattr(arrow, "combine_chunks") else arrow
    entries = whole.dictionary.to_pylist()
    levels = [entry for entry in dict.fromkeys(entries) if entry is not None]
    levels = levels if whole.type.ordered else in_order(levels)
    rows = whole.indices.cast("int64").fill_null(len(entries)).to_numpy()
    return _of_labels(name, [*entries, None], levels, declared=True).take(rows)


def _of_objects(name: str, values: list[Any]) -> Column:
    kinds = set(map(type, values))
    if any(issubclass(kind, str | bytes) for kind in kinds):
        return _of_labels(name, values)
    absent = np.fromiter(map(is_missing, values), bool, len(values))
    present = [value for value, gone in zip(values, absent, strict=True) if not gone]
    if any(isinstance(value, _TIMES) for value in present):
        return Column(name, _objects(values), absent)
    if present and all(map(_is_whole, present)):
        whole = _objects([0 if gone else int(v) for v, gone in zip(values, absent, strict=True)])
        if max(map(abs, whole)) < 2**63:
            return Column(name, whole.astype(np.int64), absent)
        return Column(name, whole.astype(float), absent, exact=whole)
    array = np.array(present) if all(map(np.isscalar, present)) else None
    if array is None or array.dtype.kind not in "biuf":  # decimals, or what is no number at all
        return Column(name, as_numbers(name, _objects(values)))
    numbers = np.zeros(len(values), array.dtype)
    numbers[~absent] = array
    return Column(name, numbers, absent)


def _is_whole(value: object) -> bool:
    if isinstance(value, decimal.Decimal):
        return value.is_finite() and value == value.to_integral_value()
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _of_labels(
    name: str, values: list[Any], levels: list[Any] | None = None, declared: bool = False
) -> Column:
    if levels is None:
        found = [value for value in set(values) if not is_missing(value)]
        if len(set(map(type, found))) > 1:  # numbers among text
            values = [None if is_missing(value) else str(value) for value in values]
            found = list(set(map(str, found)))
        levels = in_order(found)
    place = {level: i for i, level in enumerate(levels)}
    codes = np.fromiter(map(place.get, values, itertools.repeat(-1)), np.intp, len(values))
    plain = tuple(level.item() if isinstance(level, np.generic) else level for level in levels)
    return Column(name, np.maximum(codes, 0), codes < 0, plain or (None,), declared)
