"""lme4's terms, such as (1 + x | g): taking them out of a formula, and reading them from tables."""

import dataclasses
import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple, Self

import numpy as np

from pgem.inputs.arguments import Context
from pgem.inputs.arrays.matrices import as_dense
from pgem.inputs.formulas.encoder import Encoder
from pgem.inputs.formulas.syntax import random_terms, split
from pgem.inputs.tables.columns import Column, distinct, spelling
from pgem.inputs.tables.labels import warn_if_spelt_twice
from pgem.inputs.tables.missing import any_missing
from pgem.inputs.tables.table import Table
from pgem.mixed.groupings import Grouping

_AS_FACTOR = re.compile(r"(?:factor|as\.factor|C)\((.*)\)", re.DOTALL)


class Part(NamedTuple):
    """What stands left of one bar."""

    encoder: Encoder
    correlated: bool


@dataclasses.dataclass(frozen=True)
class RandomTerm:
    """All the terms on one grouping, and what they learnt from the first table."""

    factors: tuple[str, ...]  # the columns whose combinations are its levels
    parts: tuple[Part, ...]
    # For each factor, its value in each level.
    levels: tuple[tuple[Hashable, ...], ...] = dataclasses.field(default=(), hash=False)

    @property
    def name(self) -> str:
        return ":".join(self.factors)

    @property
    def labels(self) -> tuple[Hashable, ...]:
        if len(self.factors) == 1:
            return self.levels[0]
        return tuple(":".join(map(spelling, level)) for level in zip(*self.levels, strict=True))

    @property
    def variables(self) -> list[str]:
        return [name for part in self.parts for name in part.encoder.columns_for(response=False)]

    def learn(self, table: Table, rows: np.ndarray) -> tuple[Self, np.ndarray]:
        """With the levels and transforms of the `rows` of a mask; and each row's level."""
        columns = {name: table[name] for name in self.variables}
        parts = tuple(
            part._replace(encoder=part.encoder.learn(columns, rows, False))
            if part.encoder.factors[part.encoder.has_intercept :]
            else part
            for part in self.parts
        )
        for column in map(table.__getitem__, self.factors):
            if column.levels is not None and not column.declared:
                warn_if_spelt_twice(column.name, column.used_levels(rows))
        levels, index = self.occurring(table, rows)
        return dataclasses.replace(self, parts=parts, levels=levels), index

    def occurring(
        self, table: Table, rows: np.ndarray
    ) -> tuple[tuple[tuple[Hashable, ...], ...], np.ndarray]:
        """The levels that the `rows` of a mask have, and each row's place among them, or -1."""
        factors = [table[name].as_levels() for name in self.factors]
        codes = np.zeros(int(rows.sum()), np.intp)
        for factor in factors:
            assert factor.levels is not None
            codes = distinct(codes * len(factor.levels) + np.asarray(factor.values)[rows])[1]
        index = np.full(len(rows), -1)
        index[rows] = codes
        examples = np.zeros(codes.max(initial=-1) + 1, np.intp)
        examples[codes] = np.flatnonzero(rows)
        return tuple(tuple(factor.take(examples).labels()) for factor in factors), index

    def fitted_levels(self, table: Table, required: np.ndarray | bool) -> np.ndarray:
        """Each row's place among the fit's levels, or -1 unless it is `required` to have one."""
        factors = [table[name] for name in self.factors]
        levels, index = self.occurring(table, ~any_missing(factors, table.n_rows))
        known = {key: i for i, key in enumerate(_keys(self.levels))}
        places = np.array([*(known.get(key, -1) for key in _keys(levels)), -1])[index]
        if np.any(new := required & (places < 0)):
            row = int(new.argmax())
            label = ":".join(spelling(factor.labels()[row]) for factor in factors)
            fault = "missing" if index[row] < 0 else f"{label!r}, a level that was not fitted,"
            raise ValueError(
                f'The grouping {self.name!r} is {fault} at row {row}. Pass new_levels="zero" or '
                '"average" for such rows.'
            )
        return places

    def grouping(
        self, table: Table, index: np.ndarray, size: int, rows: np.ndarray | bool = True
    ) -> tuple[Grouping, tuple[str, ...]]:
        """And its columns' names. They are NaN outside `rows`, and where a value is missing."""
        columns = {name: table[name] for name in self.variables}
        rows = rows & ~any_missing(list(columns.values()), table.n_rows)
        names: list[str] = []
        blocks: list[int] = []
        matrices = []
        for encoder, correlated in self.parts:
            own = ["(Intercept)"] * encoder.has_intercept
            matrices += [np.ones((table.n_rows, len(own)))]
            if encoder.levels is not None:
                X, more, *_ = encoder.encode(columns, rows, response=False)
                matrices += [as_dense(X)]
                own += more
            names += own
            blocks += [len(own)] if correlated else [1] * len(own)
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(
                f"The grouping {self.name!r} has two terms with {repeated[0]}, whose variances "
                "cannot be told apart. To leave out an intercept, write (0 + x | g)."
            )
        design = None if names == ["(Intercept)"] else np.column_stack(matrices)
        return Grouping(index, size, design, tuple(blocks)), tuple(names)


def _keys(levels: Sequence[Sequence[Hashable]]) -> list[tuple[str, ...]]:
    """A number and its digits are the same level: files do not tell them apart."""
    return list(zip(*(map(spelling, own) for own in levels), strict=True))


def parse(formula: str, table: Table, context: Context) -> tuple[str, list[RandomTerm]]:
    """The formula of the fixed effects, and a term for each grouping, not yet `learn`t."""
    fixed, bars = random_terms(formula)
    if not bars:
        raise ValueError(
            f"{formula!r} has no random term, as in y ~ x + (1 | site), where each is added "
            "alone in its brackets. Without one, use pgem.fit."
        )
    terms: dict[frozenset[str], RandomTerm] = {}
    for left, bar, right in bars:
        encoder = Encoder.of(
            f"1 ~ {left}", table, context or {}, reserved=(), intercept=True, counts=False
        )
        if not encoder.terms or encoder.offsets:
            raise ValueError(f"({left} {bar} {right}) needs an effect, such as 1, and no offset().")
        for factors in _groupings(right, table):
            term = terms.get(frozenset(factors), RandomTerm(factors, ()))
            parts = (*term.parts, Part(encoder, bar == "|"))
            terms[frozenset(factors)] = dataclasses.replace(term, parts=parts)
    return fixed, list(terms.values())


def _groupings(text: str, table: Table) -> list[tuple[str, ...]]:
    """The factors of each. As in lme4, a/b is b:a and then a."""
    found: list[tuple[str, ...]] = [()]
    for nest in [text] if text in table.names else split(text, "/"):
        factors = [nest] if nest in table.names else split(nest, ":")
        found.insert(0, (*(_column(factor, table) for factor in factors), *found[0]))
    return found[:-1]


def _column(text: str, table: Table) -> str:
    if text not in table.names and (call := _AS_FACTOR.fullmatch(text)):
        text = call[1].strip()
    name = text[1:-1] if re.fullmatch("`[^`]*`", text) else text
    if name not in table.names and not re.fullmatch(r"`.*`|[\w.]+", text):
        raise ValueError(
            f"{text!r} cannot be a grouping: right of a bar, write a column, a:b or a/b. For "
            "crossed groupings write (1 | a) + (1 | b)."
        )
    table[name]  # raises if there is no such column
    return name


def needed_columns(terms: Sequence[RandomTerm], table: Table) -> list[Column]:
    names = dict.fromkeys(name for term in terms for name in (*term.factors, *term.variables))
    return [table[name] for name in names]
