"""What only its values can tell of a factor: whether it is Boolean, or reads other rows."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from pgem.inputs.formulas.evaluation import own_filters
from pgem.inputs.formulas.expressions import alias
from pgem.inputs.formulas.syntax import INTERCEPT, Factor, Term
from pgem.inputs.tables.columns import Column
from pgem.results import warn

Values = Callable[[Factor, slice], Any]  # of a factor on some rows, by what the fit has learnt

_TRIED_ROWS = 200


def warn_if_it_reads_other_rows(factor: Factor, values: Values, n: int) -> None:
    step = max(n // _TRIED_ROWS, 1)
    found = _tried(values, factor, slice(0, n, step))
    if found is not None and _reads_other_rows(values, factor, found, n, step):
        warn(
            f"{factor.text} reads other rows than its own, so a prediction would depend on the "
            "rows beside it. Make what it computes a column of its own."
        )


def is_logical(factor: Factor, values: Values, n: int) -> bool:
    found = _tried(values, factor, slice(0, n, max(n // _TRIED_ROWS, 1)))
    return found is not None and found.dtype == bool


def _tried(values: Values, factor: Factor, rows: slice) -> np.ndarray | None:
    """None if it cannot be had for some of the rows, as with an array from `context=`."""
    try:
        with own_filters():
            warnings.simplefilter("ignore")
            found = values(factor, rows)
    except ValueError:
        return None
    if isinstance(found, Column):
        return found.labels()
    return np.column_stack([*found.values()]) if isinstance(found, Mapping) else np.asarray(found)


def _reads_other_rows(values: Values, factor: Factor, found: np.ndarray, n: int, step: int) -> bool:
    """Whether leaving out every other row, or the first half, changes the rest."""
    count = len(range(0, n, step))
    for first, stride in ((1, 2), (count // 2, 1)):
        again = _tried(values, factor, slice(first * step, n, stride * step))
        if (
            again is None
            or found.shape[:1] != (count,)
            or again.shape != found[first::stride].shape
        ):
            continue
        own = found[first::stride]
        numbers = own.dtype.kind in "fiu" and again.dtype.kind in "fiu"
        if not (
            np.allclose(again, own, atol=0, equal_nan=True)
            if numbers
            else np.array_equal(again, own)
        ):
            return True
    return False


def with_both_levels(
    terms: Sequence[Term], coded: Collection[str], logical: Callable[[Factor], bool]
) -> dict[Factor, Factor]:
    """A factor for each Boolean that needs a column for False too.

    R gives it one where the term without it is not in the model. `coded` holds the code of each
    factor that has levels.
    """
    present = {frozenset(term) - set(INTERCEPT) for term in terms}
    found = {}
    for term in (term for term in terms if term != INTERCEPT):
        for factor in (own for own in term if own.code not in coded):
            if frozenset(term) - {factor} not in present and logical(factor):
                code = alias(factor.code) if factor.method == "lookup" else factor.code
                found[factor] = Factor(factor.text, "python", f"_logical({code})")
        if len(term) == 1 and (term[0].code in coded or term[0] in found):
            present.add(frozenset())  # its levels make up an intercept
    return found
