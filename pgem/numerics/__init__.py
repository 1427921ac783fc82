"""Foundations that know nothing of regression: algebra, control flow, pytrees, compilation."""

from pgem.numerics.control import TROUBLE, count, either, is_traced, loop, select, when
from pgem.numerics.elementary import (
    diagonal_of,
    einsum,
    eps,
    finite_or_zero,
    inner,
    largest,
    matmul,
    most_urgent,
    non_negative,
    per_row,
    ratio,
    root_of,
    scrambled,
    tiny,
)

__all__ = [
    "TROUBLE",
    "count",
    "diagonal_of",
    "einsum",
    "either",
    "eps",
    "finite_or_zero",
    "inner",
    "is_traced",
    "largest",
    "loop",
    "matmul",
    "most_urgent",
    "non_negative",
    "per_row",
    "ratio",
    "root_of",
    "scrambled",
    "select",
    "tiny",
    "when",
]
