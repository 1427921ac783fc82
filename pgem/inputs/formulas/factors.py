"""What only its values can tell of a factor: whether it is Boolean, or reads other rows."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from pgem.inputs import tuning
from pgem.inputs.formulas.evaluation import Frame, own_filters
from pgem.inputs.formulas.expressions import alias
from pgem.inputs.formulas.syntax import INTERCEPT, Factor, Term
from pgem.inputs.tables.columns import Column
from pgem.results import warn

Values = Callable[[Factor, Frame], Any]  # of a factor on some rows, by what the fit has learnt


def warn_if_it_reads_other_rows(factor: Factor, values: Values, frame: Frame) -> None:
    """It does if leaving out every other row, or the first half, changes the rest."""
    sample = _sample(frame)
    found = _values_or_none(values, factor, sample)
    if found is None or found.shape[:1] != (len(sample),):
        return
    for rest in (slice(1, None, 2), slice(len(sample) // 2, None)):
        again = _values_or_none(values, factor, sample.iloc[rest])
        if again is not None and again.shape == found[rest].shape and _differ(again, found[rest]):
            return warn(
                f"{factor.text} reads other rows than its own, so a prediction would depend on the "
                "rows beside it. Make what it computes a column of its own."
            )


def is_logical(factor: Factor, values: Values, frame: Frame) -> bool:
    found = _values_or_none(values, factor, _sample(frame))
    return found is not None and found.dtype == bool


def _sample(frame: Frame) -> Frame:
    return frame.iloc[:: max(len(frame) // tuning.TRIED_ROWS, 1)]


def _values_or_none(values: Values, factor: Factor, rows: Frame) -> np.ndarray | None:
    """None if it cannot be had for some of the rows, as with an array from `context=`."""
    try:
        with own_filters():
            warnings.simplefilter("ignore")
            found = values(factor, rows.reset_index(drop=True))
    except ValueError:
        return None
    if isinstance(found, Column):
        return found.labels()
    return np.column_stack([*found.values()]) if isinstance(found, Mapping) else np.asarray(found)


def _differ(one: np.ndarray, other: np.ndarray) -> bool:
    if one.dtype.kind in "fiu" and other.dtype.kind in "fiu":
        return not np.allclose(one, other, atol=0, equal_nan=True)
    return not np.array_equal(one, other)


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
