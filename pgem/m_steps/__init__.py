"""Ways to minimise a quadratic plus a penalty."""

from pgem.m_steps.base import MStep, Surrogate
from pgem.m_steps.cg import CG
from pgem.m_steps.cholesky import Cholesky
from pgem.m_steps.coordinate_descent import CoordinateDescent

__all__ = ["CG", "Cholesky", "CoordinateDescent", "MStep", "Surrogate"]
