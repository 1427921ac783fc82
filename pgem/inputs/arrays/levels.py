"""Finding a factor's levels in a sparse X: a run of columns of which no row has two."""

from typing import Any

import numpy as np
from jax.typing import DTypeLike

from pgem.design import Design, Levels
from pgem.inputs import tuning
from pgem.inputs.arrays.matrices import Matrix
from pgem.inputs.arrays.padding import as_design
from pgem.numerics.arrays import new_buffer


def longest_block(X: Matrix) -> range:
    """The longest run of columns of which no row has two, in a CSR matrix with sorted rows."""
    p = X.shape[1]
    before = np.roll(X.indices, 1)
    before[X.indptr[:-1][np.diff(X.indptr) > 0]] = -1
    # A run that reaches a column must begin after every column that shares a row with that one.
    clash = np.full(p, -1, before.dtype)
    np.maximum.at(clash, X.indices, before)
    starts = np.maximum.accumulate(clash) + 1
    last = int(np.argmax(np.arange(p) - starts))
    return range(int(starts[last]), last + 1)


def block_to_absorb(X: Matrix, live: np.ndarray, most_others: int) -> range | None:
    """None if there are too few levels, or a value in a `live` row that needs explaining."""
    if min(X.shape) < tuning.FEWEST_LEVELS or not X.has_canonical_format:
        return None
    bad_rows = np.searchsorted(X.indptr, np.flatnonzero(~np.isfinite(X.data)), "right") - 1
    if live[bad_rows].any():
        return None
    block = longest_block(X)
    others = X.shape[1] - len(block)
    worthwhile = len(block) >= max(tuning.FEWEST_LEVELS, others) and others <= most_others
    return block if worthwhile and len(block) * others <= tuning.MOST_COUPLED else None


def by_levels(X: Matrix, block: range, n: int, dtype: DTypeLike) -> Design:
    """X with rows added to make `n`, and with 0 for what is not finite."""
    p = X.shape[1]
    inside = X[:, block.start : block.stop]
    level: Any = new_buffer((n,), np.int32)
    value: Any = new_buffer((n,), dtype)
    rows = np.flatnonzero(np.diff(inside.indptr))
    level[rows] = inside.indices + block.start + 1
    value[rows] = _finite(inside.data)

    others = np.r_[: block.start, block.stop : p].astype(np.int32)
    rest = X[:, others]
    rest.data = _finite(rest.data)
    fewest = tuning.FEWEST_SECOND_LEVELS
    if len(others) >= fewest and len(second := longest_block(rest)) >= fewest:
        design = by_levels(rest, second, n, dtype)
    else:
        rest = rest.toarray() if len(others) <= tuning.MOST_DENSE_COLUMNS else rest
        design = as_design(rest, (n, len(others)), dtype)
    zeros: Any = np.zeros(p, dtype)
    places: Any = np.pad(others + 1, (1, 0))
    return Levels(zeros, zeros, design, places, level, value)


def _finite(values: np.ndarray) -> np.ndarray:
    finite = np.isfinite(values)
    return values if finite.all() else np.where(finite, values, 0)
