"""Mixed models, by Laplace's approximation or adaptive quadrature.

`laplace` has the objective, `search` minimises it, and `precision` factorises the matrix that both
rest on. `fitting` joins them up.
"""

from pgem.mixed.fitting import fit_mixed
from pgem.mixed.groupings import Grouping
from pgem.mixed.result import MixedFit, RandomEffects

__all__ = ["Grouping", "MixedFit", "RandomEffects", "fit_mixed"]
