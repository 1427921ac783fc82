"""Penalties that begin as the lasso and level off, so that large coefficients are not shrunk."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from pgem.numerics import per_row, ratio
from pgem.numerics.arrays import Check, Setting
from pgem.numerics.control import Flag
from pgem.penalties.sparse import SparsePenalty
from pgem.penalties.terms import PenaltyCurvature, PenaltyTerms, SparseTerms


class LevellingTerms(SparseTerms):
    """In t = |scale·theta| the slope is w until t = delay·w, and then falls to 0 at `rate`."""

    rate: Array
    delay: Array

    levels_off: ClassVar[bool] = True

    @property
    def is_convex(self) -> bool:
        return False

    def as_lasso_if(self, condition: Flag) -> Self:
        return self.replace(rate=jnp.where(condition, 0, self.rate))

    def for_total_weight(self, total: Array) -> Self:
        return self.replace(rate=self.rate * total, delay=ratio(self.delay, total))

    def _falling(self, theta: Array) -> tuple[Array, Array, Array]:
        """w, how far t is past the delay, and by how much the slope has fallen there."""
        w = per_row(self.weights, theta)
        past = jnp.maximum(per_row(self.scale, theta) * jnp.abs(theta) - self.delay * w, 0)
        return w, past, jnp.minimum(self.rate * past, w)

    def values(self, theta: Array) -> Array:
        w, past, fallen = self._falling(theta)
        before = jnp.minimum(per_row(self.scale, theta) * jnp.abs(theta), self.delay * w)
        bent = jnp.where(fallen < w, past, ratio(w, self.rate))
        return w * before + bent * (w - fallen / 2)

    def slopes(self, theta: Array) -> Array:
        w, _, fallen = self._falling(theta)
        return per_row(self.scale, theta) * (w - fallen)

    def curvature(self, theta: Array) -> PenaltyCurvature:
        w, past, fallen = self._falling(theta)
        curvature = -self.rate * per_row(self.scale, theta) ** 2
        return PenaltyCurvature(jnp.where((past > 0) & (fallen < w), curvature, 0))


class _Levelling(SparsePenalty):
    delay: ClassVar[int]

    if TYPE_CHECKING:
        gamma: Setting = None

    def check_shapes(self, coef_shape: tuple[int, ...]) -> None:
        super().check_shapes(coef_shape)
        self._require_shape("gamma", ())

    def require_separable(self, method: str) -> None:
        raise ValueError(
            f"{method} cannot use {type(self).__name__}, whose shape depends on the total weight. "
            "Use Lasso or Bridge, or pgem.fit."
        )

    def _usable(self) -> Array:
        return (self.gamma > 1 + self.delay) & jnp.isfinite(self.gamma)

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        remedy = f"it must be finite and above {1 + self.delay}."
        yield Check(f"{type(self).__name__}'s gamma", self.gamma, self._usable(), remedy)

    def terms(self, scale: Array, class_shape: tuple[int, ...]) -> PenaltyTerms:
        rate = 1 / (jnp.where(self._usable(), self.gamma, 3) - self.delay)
        lasso = vars(self._sparse_terms(scale))
        sparse = LevellingTerms(**lasso, rate=rate, delay=jnp.full_like(rate, self.delay))
        return super().terms(scale, class_shape).replace(sparse=sparse)


class MCP(_Levelling):
    """Zhang's (2010) minimax concave penalty: its slope in |coef| is max(lam - W·|coef|/gamma, 0).

    W is the sum of the weights, so that `gamma` > 1 means what it does in skglm, whose alpha is
    lam / W. `factors` is (p,), and multiplies lam. A fit is a stationary point that is reached from
    the lasso's by reweighted lassos, and is never worse than that. Far out the penalty is flat, so
    data can be SEPARATED.

    >>> X, y = [[-0.1], [0.1]] * 4, [0, 1] * 3 + [1, 0]
    >>> round(float(pgem.fit(X, y, penalty=pgem.MCP(0.05)).coef[0]), 2)  # 10·log(3), not shrunk
    10.99
    """

    lam: Setting = None
    gamma: Setting = 3.0
    factors: Setting = None

    delay: ClassVar[int] = 0


class SCAD(_Levelling):
    """Fan & Li's (2001) penalty: a slope of lam up to |coef| = lam/W, and 0 from gamma times that.

    `gamma` must be above 2. In all else it is as `MCP`.

    >>> X, y = [[-0.1], [0.1]] * 4, [0, 1] * 3 + [1, 0]
    >>> round(float(pgem.fit(X, y, penalty=pgem.SCAD(0.05)).coef[0]), 2)
    10.99
    """

    lam: Setting = None
    gamma: Setting = 3.7
    factors: Setting = None

    delay: ClassVar[int] = 1
