"""Counts whose variance is their mean, with the log link."""

from collections.abc import Iterator
from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from pgem.families import tuning
from pgem.families.base import Family, Likelihood, RowCurvature, largest_move
from pgem.families.special import half_deviance, minus_log_poisson
from pgem.numerics import dot, exp, inner, log, ratio, together
from pgem.numerics.arrays import Check


class CountLikelihood(Likelihood):
    """What the log link settles, whatever the variance."""

    y: Array
    weights: Array

    @property
    def mass(self) -> Array:
        return self.weights

    def log_probs(self, eta: Array) -> Array:
        """(n,) at a weight of 1."""
        raise NotImplementedError

    def log_likelihood(self, eta: Array) -> Array:
        return inner(self.weights, self.log_probs(eta))

    def null_intercept(self, offset: Array | None) -> Array:
        # The mean rate, with each row's share of the exposure taken in logarithms.
        top: Array | float = 0.0
        exposures = self.weights
        if offset is not None:
            top = jnp.max(jnp.where(self.weights > 0, offset, -jnp.inf))
            exposures *= exp(jnp.where(self.weights > 0, offset - top, 0))
        rate = ratio(*together(sums=[self.weights * self.y, exposures]))
        return jnp.where(rate > 0, log(rate) - top, 0)

    def reach(self, eta: Array, change: Array) -> Array:
        return largest_move(change, -eta)

    def recedes(self, change: Array) -> Array:
        against = jnp.where(change > 0, 1, self.y) * self.weights * change
        harm, move = together(maxima=[jnp.abs(against), jnp.abs(self.weights * change)])
        return (harm == 0) & (move > 0)

    def totals(self) -> Array:
        return dot(self.weights, self.y)[None]


class PoissonLikelihood(CountLikelihood):
    def _mean(self, eta: Array) -> Array:
        return exp(jnp.where(self.weights > 0, eta, jnp.minimum(eta, 40)))  # 0·inf is NaN

    def log_probs(self, eta: Array) -> Array:
        return -minus_log_poisson(self.y, eta, self._mean(eta) - self.y)

    def deviances(self, eta: Array) -> Array:
        return 2 * self.weights * half_deviance(self.y, eta, self._mean(eta) - self.y)

    def gradient(self, eta: Array) -> Array:
        return self.weights * (self._mean(eta) - self.y)

    def curvature(self, eta: Array) -> RowCurvature:
        return RowCurvature(self.weights * self._mean(eta))

    def cautious_weights(self, eta: Array) -> Array:
        return self.weights * (1 + self.y + self._mean(eta))

    def polya_gamma(self, eta: Array) -> NoReturn:
        raise ValueError(
            "Poisson() has no Polya-Gamma form, which this method needs. Use the default solver "
            'and covariance="observed", or NegativeBinomial(r) with an r well above the counts.'
        )


class CountFamily(Family):
    def checks(self, y: Array, trials: Array | None) -> Iterator[Check]:
        yield Check("y", y, y >= 0, "counts cannot be negative.")

    def mean(self, eta: Array) -> Array:
        return exp(eta)

    def draw(self, key: Array, eta: Array, trials: Array | None, dispersion: Array | None) -> Array:
        key, of_rates, of_large = jax.random.split(key, 3)
        mean = self.mean(eta)
        if dispersion is not None:
            mean *= jax.random.gamma(of_rates, dispersion, eta.shape, eta.dtype) / dispersion
        large = mean > tuning.NEARLY_NORMAL
        normal = mean + jnp.sqrt(mean) * jax.random.normal(of_large, eta.shape, eta.dtype)
        exact = jax.random.poisson(key, jnp.where(large, 0, mean), dtype=jnp.int32)
        return jnp.where(large, jnp.round(normal), exact)

    def mean_under_normal(self, eta: Array, spread: Array) -> Array:
        return exp(eta + spread**2 / 2)


class Poisson(CountFamily):
    """Counts y of shape (n,), with log(mu) = X·coef + intercept + offset and variance mu.

    It is the negative binomial's limit, in which omega is infinite. So it has no `EM`, `QNEM`,
    online schedule, variational fit or `method="gibbs"`, and no "complete" covariance.

    >>> fit = pgem.fit([[0], [0], [1], [1]], [1, 3, 5, 7], family=pgem.Poisson())
    >>> [round(mean) for mean in pgem.predict(fit, [[0], [1]]).tolist()]
    [2, 6]
    """

    def bind(self, y: Array, trials: Array | None, weights: Array) -> PoissonLikelihood:
        return PoissonLikelihood(jnp.where(y >= 0, y, 0), weights)
