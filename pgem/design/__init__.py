"""Products with the design matrix."""

from pgem.design.base import Design
from pgem.design.dense import Dense

__all__ = ["Dense", "Design"]
