"""Reading `zero=`: the columns on which the log odds of a zero depend."""

from typing import NamedTuple

import numpy as np

from pgem.families import Family
from pgem.inputs.arguments import PerRow, Source
from pgem.inputs.arrays.matrices import Matrix, as_dense, read_matrix
from pgem.inputs.formulas.encoder import Encoder, Terms
from pgem.inputs.formulas.syntax import random_terms, variables_of
from pgem.inputs.tables.columns import Column
from pgem.inputs.tables.table import Table, read_table
from pgem.results import Schema

# They are held as a dense matrix.
_MOST_COLUMNS = 1024


class ZeroColumns(NamedTuple):
    column: Column  # (n, q)
    schema: Schema
    terms: Terms = None


def check_request(source: Source, family: Family) -> None:
    if source.zero is None:
        return
    if not family.has_zero_part:
        raise ValueError(f"zero= is for ZeroInflated and Hurdle, not {type(family).__name__}.")
    if isinstance(source.zero, str) != isinstance(source.X, str):
        raise ValueError('zero= is a formula such as "~ x" after a formula, and else a matrix.')


def encoder_of(source: Source, table: Table, main: Encoder, known: Schema | None) -> Encoder | None:
    """None if there is no formula for the zeros."""
    if known is not None:
        return known.zero_part and known.zero_part.encoder
    if source.zero is None:
        return None
    left, tilde, right = source.zero.partition("~")
    if left.strip() or not tilde:
        raise ValueError(f'zero= must begin with a tilde, as in "~ x", not {source.zero!r}.')
    if random_terms(formula := f"1 ~{right}")[1]:
        raise ValueError("Random effects go in the main formula: zero= can have none.")
    named = [value for value in source.per_row.values() if isinstance(value, str)]
    reserved = [*named, *variables_of(main.response)]
    encoder = Encoder.of(
        formula, table, source.context or {}, reserved=reserved, intercept=True, counts=False
    )
    if encoder.offsets or not encoder.has_intercept:
        raise ValueError(f"zero= always has an intercept and no offset(), unlike {source.zero!r}.")
    return encoder if encoder.factors[1:] else None


def encoded(encoder: Encoder, table: Table, rows: np.ndarray) -> ZeroColumns:
    """The `rows` of a mask, with NaN in the others."""
    columns = {name: table[name] for name in encoder.columns_for(response=False)}
    encoder = encoder.learn(columns, rows, False) if encoder.levels is None else encoder
    X, names, _, _, terms = encoder.encode(columns, rows, response=False)
    return ZeroColumns(_as_column(X), Schema(names, encoder), terms)


def as_given(zero: PerRow, known: Schema | None, n: int) -> ZeroColumns:
    """A matrix or a table, for an X of `n` rows."""
    schema = known or Schema()
    if (table := read_table(zero)) is None:
        try:
            X = read_matrix(zero)
        except ValueError as error:
            raise ValueError(f"zero= is read as X is. {error}") from None
    else:
        schema = schema._replace(names=schema.names or table.names)
        X = table.matrix(schema.names or ())
    if X.shape[0] != n:
        raise ValueError(f"zero has {X.shape[0]} rows, but X has {n}.")
    return ZeroColumns(_as_column(X), schema)


def require_width(zero: Matrix | None, family: Family) -> None:
    """For rows that are read after the fit."""
    given, fitted = 0 if zero is None else zero.shape[1], family.n_auxiliary - family.n_constants
    if given != fitted:
        raise ValueError(f"The fit's zero part has {fitted} columns, but zero= gives {given}.")


def _as_column(X: Matrix) -> Column:
    if X.shape[1] > _MOST_COLUMNS:
        raise ValueError(f"zero= has {X.shape[1]:,} columns, and the limit is {_MOST_COLUMNS:,}.")
    return Column("zero", as_dense(X))
