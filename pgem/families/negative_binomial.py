"""Overdispersed counts, with the log link."""

from collections.abc import Iterator
from dataclasses import field
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pgem.families.base import RowCurvature
from pgem.families.poisson import CountFamily, CountLikelihood
from pgem.families.special import (
    divergence,
    half_deviance,
    minus_log_poisson,
    stirling_error,
    stirling_slope,
)
from pgem.numerics import exp, highest, log, log1p
from pgem.numerics.arrays import Check, Setting, as_leaf
from pgem.numerics.pytree import static

# Stands for r = infinity: finite, and its square is still a float32.
POISSON = 1e18


class _Odds(NamedTuple):
    """Functions of psi = log(mu / r), written in eta: at r = 1e15, psi has lost digits of it."""

    below: Array  # mu < r
    odds: Array  # exp(-|psi|)
    p: Array  # mu / (mu + r)
    q: Array  # r / (mu + r)
    damped: Array  # mu·q, which tends to mu as r grows


class NegativeBinomialLikelihood(CountLikelihood):
    """The binomial form with a = y, b = y + r and psi = eta - log(r)."""

    dispersion: Array = field(kw_only=True)  # type: ignore[misc]
    estimates_dispersion: bool = static(kw_only=True)  # type: ignore[misc]

    def _odds(self, eta: Array) -> _Odds:
        r = self.dispersion
        below = eta < log(r)
        power = exp(jnp.where(below, eta, -eta))
        odds = power * jnp.where(below, 1 / r, r)
        large = 1 / (1 + odds)
        p = jnp.where(below, odds, 1) * large
        q = jnp.where(below, 1, odds) * large
        return _Odds(below, odds, p, q, jnp.where(below, power, r) * large)

    def _saddle_point(self, eta: Array) -> tuple[Array, Array, Array]:
        """With n = y + r: log(n·p), n·p - y, and the divergence of r from n·q."""
        r = self.dispersion
        at = self._odds(eta)
        excess = at.damped - self.y * at.q
        common = log1p((self.y / r - at.odds) / (1 + at.odds))
        of_r = divergence(r, jnp.where(at.below, 0, eta - log(r)) - common, -excess)
        return jnp.where(at.below, eta, log(r)) + common, excess, of_r

    def deviances(self, eta: Array) -> Array:
        log_expected, excess, of_r = self._saddle_point(eta)
        return 2 * self.weights * (half_deviance(self.y, log_expected, excess) + of_r)

    def log_probs(self, eta: Array) -> Array:
        # No two large terms cancel in this form, however large y or r.
        y = self.y
        r = self.dispersion
        log_expected, excess, of_r = self._saddle_point(eta)
        if r.ndim:
            errors = stirling_error(r + y) - stirling_error(r)
        else:
            errors = stirling_error(r + jnp.pad(y, (0, 1)))  # the last is r's, at no further kernel
            errors = errors[:-1] - errors[-1]
        return errors - log1p(y / r) / 2 - of_r - minus_log_poisson(y, log_expected, excess)

    def dispersion_gradient(self, eta: Array) -> Array:
        y = self.y
        r = self.dispersion
        digammas = y / (2 * (y + r)) + r * (stirling_slope(r + y) - stirling_slope(r))
        return self.weights * (self._saddle_point(eta)[2] - digammas)

    def dispersion_scale(self, eta: Array) -> Array:
        return highest(jnp.where(self.weights > 0, jnp.maximum(eta, log1p(self.y)), 0))

    def gradient(self, eta: Array) -> Array:
        at = self._odds(eta)
        return self.weights * (at.damped - self.y * at.q)

    def curvature(self, eta: Array) -> RowCurvature:
        at = self._odds(eta)
        return RowCurvature(self.weights * (self.y * at.p + at.damped) * at.q)

    def information(self, eta: Array) -> RowCurvature:
        return RowCurvature(self.weights * self._odds(eta).damped)

    def polya_gamma(self, eta: Array) -> tuple[Array, Array]:
        return self.weights * (self.y + self.dispersion), eta - log(self.dispersion)

    def cautious_weights(self, eta: Array) -> Array:
        # omega grows with r, without limit; Poisson's curvature between mu and y does not.
        poisson = self.weights * (1 + self.y + self._odds(eta).damped)
        return jnp.minimum(self.omega(eta), poisson)


class NegativeBinomial(CountFamily):
    """Counts y of shape (n,), with log(mu) = X·coef + intercept + offset and variance mu + mu²/r.

    With `r=None` the size r is estimated by maximum likelihood, as `MASS::glm.nb`'s theta, and
    returned as `fit.dispersion`. If its estimate is infinite the status is POISSON_LIMIT, and
    `dispersion` is 1e18.

    >>> fit = pgem.fit([[0], [0], [1], [1]], [0, 8, 2, 30], family=pgem.NegativeBinomial())
    >>> [round(mean) for mean in pgem.predict(fit, [[0], [1]]).tolist()]
    [4, 16]
    """

    r: Setting = None

    def __post_init__(self) -> None:
        vars(self).update(r=as_leaf("r", self.r))
        if self.r is not None and jnp.ndim(self.r) > 0:
            raise ValueError("r must be a scalar. For several values, use jax.vmap.")

    @property
    def estimates_dispersion(self) -> bool:
        return self.r is None

    def require(self, method: str, *, classes: bool) -> None:
        if self.r is None:
            raise ValueError(
                f"{method} needs a known r: NegativeBinomial(r). pgem.fit can estimate it, as "
                "fit.dispersion."
            )

    def checks(self, y: Array, trials: Array | None) -> Iterator[Check]:
        yield from super().checks(y, trials)
        if self.r is not None:
            yield Check("r", self.r, self._usable(), "it must be positive and finite.")

    def _usable(self) -> Array:
        return jnp.isfinite(self.r) & (self.r > 0)

    def bind(self, y: Array, trials: Array | None, weights: Array) -> NegativeBinomialLikelihood:
        r = jnp.ones((), y.dtype) if self.r is None else jnp.where(self._usable(), self.r, 1)
        return NegativeBinomialLikelihood(
            jnp.where(y >= 0, y, 0), weights, dispersion=r, estimates_dispersion=self.r is None
        )
