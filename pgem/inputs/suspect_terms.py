"""Terms of a formula that run, but would not do what an R user expects."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from pgem.inputs.columns import Column
from pgem.inputs.evaluation import own_filters
from pgem.inputs.syntax import INTERCEPT, Factor, Term, title_of
from pgem.results import warn

Values = Callable[[Factor, slice], Any]  # of a factor on some rows, by what the fit has learnt

_TRIED_ROWS = 200


def warn_of_suspect_terms(
    terms: Sequence[Term], offsets: Sequence[Factor], coded: Collection[str], values: Values, n: int
) -> None:
    """`coded` holds the code of each factor that has levels."""
    step = max(n // _TRIED_ROWS, 1)
    logical = set()
    for factor in dict.fromkeys([*(own for term in terms for own in term), *offsets]):
        if factor.method == "literal" or (factor.method == "lookup" and factor.code in coded):
            continue
        found = _tried(values, factor, slice(0, n, step))
        if found is not None and found.dtype == bool and factor.code not in coded:
            logical.add(factor)
        if (
            found is not None
            and factor.method == "python"
            and _reads_other_rows(values, factor, found, n, step)
        ):
            warn(
                f"{factor.text} reads other rows than its own, so a prediction would depend on the "
                "rows beside it. Make what it computes a column of its own."
            )
    _warn_of_single_columns(terms, logical, coded)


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


def _warn_of_single_columns(
    terms: Sequence[Term], logical: Collection[Factor], coded: Collection[str]
) -> None:
    """R gives a factor a column for each level where the term without it is not in the model."""
    present = {frozenset(term) - set(INTERCEPT) for term in terms}
    for term in terms:
        for factor in (own for own in term if own in logical):
            if frozenset(term) - {factor} not in present:
                warn(
                    f"In {title_of(term)}, {factor.text} is a number, "
                    f"where R would give False a column too. For that, write factor({factor.text})."
                )
        if len(term) == 1 and (term[0].code in coded or term[0] in logical):
            present.add(frozenset())  # its levels make up an intercept
