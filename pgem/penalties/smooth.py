"""Penalties with no kink."""

from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from pgem.numerics import eps, finite_or_zero, non_negative, per_row, ratio
from pgem.numerics.arrays import Check, Setting
from pgem.penalties.base import Penalty, WeightedPenalty, is_surely_positive, with_intercept
from pgem.penalties.terms import PenaltyTerms


class Ridge(WeightedPenalty):
    """lam/2 · sum_j factors_j·coef_j².

    `lam` is a scalar: scikit-learn's 1/C. `factors` is (p,), and 0 leaves a column free.

    >>> bool(pgem.fit([[-1.0], [1.0]], [0, 1], penalty=pgem.Ridge(1.0)).converged)
    True
    """

    lam: Setting = None
    factors: Setting = None

    def terms(self, scale: Array, class_shape: tuple[int, ...]) -> PenaltyTerms:
        precision = with_intercept(self.strengths() * scale**2)
        return super().terms(scale, class_shape).replace(precision=precision)


class Normal(Penalty):
    """The prior coef ~ N(mean, precision⁻¹): (coef - mean)ᵀ·precision·(coef - mean) / 2.

    Give `precision` or `covariance`, as a scalar, a (p,) diagonal or a (p, p) matrix. A precision
    may be singular, which leaves some directions free. `mean` is a scalar, (p,) or shaped as coef.

    >>> prior = pgem.Normal(mean=2.0, covariance=1e-8)
    >>> round(float(pgem.fit([[-1.0], [1.0]], [1, 0], penalty=prior).coef[0]), 3)
    2.0
    """

    mean: Setting = 0.0
    precision: Setting = None
    covariance: Setting = None

    def __post_init__(self) -> None:
        if (self.precision is None) == (self.covariance is None):
            raise ValueError("Normal needs exactly one of precision= and covariance=.")
        super().__post_init__()

    @property
    def spares_columns(self) -> bool:
        return self.precision is not None and self.precision.ndim == 1

    @property
    def holds_every_column(self) -> bool:
        spread = self.precision if self.covariance is None else self.covariance
        return np.ndim(spread) < 2 and is_surely_positive(spread)

    def check_shapes(self, coef_shape: tuple[int, ...]) -> None:
        p = coef_shape[0]
        self._require_shape("mean", (), (p,), coef_shape)
        self._require_shape("precision", (), (p,), (p, p))
        self._require_shape("covariance", (), (p,), (p, p))

    def padded(self, p: int, extra: int) -> Self:
        name = "precision" if self.covariance is None else "covariance"
        spread = getattr(self, name)
        mean = np.broadcast_to(self.mean, self.mean.shape or p)
        mean = np.pad(mean, [(0, extra)] + [(0, 0)] * (mean.ndim - 1))
        if spread.ndim > 0:
            added = np.arange(p, p + extra)
            spread = np.pad(spread, (0, extra))
            spread[(added,) * spread.ndim] = 1
        return self.replace(mean=mean, **{name: spread})

    def checks(self) -> Iterator[Check]:
        finite = jnp.isfinite(self.mean)
        yield Check(
            "The prior's mean", self.mean, finite, "it must be finite.", ("column", "class")
        )
        yield from self._spread_checks()

    def _spread_checks(self) -> Iterator[Check]:
        singular_ok = self.covariance is None
        name = "The prior's " + ("precision" if singular_ok else "covariance")
        spread = self.precision if singular_ok else self.covariance
        axes = ("row", "column") if spread.ndim == 2 else ("column",)
        definite = f"it must be positive {'semi-' if singular_ok else ''}definite."
        yield Check(name, spread, jnp.isfinite(spread), "it must be finite.", axes)
        off_diagonal = ~jnp.eye(len(spread), dtype=bool) if spread.ndim == 2 else False
        positive = spread >= 0 if singular_ok else spread > 0
        yield Check(name, spread, positive | off_diagonal, definite, axes)
        if spread.ndim == 2:
            root = jnp.sqrt(jnp.diagonal(spread))
            bound = jnp.outer(root, root)
            # Loose enough for a computed inverse; the symmetric part is what gets used.
            symmetric = jnp.abs(spread - spread.T) <= 1e-2 * bound
            yield Check(name, spread, symmetric, "it must be symmetric.", axes)
            yield Check(name, spread, jnp.abs(spread) <= 1.01 * bound, definite, axes)
            rounding = 8 * len(spread) * eps(spread) * singular_ok
            unit = jnp.eye(len(spread), dtype=spread.dtype)
            factor = jnp.linalg.cholesky(
                jnp.where(off_diagonal, ratio(spread, bound), 1) + rounding * unit
            )
            yield Check(name, None, jnp.isfinite(factor).all(), f"is indefinite: {definite}")

    def _precision(self) -> Array:
        spread = self.precision if self.covariance is None else self.covariance
        if spread.ndim < 2:
            return non_negative(spread) if self.covariance is None else ratio(1, spread)
        unit = jnp.eye(len(spread), dtype=spread.dtype)
        valid = jnp.stack([jnp.all(check.ok) for check in self._spread_checks()]).all()
        spread = jnp.where(valid, (spread + spread.T) / 2, unit)
        if self.covariance is None:
            return spread
        return cho_solve((jnp.linalg.cholesky(spread), True), unit)

    def terms(self, scale: Array, class_shape: tuple[int, ...]) -> PenaltyTerms:
        zeros = jnp.zeros((len(scale), *class_shape), scale.dtype)
        mean = zeros + per_row(finite_or_zero(self.mean), zeros)
        precision = self._precision()
        if precision.ndim == 2:
            precision = jnp.pad(precision * jnp.outer(scale, scale), (1, 0))
        else:
            precision = with_intercept(precision * scale**2)
        return PenaltyTerms(with_intercept(mean / per_row(scale, mean)), precision)
