"""Building X, y and the offset from a table by a formula, and in the same way for new rows."""

import copy
import dataclasses
import math
from collections.abc import Callable, Collection, Hashable, Mapping
from importlib.util import find_spec
from typing import Any, NamedTuple, Self

import numpy as np

from pgem.inputs import tuning
from pgem.inputs.arrays.matrices import Matrix, is_scipy
from pgem.inputs.formulas.evaluation import Evaluator, Frame, levels_in, needed
from pgem.inputs.formulas.expressions import alias
from pgem.inputs.formulas.factors import is_logical, warn_if_it_reads_other_rows, with_both_levels
from pgem.inputs.formulas.long_factors import Coded, plain_factors, spliced, stand_in
from pgem.inputs.formulas.syntax import INTERCEPT, Factor, Term, parse, title_of, variables_of
from pgem.inputs.tables.columns import Column, read_column
from pgem.inputs.tables.labels import warn_if_suspect
from pgem.inputs.tables.table import Table
from pgem.numerics import is_traced

Terms = dict[Term, int] | None  # how many columns of X each makes, in order


# formulaic makes a column for each combination of a term's levels, one at a time.
_MOST_CELLS = 500_000


class EncodedRows(NamedTuple):
    X: Matrix
    names: tuple[str, ...]
    offset: np.ndarray | None
    response: list[Column]
    terms: Terms


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Encoder:
    """A formula, and all that it learnt from the first table. Plain data, compared by value."""

    formula: str
    response: tuple[Factor, ...]
    terms: tuple[Term, ...]
    offsets: tuple[Factor, ...]
    columns: tuple[str, ...]  # of the table, that are used
    context: dict[str, object]  # the other names that are used
    levels: dict[str, tuple[Hashable, ...]] | None = None  # by factor, once they are known
    transforms: dict[str, Any] = dataclasses.field(default_factory=dict)  # formulaic's state
    indicators: tuple[str, ...] | None = None  # the columns of 0 and 1, if all rows were seen

    @classmethod
    def of(
        cls,
        formula: str,
        table: Table,
        context: Mapping[str, object],
        *,
        reserved: Collection[object],
        intercept: bool,
        counts: bool,
    ) -> Self:
        """Not yet `learn`t. `.` leaves out the `reserved` columns; see `parse` for `counts`."""
        if find_spec("formulaic") is None:
            raise ImportError("Formulas need formulaic: install pgem's extra [formula].")
        unused = [name for name in table.names if name not in reserved]
        response, terms, offsets = parse(formula, table.names, unused, counts)
        terms = tuple(term for term in terms if intercept or term != INTERCEPT)
        factors = [*response, *(factor for term in terms for factor in term), *offsets]
        for factor in factors:
            if factor.method == "lookup" and factor.code not in context:
                table[factor.code]
        columns = tuple(name for name in variables_of(factors) if name in table.names)
        return cls(formula, response, terms, offsets, columns, needed(context, factors))

    def again(self, formula: str, context: Mapping[str, object] | None) -> Self:
        """This encoder, for later rows that were given with `formula`."""
        if formula.split() != self.formula.split():
            raise ValueError(f"The formula was {self.formula!r}, and cannot become {formula!r}.")
        given = needed(context or {}, [*self.response, *self.factors, *self.offsets])
        return dataclasses.replace(self, context=given | self.context) if given else self

    @property
    def has_intercept(self) -> bool:
        return INTERCEPT in self.terms

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    def columns_for(self, *, response: bool) -> list[str]:
        used = variables_of([*self.response * response, *self.factors, *self.offsets])
        return [name for name in self.columns if name in used]

    def learn(self, columns: Mapping[str, Column], rows: np.ndarray, all_levels: bool) -> Self:
        """This formula with the levels and transforms of the `rows` of a mask.

        With `all_levels`, categories that do not occur there are kept for rows to come.
        """
        levels = {}
        for name, column in columns.items():
            if column.levels is not None:
                keep = all_levels and column.declared
                levels[name] = column.levels if keep else column.used_levels(rows)
        bare = self._bare_columns()
        for name in bare:
            if name not in levels:
                columns[name].numbers()
            elif not columns[name].declared:
                warn_if_suspect(columns[name].name, levels[name])
        plain = plain_factors(self.terms, self.columns)
        frame = self._frame(
            self._columns_without([f for f in plain if f.code in levels], columns), rows, levels
        )
        transforms = dict[str, Any]()
        levels = {name: own for name, own in levels.items() if name in bare}
        # formulaic has nothing to learn of a plain column, and is slow to code one.
        for factor, name in plain.items():
            if factor.code not in bare and not columns[name].is_time:
                own = columns[name].as_levels().used_levels(rows)
                if len(own) >= tuning.FEWEST_LEVELS and not (all_levels and columns[name].declared):
                    levels[factor.code] = own
        known = {*bare, *levels}
        if computed := [
            (f,) for f in self.factors if f.method != "literal" and f.code not in known
        ]:
            alone = dataclasses.replace(self, terms=tuple(computed))
            wide = alone._may_be_wide(frame)
            spec = alone._evaluator.model_matrix(frame, transforms, {}, wide).model_spec
            transforms |= spec.transform_state
            levels |= levels_in(spec)
        self._require_room(levels)
        for factor in (*self.offsets, *self.response):
            if factor.method != "lookup":
                self._evaluator.evaluate(factor, frame, transforms)

        learnt = dataclasses.replace(self, levels=levels, transforms=transforms)
        values = learnt._evaluate
        if split := with_both_levels(self.terms, levels, lambda f: is_logical(f, values, frame)):
            terms = tuple(
                tuple(split.get(factor, factor) for factor in term) for term in self.terms
            )
            return dataclasses.replace(self, terms=terms).learn(columns, rows, all_levels)
        for factor in (f for f in (*self.factors, *self.offsets) if f.method == "python"):
            warn_if_it_reads_other_rows(factor, values, frame)
        used = set(variables_of(self.factors)).intersection(columns)
        indicators = tuple(name for name in sorted(used) if columns[name].is_indicator(rows))
        return learnt if all_levels else dataclasses.replace(learnt, indicators=indicators)

    def column_of(self, factor: Factor, columns: Mapping[str, Column], n: int) -> Column | None:
        """The levels of one factor in `n` complete rows. None if it makes numbers."""
        value = self._evaluate(factor, self._frame(columns, np.ones(n, bool), {}))
        if isinstance(value, Column):
            return value
        has_levels = factor.code in (self.levels or {}) or np.asarray(value).dtype == bool
        return read_column(factor.text, value).as_levels() if has_levels else None

    def encode(
        self, columns: Mapping[str, Column], rows: np.ndarray, response: bool, sparse: bool = False
    ) -> EncodedRows:
        """The `rows` of a mask, with NaN in the others. Many levels make X `sparse` anyway."""
        assert self.levels is not None
        sparse |= self.is_sparse
        levels = {n: self.levels[n] for n in self._bare_columns() if n in self.levels}
        for name in set(self._bare_columns()) - set(levels):
            columns[name].numbers()
        long = self.long_factors
        frame = self._frame(self._columns_without(long, columns), rows, levels)
        coded = {
            f: Coded(own := self.levels[f.code], columns[name].places_in(own, rows)[rows])
            for f, name in long.items()
        }
        values, names, terms = self._model_matrix(frame, coded, sparse)
        offsets = [
            read_column(f"offset({f.text})", self._evaluate(f, frame)).numbers()
            for f in self.offsets
        ]
        if any(values.shape not in ((), (1,), (len(frame),)) for values in offsets):
            raise ValueError(f"In {self.formula!r}, offset() must have one value for each row.")
        offset = _in_all_rows(np.broadcast_to(sum(offsets), len(frame)), rows) if offsets else None
        outcome = [self._response(f, columns, frame, rows) for f in self.response * response]
        return EncodedRows(_in_all_rows(values, rows), names, offset, outcome, terms)

    def _model_matrix(
        self, frame: Frame, coded: dict[Factor, Coded], sparse: bool
    ) -> tuple[Matrix, tuple[str, ...], dict[Term, int]]:
        """Without the intercept: X, its names, and each term's width."""
        stand_ins = {stand_in(factor).code: (0, 1) for factor in coded}
        short = dataclasses.replace(
            self,
            terms=tuple((stand_in(t[0]),) if t[0] in coded else t for t in self.terms),
            levels=(self.levels or {}) | stand_ins,
        )
        wide = short.is_sparse if coded else sparse
        frame = frame.assign(**dict.fromkeys(stand_ins, _two_levels(len(frame))))
        transforms = copy.deepcopy(self.transforms)
        matrix = short._evaluator.model_matrix(frame, transforms, short.levels or {}, wide)
        names = short._evaluator.names(matrix.model_spec)
        values = matrix.__wrapped__.tocsr() if wide else np.asarray(matrix)
        if values.dtype.kind not in "biuf":
            values = np.column_stack(
                [read_column(*c).numbers() for c in zip(names, values.T, strict=True)]
            )
        first = int(self.has_intercept)
        widths = [len(part.columns) for part in matrix.model_spec.structure]
        terms = dict(list(zip(self.terms, widths, strict=True))[first:])
        if not coded:
            return values[:, first:], names[first:], terms
        values, names, terms = spliced(values[:, first:], names[first:], terms, coded)
        return values if sparse else values.toarray(), names, terms

    @property
    def long_factors(self) -> dict[Factor, str]:
        """Those that pgem codes itself, and the column of each."""
        levels = self.levels or {}
        plain = plain_factors(self.terms, self.columns).items()
        return {f: name for f, name in plain if len(levels.get(f.code, ())) >= tuning.FEWEST_LEVELS}

    @property
    def is_sparse(self) -> bool:
        sizes = {code: len(levels) for code, levels in (self.levels or {}).items()}
        return self._has_many_levels(lambda factor: sizes.get(factor.code, 1))

    def _require_room(self, levels: Mapping[str, tuple[Hashable, ...]]) -> None:
        def cells(term: Term) -> int:
            return math.prod(len(levels.get(factor.code, [None])) for factor in term)

        if (total := sum(map(cells, self.terms))) > _MOST_CELLS:
            largest = max(self.terms, key=cells)
            raise ValueError(
                f"The formula's terms have {total:,} levels, and the limit is {_MOST_CELLS:,}. "
                f"Leave out {title_of(largest)}, which has {cells(largest):,}, or make one factor "
                "of the levels that occur."
            )

    def _may_be_wide(self, frame: Frame) -> bool:
        """Before the levels are known: judged by the columns that the factors are made of."""

        def most_levels(factor: Factor) -> int:
            columns = [frame[name] for name in factor.variables if name in frame]
            coded = _is_factor_call(factor)
            return math.prod(c.nunique() for c in columns if coded or c.dtype.kind == "O")

        return self._has_many_levels(most_levels)

    def _has_many_levels(self, count: Callable[[Factor], int]) -> bool:
        return sum(math.prod(map(count, term)) - 1 for term in self.terms) >= tuning.SPARSE_FROM

    def _columns_without(
        self, factors: Collection[Factor], columns: Mapping[str, Column]
    ) -> dict[str, Column]:
        """`columns`, less those that only these `factors` use."""
        others = [f for f in (*self.response, *self.factors, *self.offsets) if f not in factors]
        spared = set(variables_of(factors)) - {word for f in others for word in f.words}
        return {name: column for name, column in columns.items() if name not in spared}

    def _bare_columns(self) -> list[str]:
        """Those that the right side names directly, and not inside an expression."""
        return [f.code for f in self.factors if f.method == "lookup" and f.code in self.columns]

    def _frame(
        self,
        columns: Mapping[str, Column],
        rows: np.ndarray,
        levels: Mapping[str, tuple[Hashable, ...]],
    ) -> Frame:
        import pandas

        computed = [factor for factor in self.response if factor.method != "lookup"]
        for name in variables_of([*self.factors, *self.offsets, *computed]):
            if name in columns and is_traced(columns[name].values):
                raise ValueError(
                    f"The column {name!r} is traced, which in a formula only a response that is "
                    "one plain column may be. For successes use trials=; otherwise pass arrays."
                )

        factors = *self.response, *self.factors, *self.offsets
        taken_as_levels = variables_of(filter(_is_factor_call, factors))
        chosen: Any = slice(None) if rows.all() else rows

        def series(name: str, column: Column) -> object:
            if column.levels is None and name not in levels:
                values = np.asarray(column.values)[chosen]
                if column.is_time:
                    times = pandas.Series(values).infer_objects()
                    if column.zone is None:
                        return times
                    return pandas.to_datetime(times, utc=True).dt.tz_convert(column.zone)
                if column.exact is not None and name in taken_as_levels:
                    return column.exact[rows]
                return values.astype(np.int64) if values.dtype.kind in "iu" else values
            if not (column.declared or name in self._bare_columns()):
                return column.labels()[rows]
            own = levels.get(name) or column.used_levels(rows)
            codes = column.places_in(own, rows)[chosen]
            return pandas.Categorical.from_codes(codes, list(own), ordered=True)

        data = {
            name: series(name, own) for name, own in columns.items() if not is_traced(own.values)
        }
        words = {word for factor in factors for word in factor.words}
        data |= {alias(name): values for name, values in data.items() if alias(name) in words}
        return pandas.DataFrame(data, index=pandas.RangeIndex(int(rows.sum())))

    @property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self.formula, self.terms, self.context)

    def _evaluate(self, factor: Factor, frame: Frame) -> Any:
        """By what has been learnt. formulaic writes to that state, so it gets a copy."""
        return self._evaluator.evaluate(factor, frame, copy.deepcopy(self.transforms))

    def _response(
        self, factor: Factor, columns: Mapping[str, Column], frame: Frame, rows: np.ndarray
    ) -> Column:
        if factor.method == "lookup" and factor.code in columns:
            return columns[factor.code]
        value = self._evaluate(factor, frame)
        column = value if isinstance(value, Column) else read_column(factor.text, value)
        if column.values.shape[:1] != (len(frame),):
            raise ValueError(f"The response {factor.text} must have one value for each row.")
        column = column.take(np.maximum(np.cumsum(rows) - 1, 0))
        absent = (column.missing | ~rows) if column.values.ndim == 1 else None
        return dataclasses.replace(column, absent=absent)

    @property
    def _key(self) -> Hashable:
        return _frozen([getattr(self, field.name) for field in dataclasses.fields(self)][1:])

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Encoder) and self._key == other._key)

    def __hash__(self) -> int:
        return hash((self.terms, self.offsets))

    def __repr__(self) -> str:
        return f"Encoder({self.formula!r})"


def _two_levels(n: int) -> Any:
    import pandas

    return pandas.Categorical.from_codes(np.ones(n, np.int8), [0, 1])


def _is_factor_call(factor: Factor) -> bool:
    return factor.code.startswith(("C(", "factor(", "as_factor("))


def _frozen(value: Any) -> Any:
    if isinstance(value, Mapping):
        return sorted(
            ((str(key), _frozen(item)) for key, item in value.items()), key=lambda p: p[0]
        )
    if isinstance(value, list | tuple):
        return [_frozen(item) for item in value]
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def _in_all_rows(values: Matrix, rows: np.ndarray) -> Matrix:
    """`values` in the `rows` of a mask, and NaN in the others."""
    if rows.all():
        return values
    if is_scipy(values):
        from scipy import sparse

        missing = sparse.csr_matrix(([np.nan], ([0], [0])), (1, values.shape[1]))
        return sparse.vstack([values, missing], "csr")[np.where(rows, np.cumsum(rows) - 1, -1)]
    spread = np.full((len(rows), *values.shape[1:]), np.nan)
    spread[rows] = values
    return spread
