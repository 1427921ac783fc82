"""What `fit_mixed` returns."""

from collections import OrderedDict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from jax import Array

from pgem.mixed.formulas import RandomTerm
from pgem.mixed.precision import BlockFactor
from pgem.numerics.pytree import Pytree, static
from pgem.results import Fit
from pgem.results.batches import Batched


class RandomEffects(Batched, Pytree):
    """Those of one grouping, with k effects for each level.

    Attributes:
        cov: (k, k) their covariance.
        root: (k, k) R·Rᵀ is `cov`. Sums over `cov` can cancel in float32; those over R do not.
        modes: (levels, k) the most probable effects, as lme4's `ranef`.
        std_errors: (levels, k) of the modes, given the other parameters.
        levels: the labels; after arrays, the range of the index.
        names: of the k columns.
        blocks: the widths of the diagonal blocks of `cov`.
        mode_moves, root_moves: with a covariance, the derivatives of `modes` and `root` along each
            column of the fit's `cov_root`.

    >>> data = {"y": [1, 9, 5], "site": ["a", "b", "c"]}
    >>> pgem.fit_mixed("y ~ (1 | site)", data, trials=10).random["site"].levels
    ('a', 'b', 'c')
    """

    cov: Array
    root: Array
    modes: Array
    std_errors: Array
    mode_moves: Any
    root_moves: Any
    levels: Sequence[Hashable] = static(default=())
    names: tuple[str, ...] = static(default=())
    blocks: tuple[int, ...] = static(default=())
    _unbatched_axes: ClassVar = "cov", 2

    def to_frame(self) -> Any:
        """A pandas DataFrame by level, with each column of `modes` and then of `std_errors`."""
        import pandas

        self.require_single("to_frame")
        titles = [*self.names, *(f"{name}: std_error" for name in self.names)]
        values = np.column_stack([self.modes, self.std_errors])
        return pandas.DataFrame(values, index=list(self.levels), columns=titles)

    def __repr__(self) -> str:
        return f"RandomEffects({', '.join(self.names)}; {len(self.levels)} levels)"


class MixedFit(Fit):
    """A `Fit` whose `log_likelihood` is marginal, and whose `n_params` counts the variances too.

    Attributes:
        random: the `RandomEffects` of each grouping, by name.
        singular: whether some variance is estimated as 0, or some correlation as ±1.
        vast: whether some random effect has a standard deviation over 10 in the linear predictor.
        quadrature: the number of nodes for each effect; 1 for Laplace's approximation.
        formula: the whole formula, if there was one.

    >>> data = {"y": [1, 9, 5], "site": ["a", "b", "c"]}
    >>> bool(pgem.fit_mixed("y ~ (1 | site)", data, trials=10).singular)
    False
    """

    random: OrderedDict[str, RandomEffects] = None  # type: ignore[assignment]
    singular: Array = None  # type: ignore[assignment]
    vast: Array = None  # type: ignore[assignment]
    precision: BlockFactor | None = None  # of the random effects, for the errors of predictions
    quadrature: int = static(default=1)
    formula: str | None = static(default=None)
    random_terms: tuple[RandomTerm, ...] = static(default=())

    is_mixed: ClassVar[bool] = True

    __repr__ = Fit.__repr__

    def unnamed(self) -> "MixedFit":
        random = OrderedDict(
            (str(i), own.replace(levels=(), names=())) for i, own in enumerate(self.random.values())
        )
        return super().unnamed().replace(random=random, formula=None, random_terms=())


ByGrouping = Mapping[str, RandomEffects]


def effects_of(fit: Fit) -> ByGrouping | None:
    """As compiled code receives them."""
    return fit.unnamed().random if isinstance(fit, MixedFit) else None


def refuse_mixed(method: str, fit: Fit, instead: str) -> None:
    if isinstance(fit, MixedFit):
        raise ValueError(f"{method} does not allow for random effects. {instead}")
