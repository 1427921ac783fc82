"""Counts with a second model for zeros: inflation (Lambert 1992) and hurdles (Mullahy 1986).

A row's predictors are the count's log mean, the log odds of a zero, and log r if it is unknown.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from pgem.families import tuning
from pgem.families.base import Family, largest_move, normal_average
from pgem.families.joint import Block, JointFamily, JointLikelihood
from pgem.families.links import LINKS, log_any_event
from pgem.families.negative_binomial import POISSON, NegativeBinomial
from pgem.families.poisson import CountLikelihood, Poisson
from pgem.families.special import polynomial, softplus_pair
from pgem.numerics import eps, exp, inner, log, log1p, ratio
from pgem.numerics.arrays import Check
from pgem.numerics.pytree import static

# The log odds of a zero part that has vanished are minus this, and an infinite log r is this.
LIMIT = math.log(POISSON)
# log(log(1 + u) / u), which is exact to float64 below _SLIGHT.
_SERIES = (0, -1 / 2, 5 / 24, -1 / 8, 251 / 2880, -19 / 288, 19087 / 362880)
_SLIGHT = 0.005


def _log_rate(eta: Array, log_r: Array | None) -> Array:
    """log(-log P(0)) of the count."""
    if log_r is None:
        return eta
    is_slight = (psi := eta - log_r) < math.log(_SLIGHT)
    series = eta + polynomial(_SERIES, exp(jnp.where(is_slight, psi, 0)))
    return jnp.where(is_slight, series, log_r + log(softplus_pair(jnp.where(is_slight, 0, psi))[0]))


class ExcessZerosLikelihood(JointLikelihood):
    count: CountLikelihood  # of the rows that are not 0
    estimates_r: bool = static()
    is_hurdle: bool = static()

    is_convex: ClassVar[bool] = False

    @property
    def loadings(self) -> tuple[int, ...]:
        return (1, 0, 0)[: 2 + self.estimates_r]

    def blocks(self, columns: Array) -> Sequence[Block]:
        ones = jnp.ones_like(self.y)[:, None]
        blocks = None, (0, jnp.hstack([columns, ones])), (columns.shape[1] + 1, ones)
        return blocks[: len(self.loadings)]

    @property
    def informed(self) -> Array:
        of_count = self.count.weights if self.is_hurdle else self.weights
        return jnp.column_stack([of_count, self.weights, of_count][: len(self.loadings)])

    def _count_at(self, log_r: Array | None = None) -> CountLikelihood:
        if log_r is None:
            return self.count
        return self.count.replace(dispersion=exp(jnp.clip(log_r, -LIMIT, LIMIT + 1)))

    def _of_zeros(self, eta: Array, zero: Array, log_r: Array | None = None) -> Array:
        """Each row's log-probability, less that of the plain count where y is positive."""
        if log_r is None and self.count.dispersion is not None:
            log_r = log(self.count.dispersion)
        log_rate = _log_rate(eta, log_r)
        is_zero, is_count = LINKS["logit"].log_tails(zero)
        if self.is_hurdle:
            return jnp.where(self.y == 0, is_zero, is_count - log_any_event(log_rate))
        by_chance = is_count + LINKS["cloglog"].log_tails(log_rate)[1]
        return jnp.where(self.y == 0, jnp.logaddexp(is_zero, by_chance), is_count)

    def log_probs(self, *predictors: Array) -> Array:
        eta, _, *log_r = predictors
        plain = self._count_at(*log_r).log_probs(jnp.where(self.y > 0, eta, 0))
        return self._of_zeros(*predictors) + jnp.where(self.y > 0, plain, 0)

    def scores(self, *predictors: Array) -> Sequence[Array]:
        """By the count's own derivatives, which are faster than JAX's."""
        eta, _, *log_r = predictors
        count = self._count_at(*log_r)
        scores = list(jax.grad(lambda own: -inner(self.weights, self._of_zeros(*own)))(predictors))
        scores[0] += count.gradient(eta)
        if log_r:
            scores[2] += count.dispersion_gradient(eta)
        return scores

    def totals(self) -> Array:
        """Of the rows that are not 0, and for a hurdle of the others."""
        totals = jnp.stack([self.count.weights.sum(), inner(self.weights, 1 - jnp.sign(self.y))])
        return totals[: 1 + self.is_hurdle]

    def lacks_an_outcome(self, intercept: bool) -> Array:
        return super().lacks_an_outcome(True)

    def null_intercept(self, offset: Array | None) -> Array:
        return self.count.null_intercept(None if offset is None else offset[:, 0])

    def null_constants(self) -> Array:
        share = jnp.clip(1 - ratio(self.count.weights.sum(), self.weights.sum()), 1e-3, 1 - 1e-3)
        share = share if self.is_hurdle else share / 2
        return jnp.pad(log(share / (1 - share))[None], (0, int(self.estimates_r)))

    def faded(self, eta: Array) -> Array:
        """(K,) `vanished` for a mixed fit, judged by each part's size and not by its slope."""
        sizes = [
            jnp.full_like(self.y, jnp.inf),
            exp(eta[:, 1]) + (jnp.inf if self.is_hurdle else 0),
        ]
        sizes += [(1 + self.y) * exp(-eta[:, -1])] * self.estimates_r
        left = jnp.stack([jnp.sum(self.weights * own, where=self.weights > 0) for own in sizes])
        return left < eps(eta) ** 0.12 * jnp.minimum(self.weights.max(), 1)

    def limits(self) -> Array:
        """The constants of the predictors, if they have `vanished`."""
        return jnp.array([-LIMIT, LIMIT][: 1 + self.estimates_r], self.y.dtype)

    def reach(self, eta: Array, change: Array) -> Array:
        # The odds that a zero is an excess one move by the change in the mean count.
        mean = exp(jnp.minimum(eta[:, 0], math.log(tuning.SURELY_EXCESS)))
        change = change.at[:, 0].multiply(jnp.where((self.y > 0) | self.is_hurdle, 1, 1 + mean))
        depth = jnp.abs(eta).at[:, 0].set(-eta[:, 0])
        return largest_move(jnp.where(self.informed > 0, change, 0), depth)

    def gains_toward(self, side: Array) -> Array:
        return jnp.zeros(side.shape, bool)

    def vanished(self, eta: Array) -> Array:
        """Toward a limit the loss is a·exp(-depth), so its slope is all that is left to gain."""
        sides = jnp.array([0, -1 + self.is_hurdle, 1][: eta.shape[1]], eta.dtype)
        depth = jnp.min(jnp.where(self.weights[:, None] > 0, sides[None] * eta, jnp.inf), axis=0)
        gain = -sides * jnp.sum(self.gradient(eta), axis=0)
        curvature = jnp.sum(self.curvature(eta).diagonal, axis=0)
        negligible = eps(eta) ** 0.35 * jnp.minimum(self.weights.max(), 1)
        in_tail = (depth > 0) & (gain >= 0) & (gain <= negligible) & (curvature <= 2 * gain)
        return in_tail | (depth > LIMIT - 1)


class _GivenZeroPart(Family):
    zero: Array
    log_r: Array | None
    is_hurdle: bool = static()

    def _share(self, eta: Array) -> Array:
        """The logarithm of each positive count's probability, over that under the plain count."""
        share = LINKS["logit"].log_tails(self.zero)[1]
        return share - log_any_event(_log_rate(eta, self.log_r)) if self.is_hurdle else share

    def mean(self, eta: Array) -> Array:
        return exp(eta + self._share(eta))

    def variance(self, eta: Array, dispersion: Array | None) -> Array:
        excess = 1 if self.log_r is None else 1 + exp(-self.log_r)
        return self.mean(eta) * (1 + excess * exp(eta) - self.mean(eta))

    def mean_under_normal(self, eta: Array, spread: Array) -> Array:
        inflated = self.replace(is_hurdle=False)
        mean = inflated.mean(eta + spread**2 / 2)
        if not self.is_hurdle:
            return mean
        return mean + normal_average(lambda own: self.mean(own) - inflated.mean(own), eta, spread)

    def draw(self, key: Array, eta: Array, trials: Array | None, dispersion: Array | None) -> Array:
        of_zero, of_time, of_count = jax.random.split(key, 3)
        r = None if self.log_r is None else exp(self.log_r)
        if self.is_hurdle:  # the time of the first event, given that there is one, and the rest
            some = exp(log_any_event(_log_rate(eta, self.log_r)))
            hazard = -log1p(-some * jax.random.uniform(of_time, eta.shape, eta.dtype))
            spent = hazard if r is None else r * jnp.expm1(hazard / r)
            eta = log(jnp.maximum(exp(eta) - spent, 0))
            eta, r = (eta, r) if r is None else (eta + log1p(1 / r) - hazard / r, r + 1)
        counts = Poisson().draw(of_count, eta, None, r) + int(self.is_hurdle)
        return jnp.where(jax.random.logistic(of_zero, eta.shape, eta.dtype) < self.zero, 0, counts)


class ExcessZeros(JointFamily):
    family: Poisson | NegativeBinomial = Poisson()
    zero_columns: int = static(default=0)  # set from `zero=`

    has_zero_part: ClassVar[bool] = True
    is_hurdle: ClassVar[bool]

    def __post_init__(self) -> None:
        if not isinstance(self.family, Poisson | NegativeBinomial):
            raise ValueError(
                f"{type(self).__name__} takes Poisson() or NegativeBinomial(), not {self.family!r}."
            )

    def with_zero_columns(self, count: int) -> Self:
        return self.replace(zero_columns=count)

    @property
    def estimates_dispersion(self) -> bool:
        return self.family.estimates_dispersion

    @property
    def n_constants(self) -> int:
        return 1 + self.estimates_dispersion

    @property
    def n_auxiliary(self) -> int:
        return self.zero_columns + self.n_constants

    def constant_names(self, labels: Sequence[object]) -> list[str]:
        return ["zero: (Intercept)"]

    def dispersion_of(self, auxiliary: Array) -> Array | None:
        if not self.estimates_dispersion:
            return getattr(self.family, "r", None)
        return jnp.where(auxiliary[-1] > LIMIT - 1, POISSON, exp(auxiliary[-1]))

    def checks(self, y: Array, trials: Array | None) -> Iterator[Check]:
        yield from self.family.checks(y, trials)
        yield Check("y", y, y == jnp.floor(y), "with a zero part, counts must be whole numbers.")

    def bind(self, y: Array, trials: Array | None, weights: Array) -> ExcessZerosLikelihood:
        y = jnp.where(y >= 0, y, 0)
        count = self.family.bind(y, None, jnp.where(y > 0, weights, 0))
        return ExcessZerosLikelihood(y, weights, count, self.estimates_dispersion, self.is_hurdle)

    def log_probs(
        self, y: Array, trials: Array | None, eta: Array, dispersion: Array | None = None
    ) -> Array:
        """A known r may be that of one member of a batch."""
        is_known = dispersion is not None and not self.estimates_dispersion
        own = self.replace(family=self.family.replace(r=dispersion)) if is_known else self
        return JointFamily.log_probs(own, y, trials, eta)

    def predictor(self, times: Callable[[Array], Array], theta: Array) -> tuple[Array, Family]:
        columns, constants = jnp.split(theta, [len(theta) - self.n_constants])
        is_main = jnp.arange(len(columns)) < len(columns) - self.zero_columns
        zero = constants[0] + (times(jnp.where(is_main, 0, columns)) if self.zero_columns else 0)
        r = self.dispersion_of(constants)
        given = _GivenZeroPart(zero, None if r is None else log(r), self.is_hurdle)
        return times(jnp.where(is_main, columns, 0)), given


class ZeroInflated(ExcessZeros):
    """A count of `family`, `Poisson()` or `NegativeBinomial()`, or else by chance an excess zero.

    The log odds of an excess zero follow `zero=`, and are in `fit.zero`. If their estimate is -inf,
    the status is NO_EXCESS_ZEROS. `predict` gives the mean, with the excess zeros.

    >>> y = [0, 0, 0, 0, 4, 5, 6, 5]
    >>> fit = pgem.fit("y ~ 1", {"y": y}, family=pgem.ZeroInflated(pgem.Poisson()))
    >>> round(float(jax.nn.sigmoid(fit.zero.intercept)), 2)
    0.5
    """

    is_hurdle: ClassVar[bool] = False


class Hurdle(ExcessZeros):
    """A zero, or else a count of `family`, `Poisson()` or `NegativeBinomial()`, that is not 0.

    The log odds of a zero follow `zero=`, and are in `fit.zero`. `predict` gives the mean.

    >>> fit = pgem.fit("y ~ 1", {"y": [0, 1, 2, 5]}, family=pgem.Hurdle(pgem.Poisson()))
    >>> round(float(jax.nn.sigmoid(fit.zero.intercept)), 2)
    0.25
    """

    is_hurdle: ClassVar[bool] = True
