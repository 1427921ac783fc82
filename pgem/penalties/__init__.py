"""Priors and penalties on the coefficients."""

from pgem.penalties.base import Penalty, WeightedPenalty
from pgem.penalties.smooth import Normal, Ridge
from pgem.penalties.sparse import Bridge, ElasticNet, Lasso, SparsePenalty
from pgem.penalties.terms import PenaltyTerms

__all__ = [
    "Bridge",
    "ElasticNet",
    "Lasso",
    "Normal",
    "Penalty",
    "PenaltyTerms",
    "Ridge",
    "SparsePenalty",
    "WeightedPenalty",
]
