"""Whether one of two fits is a special case of the other, as a likelihood-ratio test needs."""

import itertools
import math

import numpy as np

from pgem.inputs.arrays.sketches import spans
from pgem.inputs.formulas.syntax import variables_of
from pgem.mixed import MixedFit
from pgem.numerics import eps, is_traced
from pgem.results import Fit

_INTERCEPT = "(Intercept)"


def are_nested(one: Fit, other: Fit) -> bool | None:
    """None if nothing speaks against it, but the fits know too little of their columns."""
    verdicts = [_contains(*pair) for pair in ((one, other), (other, one))]
    unnamed = all(fit.zero_part and not fit.zero_part.names for fit in (one, other))
    verdicts = [None if own and unnamed else own for own in verdicts]
    return True if True in verdicts else None if None in verdicts else False


def differ_in_variances(one: Fit, other: Fit) -> bool:
    """Whether one has a random effect that the other lacks."""
    first, second = ({own[:2] for own in _covariances(fit)} for fit in (one, other))
    return first != second


def _contains(large: Fit, small: Fit) -> bool | None:
    if small.family.estimates_dispersion and not large.family.estimates_dispersion:
        return False
    if not _covariances(small) <= _covariances(large):
        return False
    if not _contains_zero_part(large, small):
        return False
    outer, inner = large.remarks.sketch, small.remarks.sketch
    if outer is None or inner is None or is_traced((large, small)) or len(outer) != len(inner):
        return _contains_by_names(large, small)

    def columns(fit: Fit, sketch: np.ndarray) -> np.ndarray:
        return sketch[
            :, np.r_[fit.has_intercept, ~np.asarray(fit.aliased)[: fit.n_features], False]
        ]

    needed = np.column_stack([columns(small, inner), inner[:, -1] - outer[:, -1]])
    rounding = max(eps(large.coef), eps(small.coef))
    if np.allclose(inner[:, -1], outer[:, -1], 256 * rounding, 0):
        needed = needed[:, :-1]
    return spans(columns(large, outer), needed, outer[:, 0], rounding)


def _contains_zero_part(large: Fit, small: Fit) -> bool:
    """By the columns' names, or without any by their number."""
    if small.family.has_zero_part > large.family.has_zero_part:
        return False
    outer, inner = (set(fit.column_names[fit.n_features :]) for fit in (large, small))
    if not inner or not outer:
        return not inner
    named = all(fit.zero_part and fit.zero_part.names for fit in (large, small))
    return inner <= outer if named else len(inner) <= len(outer)


def _contains_by_names(large: Fit, small: Fit) -> bool | None:
    if _have_different_offsets(large, small):
        return False
    if large.names is not None and small.names is not None:
        if set(small.names) <= set(large.names) and small.has_intercept <= large.has_intercept:
            return True
        if not _variables(small) <= _variables(large):
            return False
    return None if small.n_features else small.has_intercept <= large.has_intercept or None


def _variables(fit: Fit) -> set[str]:
    if fit.encoder is None:
        return set(fit.names or ())
    return set(variables_of(fit.encoder.factors)).intersection(fit.encoder.columns)


def _have_different_offsets(one: Fit, other: Fit) -> bool:
    sums = one.remarks.offset, other.remarks.offset
    if sums[0] is not None and sums[1] is not None:
        return not math.isclose(sums[0], sums[1], rel_tol=1e-6)
    present = {bool(f.offset_source or (f.encoder and f.encoder.offsets)) for f in (one, other)}
    return len(present) > 1


def _covariances(fit: Fit) -> set[tuple[frozenset[str], str, str]]:
    """Each that is estimated: its grouping, in which a:b is b:a, and its two effects."""
    found = set()
    for name, own in (fit.random if isinstance(fit, MixedFit) else {}).items():
        effects = iter(_INTERCEPT if effect == "z0" else effect for effect in own.names)
        for block in (list(itertools.islice(effects, width)) for width in own.blocks):
            pairs = list(itertools.product(block, block))
            if len(block) > 1 and all(e.endswith("]") and "[T." not in e for e in block):
                pairs.append((_INTERCEPT, _INTERCEPT))  # which a factor's levels add up to
            found |= {(frozenset(name.split(":")), *pair) for pair in pairs}
    return found
