"""Whether one of two fits is a special case of the other, as a likelihood-ratio test needs."""

import itertools
import math

import numpy as np

from pgem.families import Family, NegativeBinomial, Poisson, ZeroInflated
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


def is_on_boundary(one: Fit, other: Fit) -> bool:
    """Whether only one has r, some variance or excess zeros. Raises if they cannot be compared."""
    if not is_traced((one, other)):
        digests = {int(fit.digest) for fit in (one, other) if fit.digest is not None} - {0}
        if len(digests) > 1 or not np.isclose(one.n_obs, other.n_obs, rtol=1e-5):
            raise ValueError(
                f"anova needs fits of the same rows, but these ({float(one.n_obs):g} and "
                f"{float(other.n_obs):g} observations) differ in y, trials, weights or order. Drop "
                "the rows that any model lacks, and fit all on that table."
            )
    if len({fit.quadrature for fit in (one, other) if isinstance(fit, MixedFit)}) > 1:
        raise ValueError("These fits differ in quadrature=, which moves the log-likelihood too.")
    if getattr(one.family, "link", "logit") != getattr(other.family, "link", "logit"):
        raise ValueError("Fits with different links are not nested. Compare their aic.")
    inflated = [fit.family for fit in (one, other) if fit.family.has_zero_part]
    if len({*map(type, inflated)}) > 1 or (len(inflated) == 1 and not _may_vanish(inflated[0])):
        raise ValueError(
            "A plain count is nested only in a ZeroInflated one without zero=, and no Hurdle is in "
            "another family. Compare their aic."
        )
    families = [getattr(fit.family, "family", fit.family) for fit in (one, other)]
    sizes = [getattr(family, "r", None) for family in families]
    if not is_traced(sizes) and all(r is not None for r in sizes) and sizes[0] != sizes[1]:
        raise ValueError("Negative binomials with different known r are not nested.")
    if type(families[0]) is type(families[1]):
        first, second = ({own[:2] for own in _covariances(fit)} for fit in (one, other))
        return first != second or len(inflated) == 1
    if {*map(type, families)} == {Poisson, NegativeBinomial} and sizes == [None, None]:
        return True
    raise ValueError("anova needs fits of one family, or a Poisson and a NegativeBinomial().")


def _may_vanish(family: Family) -> bool:
    return isinstance(family, ZeroInflated) and not family.zero_columns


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
