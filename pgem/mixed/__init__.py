"""Mixed models, by Laplace's approximation or adaptive quadrature.

Read in this order:

1. `fitting`, which joins up the rest.
2. `reading`, `formulas` and `groupings`: from the user's arguments to arrays.
3. `laplace`, the objective. It rests on `binding` (its coordinates), `losses` and `quadrature`.
4. `pattern` and `precision`: the sparse matrix of the random effects, and its Cholesky factor.
5. `search`, the trust region, with its `spectrum` and its `restarts`.
6. `conclusion` and `result`; then `rows` for predictions, and `notes` for the summary.
7. `refitting`, `profile` and `influence`, on which the reports rest.
"""

from pgem.mixed.fitting import fit_mixed
from pgem.mixed.groupings import Grouping
from pgem.mixed.result import MixedFit, RandomEffects

__all__ = ["Grouping", "MixedFit", "RandomEffects", "fit_mixed"]
