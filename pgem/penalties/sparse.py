"""Penalties that set coefficients to exactly zero."""

from collections.abc import Iterator
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from pgem.numerics import non_negative
from pgem.numerics.arrays import Check, Setting
from pgem.penalties.base import WeightedPenalty, with_intercept
from pgem.penalties.terms import PenaltyTerms, SparseTerms


class SparsePenalty(WeightedPenalty):
    is_sparse: ClassVar[bool] = True

    def _sparse_terms(
        self, scale: Array, share: Array | float = 1, power: Array | None = None
    ) -> SparseTerms:
        weights = with_intercept(jnp.broadcast_to(share * self.strengths(), scale.shape))
        scale = jnp.pad(scale, (1, 0), constant_values=1)
        return SparseTerms(non_negative(self.lam), weights, scale, power)


def l1_ratio_check(l1_ratio: Array) -> Check:
    return Check("l1_ratio", l1_ratio, (l1_ratio >= 0) & (l1_ratio <= 1), "it must lie in [0, 1].")


class Lasso(SparsePenalty):
    """lam · sum_j factors_j·|coef_j|.

    `lam` is a scalar: glmnet's lambda times the sum of the weights. `factors` is (p,), and 0
    leaves a column free.

    >>> pgem.fit([[-1.0], [1.0]], [0, 1], penalty=pgem.Lasso(2.0)).coef.tolist()
    [0.0]
    """

    lam: Setting = None
    factors: Setting = None

    def terms(self, scale: Array, class_shape: tuple[int, ...]) -> PenaltyTerms:
        return super().terms(scale, class_shape).replace(sparse=self._sparse_terms(scale))


class ElasticNet(SparsePenalty):
    """lam · sum_j factors_j·(l1_ratio·|coef_j| + (1 - l1_ratio)·coef_j²/2), as in glmnet.

    `lam` and `l1_ratio`, in [0, 1], are scalars, and `factors` is (p,).

    >>> fit = pgem.fit([[-1, -1], [1, 1]], [0, 1], penalty=pgem.ElasticNet(0.5, 0.5))
    >>> round(float(fit.coef[0] / fit.coef[1]), 3)  # equal columns share the effect
    1.0
    """

    lam: Setting = None
    l1_ratio: Setting = 0.5
    factors: Setting = None

    def check_shapes(self, coef_shape: tuple[int, ...]) -> None:
        super().check_shapes(coef_shape)
        self._require_shape("l1_ratio", ())

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        yield l1_ratio_check(self.l1_ratio)

    def terms(self, scale: Array, class_shape: tuple[int, ...]) -> PenaltyTerms:
        share = jnp.where(l1_ratio_check(self.l1_ratio).ok, self.l1_ratio, 1)
        precision = with_intercept((1 - share) * self.strengths() * scale**2)
        sparse = self._sparse_terms(scale, share)
        return super().terms(scale, class_shape).replace(precision=precision, sparse=sparse)


class Bridge(SparsePenalty):
    """lam · sum_j factors_j·|coef_j|^alpha, for a scalar 0 < alpha < 1 and `factors` (p,).

    It shrinks large coefficients less than the lasso does, but is not convex: a fit is a local
    optimum. It descends from the lasso fit at the same `lam`, or from `start` if that is better,
    and is never worse than either, or than the model with no penalised coefficient.

    >>> X, y = [[-1.0], [1.0]] * 10, [0, 1] * 10
    >>> bridge, lasso = (pgem.fit(X, y, penalty=p) for p in (pgem.Bridge(2, 0.5), pgem.Lasso(2)))
    >>> bool(bridge.coef[0] > lasso.coef[0] > 0)
    True
    """

    lam: Setting = None
    alpha: Setting = 0.5
    factors: Setting = None

    def check_shapes(self, coef_shape: tuple[int, ...]) -> None:
        super().check_shapes(coef_shape)
        self._require_shape("alpha", ())

    def _usable(self) -> Array:
        return (self.alpha > 0) & (self.alpha < 1)

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        remedy = "it must lie strictly between 0 and 1. For 1, use Lasso."
        yield Check("Bridge's alpha", self.alpha, self._usable(), remedy)

    def terms(self, scale: Array, class_shape: tuple[int, ...]) -> PenaltyTerms:
        sparse = self._sparse_terms(scale, power=jnp.where(self._usable(), self.alpha, 1))
        return super().terms(scale, class_shape).replace(sparse=sparse)
