"""Distribution functions F that take a predictor to a probability.

Everything is in terms of the two tails, F and S = 1 - F, each to full relative accuracy.
"""

import functools
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from pgem.families.special import HALF_LOG_TWO_PI, logistic_pair, polynomial, softplus_pair
from pgem.numerics import eps, exp, log, log1p

Pair = tuple[Array, Array]

# t / (t + this) takes the normal's tail to a bounded interval, on which a polynomial fits it.
_TAIL_SCALE = 4.0
# m / (exp(m) - 1), which is exact to float64 below _SMALL_RATE.
_BERNOULLI = (1, -1 / 2, 1 / 12, 0, -1 / 720, 0, 1 / 30240, 0, -1 / 1209600, 0, 1 / 47900160)
_SMALL_RATE = 0.2
# The square of exp(this) is still a float32.
_LARGEST_LOG_RATE = 40.0


class LinkFunction:
    scale: ClassVar[str]  # what the predictor is, for a summary
    ratio: ClassVar[str | None] = None  # what exp(coef) is a ratio of

    def hazards(self, x: Array) -> Pair:
        """F'/F and F'/S."""
        raise NotImplementedError

    def quantile(self, odds: Array) -> Array:
        """Where F/S has this value."""
        raise NotImplementedError

    def rough_log_odds(self, x: Array) -> Array:
        """Cheaply, with a slope that is nowhere much below that of `log_odds`."""
        raise NotImplementedError

    def _log_tails(self, x: Array) -> Pair:
        raise NotImplementedError

    def log_tails(self, x: Array) -> Pair:
        """log F and log S."""
        return _log_tails(self, x)

    def tails(self, x: Array) -> Pair:
        lower, upper = self.log_tails(x)
        return exp(lower), exp(upper)

    def log_odds(self, x: Array) -> Array:
        lower, upper = self.log_tails(x)
        return lower - upper


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_tails(link: LinkFunction, x: Array) -> Pair:
    return link._log_tails(x)


@_log_tails.defjvp
def _(link: LinkFunction, x: tuple[Array], dx: tuple[Array]) -> tuple[Pair, Pair]:
    lower, upper = link.hazards(*x)
    return _log_tails(link, *x), (lower * dx[0], -upper * dx[0])


class Logit(LinkFunction):
    scale = "Log odds"
    ratio = "Odds"

    def hazards(self, x: Array) -> Pair:
        return logistic_pair(-x)

    def quantile(self, odds: Array) -> Array:
        return log(odds)

    def _log_tails(self, x: Array) -> Pair:
        upper, lower = softplus_pair(x)
        return -lower, -upper

    def tails(self, x: Array) -> Pair:
        return logistic_pair(x)

    def log_odds(self, x: Array) -> Array:
        return x

    rough_log_odds = log_odds


class Probit(LinkFunction):
    scale = "Probit"

    def hazards(self, x: Array) -> Pair:
        t = jnp.where(x >= 0, x, -x)
        far = t + _hazard_excess(t)
        density = exp(-(t**2) / 2 - HALF_LOG_TWO_PI)
        near = density * far / (far - density)
        return jnp.where(x >= 0, near, far), jnp.where(x >= 0, far, near)

    def quantile(self, odds: Array) -> Array:
        return jnp.sign(1 - odds) * ndtri(jnp.minimum(odds, 1) / (1 + odds))

    def rough_log_odds(self, x: Array) -> Array:
        return x * jnp.sqrt(8 / math.pi + x**2 / 4)

    def _log_tails(self, x: Array) -> Pair:
        far = -(x**2) / 2 - HALF_LOG_TWO_PI - log(jnp.abs(x) + _hazard_excess(jnp.abs(x)))
        near = log1p(-exp(far))
        return jnp.where(x >= 0, near, far), jnp.where(x >= 0, far, near)


class Cloglog(LinkFunction):
    """F is the chance of at least one event, at a rate of exp(x)."""

    scale = "Log cumulative hazard"
    ratio = "Hazard"

    @staticmethod
    def _rate(x: Array) -> tuple[Array, Array, Array]:
        """The rate, the series in it, and the chance of no event where the series does not do."""
        rate = exp(jnp.minimum(x, _LARGEST_LOG_RATE))
        series = polynomial(_BERNOULLI, jnp.where(rate < _SMALL_RATE, rate, 0))
        return rate, series, exp(-jnp.where(rate < _SMALL_RATE, 1, rate))

    def hazards(self, x: Array) -> Pair:
        rate, series, none = self._rate(x)
        return jnp.where(rate < _SMALL_RATE, series, rate * none / (1 - none)), rate

    def quantile(self, odds: Array) -> Array:
        return log(log1p(odds))

    def rough_log_odds(self, x: Array) -> Array:
        # Past a rate of thousands it goes on as a line, or no move there would seem to count.
        return x + exp(jnp.minimum(x, 8)) * (1 + jnp.maximum(x - 8, 0)) - 1 / 3

    def _log_tails(self, x: Array) -> Pair:
        rate, series, none = self._rate(x)
        return jnp.where(rate < _SMALL_RATE, x - rate - log(series), log1p(-none)), -rate


LINKS: dict[str, LinkFunction] = {"logit": Logit(), "probit": Probit(), "cloglog": Cloglog()}


def require_link(name: object) -> None:
    if not isinstance(name, str) or name not in LINKS:
        raise ValueError(f"link must be one of {list(LINKS)}, not {name!r}.")


def log_any_event(log_rate: Array) -> Array:
    """log(1 - exp(-rate))."""
    return LINKS["cloglog"].log_tails(log_rate)[0]


@jax.custom_jvp
def _hazard_excess(t: Array) -> Array:
    """The normal's hazard at t >= 0, less t. It is several times as fast as by XLA's erfc."""
    inverse = 1 / (t + _TAIL_SCALE)
    coefficients = _tail_polynomial(26 if eps(t) < 1e-10 else 12)
    return polynomial(coefficients, (t - _TAIL_SCALE) * inverse) * inverse


@_hazard_excess.defjvp
def _(t: tuple[Array], dt: tuple[Array]) -> Pair:
    excess = _hazard_excess(*t)
    return excess, ((t[0] + excess) * excess - 1) * dt[0]


@functools.cache
def _tail_polynomial(degree: int) -> tuple[float, ...]:
    """It interpolates Laplace's continued fraction, or near 0 the error function."""

    def scaled_excess(s: np.ndarray) -> np.ndarray:
        t = _TAIL_SCALE * (1 + s) / (1 - s)
        fraction = functools.reduce(lambda rest, k: k / (t + rest), range(1000, 0, -1), 0 * t)
        near = np.minimum(t, 1)
        tail = np.vectorize(math.erfc)(near / math.sqrt(2)) / 2
        direct = np.exp(-(near**2) / 2 - HALF_LOG_TWO_PI) / tail - near
        return np.where(t < 1, direct, fraction) * (t + _TAIL_SCALE)

    chebyshev: Any = np.polynomial.chebyshev
    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled_excess, degree)).tolist())
