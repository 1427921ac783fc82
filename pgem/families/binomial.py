"""Successes out of trials, with the logit link or another."""

from collections.abc import Iterator
from typing import ClassVar, NoReturn, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem.families import tuning
from pgem.families.base import Family, Likelihood, RowCurvature, largest_move
from pgem.families.links import LINKS, LinkFunction, require_link
from pgem.families.special import (
    half_deviance,
    logistic_contrast,
    logistic_pair,
    minus_log_poisson,
    softplus_pair,
)
from pgem.numerics import any_of, either, eps, inner, log, ratio, sum_of, together, when
from pgem.numerics.arrays import Check, is_symbolic
from pgem.numerics.differentiation import constant
from pgem.numerics.pytree import static


class BinomialLikelihood(Likelihood):
    """The product over rows of exp(eta)^a / (1 + exp(eta))^b."""

    successes: Array  # a, times the weight
    failures: Array  # b - a, times the weight
    trials: Array  # their sum, apart because under vmap it is often shared when they are not
    counts: tuple[Array, Array, Array] | None = None  # y, trials and weights, if there are trials
    is_weighted: bool = static(default=False)  # by the user, and with no trials

    link: ClassVar[LinkFunction] = LINKS["logit"]

    @property
    def mass(self) -> Array:
        return self.trials

    def of_users_weights(self) -> Self:
        return self.replace(is_weighted=self.counts is None)

    def _are_proportions(self) -> Array:
        """Whether the weights make whole successes and failures of y, as trials do in R's glm."""
        parts = constant((self.successes, self.failures))
        gap = jnp.maximum(*(jnp.abs(part - jnp.round(part)) for part in parts))
        is_broken = gap > tuning.NEARLY_WHOLE + 4 * eps(gap) * constant(self.trials)
        some, broken = together(maxima=[jnp.minimum(*parts) > 0.5, is_broken])
        return some & ~broken

    def observations(self, weights: Array) -> Array:
        if not self.is_weighted:
            return weights
        return jnp.where(self._are_proportions(), jnp.sign(weights), weights)

    def orderings(self) -> Array | float:
        def log_choose(_: Array) -> Array:
            total, *parts = (
                lax.lgamma(1 + a) for a in (self.trials, self.successes, self.failures)
            )
            return total - sum_of(parts)

        if not self.is_weighted:
            return 0.0
        return when(self._are_proportions(), log_choose, jnp.zeros_like(self.trials))

    def _minus_log_tails(self, eta: Array) -> tuple[Array, Array]:
        """The losses of a failure and of a success."""
        return softplus_pair(eta)

    def favours_success(self, eta: Array) -> Array:
        return eta > self.link.quantile(jnp.ones((), eta.dtype))

    def _losses(self, eta: Array) -> Array:
        if_failure, if_success = self._minus_log_tails(eta)
        return self.successes * if_success + self.failures * if_failure

    def loss(self, eta: Array) -> Array:
        return jnp.sum(self._losses(eta))

    def _cells(self, eta: Array, y: Array, trials: Array) -> list[tuple[Array, Array, Array]]:
        """For successes and for failures: the count, log(expected), and expected - count."""
        p, q = self.link.tails(eta)
        minus_log_q, minus_log_p = self._minus_log_tails(eta)
        log_trials = log(jnp.where(trials > 0, trials, 1))
        excess = (trials - y) * p - y * q
        return [
            (y, log_trials - minus_log_p, excess),
            (trials - y, log_trials - minus_log_q, -excess),
        ]

    def log_likelihood(self, eta: Array) -> Array:
        if self.counts is None:
            if self.is_weighted:
                return jnp.sum(self.orderings() - self._losses(eta))
            return -self.loss(eta)
        y, trials, weights = self.counts
        log_trials = log(jnp.where(trials > 0, trials, 1))
        terms = minus_log_poisson(trials, log_trials, jnp.zeros_like(trials))
        terms -= sum(minus_log_poisson(*cell) for cell in self._cells(eta, y, trials))
        return inner(weights, terms)

    def deviances(self, eta: Array) -> Array:
        if self.counts is not None:
            y, trials, weights = self.counts
            return 2 * weights * sum(half_deviance(*cell) for cell in self._cells(eta, y, trials))
        mixed = (self.successes > 0) & (self.failures > 0)

        def at_best() -> Array:
            mass = jnp.where(mixed, self.mass, 1)
            parts = (jnp.where(mixed, part, 1) for part in (self.successes, self.failures))
            return sum_of(part * log(mass / part) for part in parts)

        few = is_symbolic(mixed.shape) or len(mixed) < tuning.MANY_ROWS
        least = either(few or any_of(mixed), at_best, lambda: jnp.zeros_like(self.successes))
        return 2 * (self._losses(eta) - least)

    def gradient(self, eta: Array) -> Array:
        return logistic_contrast(eta, self.failures, self.successes)

    def curvature(self, eta: Array) -> RowCurvature:
        p, q = logistic_pair(eta)
        return RowCurvature(self.mass * p * q)

    def polya_gamma(self, eta: Array) -> tuple[Array, Array]:
        return self.mass, eta

    def null_intercept(self, offset: Array | None) -> Array:
        failures, successes = self.totals()
        odds = jnp.where(successes * failures > 0, ratio(successes, failures), 1)
        typical = 0 if offset is None else ratio(inner(self.mass, offset), successes + failures)
        return self.link.quantile(odds) - typical

    def reach(self, eta: Array, change: Array) -> Array:
        counted = change if self.counts is None else jnp.where(self.mass > 0, change, 0)
        return largest_move(counted, jnp.abs(self.log_odds(eta)))

    def recedes(self, change: Array) -> Array:
        against = jnp.where(change > 0, self.failures, self.successes) * jnp.abs(change)
        harm, move = together(maxima=[against, self.mass * jnp.abs(change)])
        return (harm == 0) & (move > 0)

    def totals(self) -> Array:
        return jnp.stack(together(sums=[self.failures, self.successes]))


class LinkedLikelihood(BinomialLikelihood):
    """Under a link other than the logit."""

    link: LinkFunction = static(default=LINKS["probit"])  # type: ignore[misc]

    def _minus_log_tails(self, eta: Array) -> tuple[Array, Array]:
        log_p, log_q = self.link.log_tails(eta)
        return -log_q, -log_p

    def gradient(self, eta: Array) -> Array:
        of_success, of_failure = self.link.hazards(eta)
        return self.failures * of_failure - self.successes * of_success

    def curvature(self, eta: Array) -> RowCurvature:
        return RowCurvature(jnp.abs(jax.jvp(self.gradient, (eta,), (jnp.ones_like(eta),))[1]))

    def information(self, eta: Array) -> RowCurvature:
        return RowCurvature(self.mass * lax.mul(*self.link.hazards(eta)))

    def cautious_weights(self, eta: Array) -> Array:
        return self.mass + self.curvature(eta).diagonal

    def polya_gamma(self, eta: Array) -> NoReturn:
        raise ValueError(
            f"The {type(self.link).__name__.lower()} link has no Polya-Gamma form, which this "
            'method needs. Use the default solver and covariance="observed", or the logit link.'
        )

    def log_odds(self, eta: Array) -> Array:
        return self.link.rough_log_odds(eta)

    def reach(self, eta: Array, change: Array) -> Array:
        return super().reach(eta, jax.jvp(self.log_odds, (eta,), (change,))[1])


class Binomial(Family):
    """y ~ Binomial(trials, p) with link(p) = X·coef + intercept + offset.

    `link` is "logit", for log(p / (1 - p)); "probit"; or "cloglog", for log(-log(1 - p)). Only the
    logit has a Polya-Gamma form, and so `EM`, the Gibbs sampler and Firth's penalty.

    y is (n,): 0 or 1, a proportion, or with `trials=` a number of successes. Weights that make
    whole numbers of all the proportions are their trials. Of two text or categorical labels, the
    one that sorts or is listed last is the success.

    >>> fit = pgem.fit([[0], [1]], [2, 8], trials=[10, 10], family=pgem.Binomial())
    >>> [round(p, 3) for p in pgem.predict(fit, [[0], [1]]).tolist()]
    [0.2, 0.8]
    """

    link: str = static(default="logit")

    has_trials: ClassVar[bool] = True
    has_labels: ClassVar[bool] = True
    metrics: ClassVar[tuple[str, ...]] = ("deviance", "misclassification", "auc")

    def __post_init__(self) -> None:
        require_link(self.link)

    @property
    def ratio(self) -> str | None:
        return LINKS[self.link].ratio

    @property
    def n_outcomes(self) -> int:
        return 2

    def checks(self, y: Array, trials: Array | None) -> Iterator[Check]:
        if trials is not None:
            yield Check("trials", trials, trials >= 0, "trials cannot be negative.")
        yield Check("y", y, y != -1, "for -1/+1 labels, pass y > 0; y must lie in [0, trials].")
        yield Check(
            "y",
            y,
            (y >= 0) & (y <= (1 if trials is None else trials)),
            "y must lie in [0, trials], and trials is 1 unless given. "
            "Recode labels as 0 and 1, or pass trials= for counts.",
        )

    def bind(self, y: Array, trials: Array | None, weights: Array) -> BinomialLikelihood:
        total = 1 if trials is None else jnp.where(trials >= 0, trials, 0)
        y = jnp.where((y >= 0) & (y <= total), y, 0)
        counts = None if trials is None else (y, jnp.asarray(total), weights)
        cells = weights * y, weights * (total - y), weights * total, counts
        if self.link == "logit":
            return BinomialLikelihood(*cells)
        return LinkedLikelihood(*cells, link=LINKS[self.link])

    def mean(self, eta: Array) -> Array:
        return LINKS[self.link].tails(eta)[0]

    def draw(self, key: Array, eta: Array, trials: Array | None, dispersion: Array | None) -> Array:
        if trials is None:
            return jax.random.bernoulli(key, self.mean(eta))
        return jax.random.binomial(key, trials, self.mean(eta), dtype=eta.dtype)
