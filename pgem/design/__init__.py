"""Products with the design matrix."""

from pgem.design.base import Design
from pgem.design.dense import Dense
from pgem.design.joined import Joined
from pgem.design.levels import Levels
from pgem.design.sparse import Sparse

__all__ = ["Dense", "Design", "Joined", "Levels", "Sparse"]
