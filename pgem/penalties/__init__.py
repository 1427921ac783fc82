"""Priors and penalties on the coefficients."""

from pgem.penalties.base import Penalty, WeightedPenalty
from pgem.penalties.bounds import Bounds
from pgem.penalties.concave import MCP, SCAD
from pgem.penalties.groups import GroupLasso
from pgem.penalties.smooth import Normal, Ridge
from pgem.penalties.sparse import Bridge, ElasticNet, Lasso, SparsePenalty
from pgem.penalties.terms import PenaltyTerms

__all__ = [
    "MCP",
    "SCAD",
    "Bounds",
    "Bridge",
    "ElasticNet",
    "GroupLasso",
    "Lasso",
    "Normal",
    "Penalty",
    "PenaltyTerms",
    "Ridge",
    "SparsePenalty",
    "WeightedPenalty",
]
