"""Priors and penalties on the coefficients."""

from pgem.penalties.base import Penalty, PenaltyTerms
from pgem.penalties.smooth import Normal, Ridge

__all__ = ["Normal", "Penalty", "PenaltyTerms", "Ridge"]
