"""What a summary says of random effects."""

import itertools

import numpy as np

from pgem.mixed.result import MixedFit

_SINGULAR = (
    "Singular fit: a variance is estimated as 0, or a correlation as ±1. That is the optimum, not "
    "a failure: the data show no such variation beyond chance. A simpler random term fits as well."
)
MARGINAL = ("The likelihood averages over the random effects, whose variances are estimated anew.",)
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
