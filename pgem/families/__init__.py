"""Likelihoods, as functions of the linear predictor."""

from pgem.families.base import Family, Likelihood, RowCurvature
from pgem.families.binomial import Binomial

__all__ = ["Binomial", "Family", "Likelihood", "RowCurvature"]
