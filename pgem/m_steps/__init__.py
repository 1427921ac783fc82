"""Ways to minimise a quadratic plus a penalty."""

from pgem.m_steps.base import MStep, Surrogate
from pgem.m_steps.cg import CG
from pgem.m_steps.cholesky import Cholesky

__all__ = ["CG", "Cholesky", "MStep", "Surrogate"]
