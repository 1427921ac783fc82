"""Rows that lack a value: refusing them, or giving them a weight of 0."""

import functools
import operator

import jax.numpy as jnp
import numpy as np

from pgem.inputs.arrays.matrices import Matrix, rows_with_nan
from pgem.inputs.tables.columns import Column
from pgem.numerics import is_traced
from pgem.numerics.arrays import AnyArray, namespace_of, on_host


def any_missing(columns: list[Column], n: int) -> np.ndarray:
    return functools.reduce(operator.or_, (c.missing for c in columns), np.zeros(n, bool))


def refuse_missing(columns: list[Column], live: np.ndarray) -> None:
    for column in columns:
        if (gaps := column.missing & live).any():
            raise ValueError(
                f"{column.name} is missing (null or NaN) in {gaps.sum()} rows, first at row "
                f'{gaps.argmax()}: impute it, or pass missing="drop".'
            )


def dropping_missing(
    weights: AnyArray | None,
    X: Matrix,
    columns: list[Column],
    absent: np.ndarray | None,
    may_be_empty: bool,
) -> tuple[AnyArray, AnyArray]:
    """The weights with 0 for each row that lacks a value, and how many rows those are."""
    n = X.shape[0]
    gone = rows_with_nan(X)
    gone = gone if is_traced(gone) else on_host(gone)
    for column in columns:
        if column.values.shape[:1] == (n,) and is_traced(column.values):
            gone = gone | jnp.isnan(column.values).reshape(n, -1).any(axis=1)
        elif column.values.shape[:1] == (n,):
            gone = gone | column.missing
    gone = gone if absent is None else gone | absent
    weights = np.ones(n) if weights is None else weights
    weights = weights if is_traced(weights) else on_host(weights)
    if not (is_traced(gone) or may_be_empty) and gone.all():
        raise ValueError("No row is left: each lacks a value.")
    xp = namespace_of((gone, weights))
    return xp.where(gone, 0, weights), xp.sum(gone & xp.not_equal(weights, 0))
