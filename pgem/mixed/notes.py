"""What a summary and a comparison say of random effects."""

import itertools

import numpy as np

from pgem.mixed.result import MixedFit
from pgem.numerics import is_traced
from pgem.results import Fit, warn

_SINGULAR = (
    "Singular fit: a variance is estimated as 0, or a correlation as ±1. That is the optimum, not "
    "a failure: the data show no such variation beyond chance. A simpler random term fits as well."
)
VAST_NOTE = (
    "A random effect has a standard deviation over 10 in the linear predictor, so it nearly "
    "decides the response by itself. The approximate likelihood is then poor, and may have several "
    "optima. Use a simpler random term, or see whether more quadrature points change the fit."
)


def on_random_effects(fit: MixedFit) -> list[str]:
    method = f"adaptive quadrature with {fit.quadrature} points"
    notes = [f"Random effects, by {method if fit.quadrature > 1 else 'the Laplace approximation'}:"]
    for name, own in fit.random.items():
        cov = np.asarray(own.cov, float)
        deviations = np.sqrt(cov.diagonal())
        notes.append(f"  {name}, {len(own.levels)} levels")
        for column, deviation in zip(own.names, deviations, strict=True):
            notes.append(f"    {column}: variance {deviation**2:.5g}, std. dev. {deviation:.5g}")
        block = np.repeat(np.arange(len(own.blocks)), own.blocks)
        for a, b in itertools.combinations(range(len(block)), 2):
            if block[a] == block[b] and deviations[a] * deviations[b] > 0:
                correlation = cov[a, b] / deviations[a] / deviations[b]
                notes.append(
                    f"    {own.names[a]} with {own.names[b]}: correlation {correlation:.3f}"
                )
    return notes + [_SINGULAR] * bool(fit.singular) + [VAST_NOTE] * bool(fit.vast)


def differ_in_variances(one: Fit, other: Fit) -> bool:
    """Whether one has a random effect that the other lacks. Warns if they may not compare."""
    first, second = (_widths(fit) for fit in (one, other))
    more = {np.sign(first.get(name, 0) - second.get(name, 0)) for name in first | second} - {0}
    fixed = set() if is_traced((one, other)) else {np.sign(_rank(one) - _rank(other))} - {0}
    if len(more | fixed) > 1:
        warn(
            "Each of these fits has an effect that the other lacks, so they are not nested. "
            "Compare their aic."
        )
    if (
        isinstance(one, MixedFit)
        and isinstance(other, MixedFit)
        and one.quadrature != other.quadrature
    ):
        warn(
            "These fits differ in quadrature=, which also moves the log-likelihood. Use one value."
        )
    return bool(more)


def _rank(fit: Fit) -> int:
    return int(np.sum(~np.asarray(fit.aliased))) + fit.has_intercept


def _widths(fit: Fit) -> dict[frozenset[str], int]:
    """a:b is the same grouping as b:a."""
    random = fit.random if isinstance(fit, MixedFit) else {}
    return {frozenset(name.split(":")): len(own.names) for name, own in random.items()}
