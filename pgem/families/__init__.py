"""Likelihoods, as functions of the linear predictor."""

from pgem.families.base import Family, Likelihood, RowCurvature
from pgem.families.binomial import Binomial
from pgem.families.multinomial import Multinomial
from pgem.families.negative_binomial import NegativeBinomial
from pgem.families.poisson import Poisson

__all__ = [
    "Binomial",
    "Family",
    "Likelihood",
    "Multinomial",
    "NegativeBinomial",
    "Poisson",
    "RowCurvature",
]
