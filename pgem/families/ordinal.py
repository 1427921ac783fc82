"""Ordered levels, by cumulative links (McCullagh 1980).

A row's two predictors are the cutpoints above and below its level, less the main predictor.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from pgem.families.base import Family, largest_move
from pgem.families.joint import Block, JointFamily, JointLikelihood
from pgem.families.links import LINKS, LinkFunction, log_any_event, require_link
from pgem.families.multinomial import as_class_count, label_check
from pgem.numerics import all_of, any_of, exp, inner, largest, log, ratio, tiny
from pgem.numerics.arrays import Check
from pgem.numerics.pytree import static

# Each cutpoint takes a dense column.
_MOST_LEVELS = 256


def _log_between(link: LinkFunction, a: Array, b: Array, has_a: Array, has_b: Array) -> Array:
    """log(F(a) - F(b)), as F(a)·S(b)·(1 - odds(b)/odds(a)). An absent end is infinite."""
    gap = jnp.where(has_a & has_b, link.log_odds(a) - link.log_odds(b), 1)
    between = log_any_event(log(jnp.where(gap == 0, tiny(gap), gap)))
    ends = jnp.where(has_a, link.log_tails(a)[0], 0) + jnp.where(has_b, link.log_tails(b)[1], 0)
    return ends + jnp.where(has_a & has_b, between, 0)


class OrdinalLikelihood(JointLikelihood):
    n_classes: int = static()
    link: LinkFunction = static()

    @property
    def loadings(self) -> tuple[int, ...]:
        return -1, -1

    def blocks(self, columns: Array) -> Sequence[Block]:
        level, count = self.y.astype(jnp.int32), self.n_classes - 1
        return [(0, jax.nn.one_hot(level - k, count, dtype=self.y.dtype)) for k in (0, 1)]

    @property
    def _ends(self) -> Array:
        """(n, 2) whether there is a cutpoint above, and one below."""
        return jnp.column_stack([self.y < self.n_classes - 1, self.y > 0])

    @property
    def informed(self) -> Array:
        return jnp.where(self._ends, self.weights[:, None], 0)

    def log_probs(self, *predictors: Array) -> Array:
        upper, lower = predictors
        # A dropped row's cutpoints may have crossed.
        lower = jnp.where((self.weights > 0) | (lower < upper), lower, upper - 1)
        return _log_between(self.link, upper, lower, self.y < self.n_classes - 1, self.y > 0)

    def totals(self) -> Array:
        levels = jnp.arange(self.n_classes, dtype=self.y.dtype)[:, None]
        return jnp.sum(jnp.where(self.y == levels, self.weights, 0), axis=1)

    def _null_cutpoints(self) -> Array:
        totals = self.totals()
        totals = jnp.where(totals > 0, totals, totals.max())
        return self.link.quantile(jnp.cumsum(totals)[:-1] / jnp.cumsum(totals[::-1])[-2::-1])

    def null_intercept(self, offset: Array | None) -> Array:
        typical = 0 if offset is None else ratio(inner(self.mass, offset[:, 0]), self.mass.sum())
        return typical - self._null_cutpoints()[0]

    def null_constants(self) -> Array:
        cutpoints = self._null_cutpoints()
        return cutpoints - cutpoints[0]

    def log_odds(self, eta: Array) -> Array:
        return jnp.where(self._ends, self.link.rough_log_odds(eta), 0)

    def reach(self, eta: Array, change: Array) -> Array:
        depth, moves = jax.jvp(self.log_odds, (eta,), (change,))
        # Where two cutpoints are close, the curvature goes as 1 / their distance².
        gaps = jnp.where(self._ends.all(axis=1), eta[:, 0] - eta[:, 1], 0)
        closing = largest(ratio(change[:, 0] - change[:, 1], gaps))
        return jnp.maximum(largest_move(moves, jnp.abs(depth)), 2 * closing)

    def gains_toward(self, side: Array) -> Array:
        return ~self._ends | (side * jnp.array([[1, -1]], side.dtype) >= 0)

    def recedes(self, change: Array) -> Array:
        moves = self.informed * change
        return all_of(self.gains_toward(moves)) & any_of(moves != 0)


class _GivenCutpoints(Family):
    cutpoints: Array
    link: LinkFunction = static()

    has_labels: ClassVar[bool] = True

    def mean(self, eta: Array) -> Array:
        ends = jnp.pad(self.cutpoints, 1)[None] - eta[:, None]
        levels = jnp.arange(len(self.cutpoints) + 1)[None]
        return exp(
            _log_between(self.link, ends[:, 1:], ends[:, :-1], levels < levels[0, -1], levels > 0)
        )

    def draw(self, key: Array, eta: Array, trials: Array | None, dispersion: Array | None) -> Array:
        latent = eta + self.link.quantile(exp(jax.random.logistic(key, eta.shape, eta.dtype)))
        return jnp.sum(latent[:, None] > self.cutpoints[None], axis=1)


class Ordinal(JointFamily):
    """P(y <= k) = F(cutpoint_k - X·coef - offset), as in R's `polr` and `clm`.

    y is (n,): numbers, or an ordered categorical. Without `n_classes` the levels are those that
    occur, and `fit.classes` lists them. With it, as a traced y needs, numbers are 0..K-1. `link` is
    as in `Binomial`. `fit.cutpoints` stand in for the intercept, and `predict` gives each level's
    probability.

    >>> fit = pgem.fit([[0]] * 3 + [[1]] * 3, [1, 2, 3] * 2, weights=[2, 1, 1, 1, 1, 2],
    ...                family=pgem.Ordinal())
    >>> round(float(fit.coef[0]), 3), [round(c, 2) for c in fit.cutpoints.tolist()]
    (1.099, [0.0, 1.1])
    """

    n_classes: int | None = static(default=None)
    link: str = static(default="logit")

    has_labels: ClassVar[bool] = True
    has_cutpoints: ClassVar[bool] = True

    def __post_init__(self) -> None:
        vars(self).update(n_classes=as_class_count(self.n_classes, _MOST_LEVELS))
        require_link(self.link)

    @property
    def infers_classes(self) -> bool:
        return self.n_classes is None

    def with_classes(self, n_classes: int) -> Self:
        return self.replace(n_classes=as_class_count(n_classes, _MOST_LEVELS))

    @property
    def n_outcomes(self) -> int:
        if self.n_classes is None:
            raise ValueError("Here no levels can be counted: pass Ordinal(n_classes).")
        return self.n_classes

    @property
    def n_constants(self) -> int:
        return self.n_outcomes - 1

    @property
    def ratio(self) -> str | None:
        return "Odds" if self.link == "logit" else None

    def constant_names(self, labels: Sequence[object]) -> list[str]:
        return [f"{below}|{above}" for below, above in itertools.pairwise(labels)]

    def checks(self, y: Array, trials: Array | None) -> Iterator[Check]:
        yield label_check(self, y)

    def bind(self, y: Array, trials: Array | None, weights: Array) -> OrdinalLikelihood:
        y = jnp.where(label_check(self, y).ok, y, 0)
        return OrdinalLikelihood(y, weights, self.n_outcomes, LINKS[self.link])

    def predictor(self, times: Callable[[Array], Array], theta: Array) -> tuple[Array, Family]:
        first = len(theta) - self.n_constants
        return times(theta[:first]), _GivenCutpoints(theta[first:], LINKS[self.link])
