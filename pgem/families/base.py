"""What solvers may ask of a family."""

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem import polya_gamma
from pgem.families import tuning
from pgem.numerics import eps, largest, matmul, ratio, root_of
from pgem.numerics.arrays import Check
from pgem.numerics.pytree import Pytree
from pgem.polya_gamma.moments import mean_at_square

# Log odds at which every probability has underflowed, so that slopes are those at infinity.
_INFINITE = 1e4
# The trapezoid rule on these normal scores is within 1e-4 for a standard deviation up to 30.
_SCORES = np.linspace(-6, 6, 241)


def sum_of_others(values: Array) -> Array:
    """For each class, the sum over the rest; total - own would cancel when one dominates."""
    if values.shape[-1] <= tuning.FEW_CLASSES:
        return matmul(values, 1 - jnp.eye(values.shape[-1], dtype=values.dtype))
    dominant = 1.5 * jnp.abs(values) > jnp.sum(jnp.abs(values), axis=-1, keepdims=True)
    rest = jnp.sum(values, axis=-1, keepdims=True, where=~dominant)
    return jnp.where(dominant, rest, jnp.sum(values, axis=-1, keepdims=True) - values)


def largest_move(change: Array, depth: Array) -> Array:
    """The largest |change|, discounted in rows whose probability is exp(-depth) < eps².

    Such a row affects no sum for as long as it stays there.
    """
    negligible = -2 * math.log(eps(depth))
    return largest(change / (1 + jnp.maximum(depth - negligible, 0)))


def normal_average(function: Callable[[Array], Array], eta: Array, spread: Array) -> Array:
    """Of `function`, over a normal predictor with this mean and standard deviation."""
    density = np.exp(-(_SCORES**2) / 2)
    nodes = jnp.asarray(np.column_stack([_SCORES, density / density.sum()]), eta.dtype)

    @jax.checkpoint
    def add(i: Array, total: Array) -> Array:
        return total + nodes[i, 1] * function(eta + nodes[i, 0] * spread)

    return lax.fori_loop(0, len(nodes), add, jnp.zeros_like(function(eta)))


class RowCurvature(Pytree):
    """Each row's Hessian in eta: `diagonal`, and -coupling_k·coupling_l across classes."""

    diagonal: Array
    coupling: Array | None = None

    def __call__(self, change: Array) -> Array:
        if self.coupling is None:
            return self.diagonal * change
        return self.diagonal * change - self.coupling * sum_of_others(self.coupling * change)

    @property
    def sizes(self) -> Array:
        """The magnitude of `diagonal`."""
        return self.diagonal

    @property
    def matrices(self) -> Array:
        """(n, K, K)."""
        assert self.coupling is not None
        across = -self.coupling[:, :, None] * self.coupling[:, None, :]
        return jnp.where(np.eye(across.shape[1], dtype=bool), self.diagonal[:, :, None], across)

    def toward(self, omega: Array, share: Array) -> Self:
        """The blend with a `share` of the complete-data weights `omega`."""
        coupling = None if self.coupling is None else root_of(1 - share) * self.coupling
        return self.replace(diagonal=(1 - share) * self.diagonal + share * omega, coupling=coupling)


class Likelihood(Pytree):
    """A family bound to its data. `eta` is the linear predictor with the offset, (n,) or (n, K)."""

    estimates_dispersion: ClassVar[bool] = False
    dispersion: ClassVar[Any] = None  # r, for a family that has one
    is_convex: ClassVar[bool] = True  # whether the loss is, in eta

    @property
    def mass(self) -> Array:
        """(n,) weight times trials: 0 for a row that says nothing."""
        raise NotImplementedError

    @property
    def informed(self) -> Array:
        """`mass`, or shaped as eta if a row says nothing of some of its predictors."""
        return self.mass

    def loss(self, eta: Array) -> Array:
        """The likelihood's part of the objective. A subclass may leave out constants."""
        return -self.log_likelihood(eta)

    def log_likelihood(self, eta: Array) -> Array:
        """With every normalising constant."""
        raise NotImplementedError

    def of_users_weights(self) -> Self:
        """This likelihood, told that its weights were given, and so may stand for trials."""
        return self

    def observations(self, weights: Array) -> Array:
        """(n,) how many independent rows each stands for: its weight, unless that is its trials."""
        return weights

    def orderings(self) -> Array | float:
        """(n,) the log binomial coefficients, if the weights are trials of proportions."""
        return 0.0

    def gradient(self, eta: Array) -> Array:
        """The derivative of `loss` in eta."""
        raise NotImplementedError

    def curvature(self, eta: Array) -> RowCurvature:
        """The second derivative of `loss` in eta."""
        raise NotImplementedError

    def information(self, eta: Array) -> RowCurvature:
        """The expected `curvature`: the same under a canonical link."""
        return self.curvature(eta)

    def deviances(self, eta: Array) -> Array | None:
        """(n,) twice each row's log-likelihood below a perfect fit's, if the family defines it."""
        return None

    def pearson(self, eta: Array) -> Array:
        """Each residual over its standard deviation, times the root of its weight."""
        return -ratio(self.gradient(eta), root_of(self.information(eta).diagonal))

    def polya_gamma(self, eta: Array) -> tuple[Array, Array]:
        """b (times the weight) and psi: given the parameters, omega ~ PG(b, psi)."""
        raise NotImplementedError

    def omega(self, eta: Array, variance: Array | None = None, key: Array | None = None) -> Array:
        """The E-step: each Polya-Gamma variable's conditional mean.

        Given eta's `variance`, it is the variational mean; given a `key`, a draw.
        """
        b, psi = self.polya_gamma(eta)
        if key is not None:
            return polya_gamma.sample(key, b, psi)
        if variance is not None:
            return mean_at_square(b, psi**2 + variance)
        return polya_gamma.mean(b, psi)

    def slopes(self, eta: Array, omega: Array) -> Array:
        """The derivative in eta of the complete-data loss. At omega's mean it is `gradient`."""
        return self.gradient(eta) + (omega - self.omega(eta)) * self.polya_gamma(eta)[1]

    def cautious_weights(self, eta: Array) -> Array:
        """The curvature to fall back on when Newton's misleads."""
        return self.omega(eta)

    def conditional(self, eta: Array, k: Array) -> tuple["Likelihood", Array]:
        """With classes: that of class k given the rest, and what to take from its predictor."""
        raise NotImplementedError

    def dispersion_gradient(self, eta: Array) -> Array:
        """With a dispersion: each row's derivative of `loss` in log r."""
        raise NotImplementedError

    def dispersion_scale(self, eta: Array) -> Array:
        """With a dispersion: the logarithm of the largest count or mean."""
        raise NotImplementedError

    def null_intercept(self, offset: Array | None) -> Array:
        """A finite intercept that roughly fits the data when all coefficients are 0."""
        raise NotImplementedError

    def log_odds(self, eta: Array) -> Array:
        """eta on the scale on which probabilities fall off as exp(-|value|)."""
        return eta

    def relative(self, eta: Array, values: Array) -> Array:
        """`values`, shaped as eta. With classes, less those of each row's likeliest."""
        if eta.ndim == 1:
            return values
        likeliest = jnp.arange(eta.shape[1]) == jnp.argmax(eta, axis=1, keepdims=True)
        return values - jnp.sum(jnp.where(likeliest, values, 0), axis=1, keepdims=True)

    def gains_toward(self, side: Array) -> Array:
        """Where the loss does not rise as a predictor goes to infinity on this `side`, ±1."""
        return self.gradient(_INFINITE * side) * side <= 0

    def reach(self, eta: Array, change: Array) -> Array:
        """The length of a step: the most that `change` moves a row's log odds (`largest_move`)."""
        raise NotImplementedError

    def recedes(self, change: Array) -> Array:
        """Whether the loss falls for ever along `change`: the definition of separation."""
        raise NotImplementedError

    def totals(self) -> Array:
        """(n_outcomes,) how much there is of each kind of outcome."""
        raise NotImplementedError

    def lacks_an_outcome(self, intercept: bool) -> Array:
        """Whether y lacks some kind of value, so that no finite estimate exists whatever X is."""
        return jnp.any(self.totals() == 0) & (intercept or self.estimates_dispersion)


class Family(Pytree):
    """A kind of response."""

    has_trials: ClassVar[bool] = False
    metrics: ClassVar[tuple[str, ...]] = ("deviance",)  # by which held-out rows can be scored
    has_labels: ClassVar[bool] = False  # whether y may name one of `n_outcomes` classes
    has_cutpoints: ClassVar[bool] = False  # whether those are in order
    has_zero_part: ClassVar[bool] = False  # whether it takes `zero=`
    is_joint: ClassVar[bool] = False  # whether it is a `JointFamily`

    def response_shape(self, y_shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape to give y; raises if y does not suit this family."""
        if y_shape[1:] not in ((), (1,)):
            raise ValueError(
                f"y has shape {y_shape}, but {type(self).__name__} needs one number for each row. "
                "For successes and failures, pass the successes and trials=."
            )
        return y_shape[:1]

    @property
    def class_shape(self) -> tuple[int, ...]:
        """The trailing shape of eta and of the coefficients."""
        return ()

    @property
    def n_auxiliary(self) -> int:
        """How many parameters follow the intercept and the coefficients."""
        return self.n_constants

    @property
    def n_constants(self) -> int:
        """How many of those, at their end, belong to no column."""
        return 0

    @property
    def ratio(self) -> str | None:
        """What exp(coef) is a ratio of, if anything."""
        return "Odds" if self.has_labels else "Rate"

    @property
    def symmetric(self) -> bool:
        """Whether there are classes and none of them is the reference."""
        return False

    @property
    def n_outcomes(self) -> int:
        return math.prod(self.class_shape)

    @property
    def estimates_dispersion(self) -> bool:
        return False

    @property
    def infers_classes(self) -> bool:
        """Whether the number of classes is left to the data, and so to `with_classes`."""
        return False

    def with_classes(self, n_classes: int) -> Self:
        raise NotImplementedError

    def require_one_design(self, method: str) -> None:
        """Raise if this family has parameters beyond the coefficients, which `method` lacks."""
        if self.is_joint:
            raise ValueError(
                f"{method} does not take {type(self).__name__}, which has parameters beside the "
                "coefficients. pgem.fit does, with its default solver."
            )

    def require(self, method: str, *, classes: bool) -> None:
        """Raise unless `method`, which estimates no r and may take no `classes`, can fit this."""
        self.require_one_design(method)
        if self.class_shape and not classes:
            raise ValueError(
                f"{method} does not carry over to a multinomial, whose classes have no joint "
                "Polya-Gamma form."
            )

    def checks(self, y: Array, trials: Array | None) -> Iterator[Check]:
        """Conditions on the values of y and of the family's own numbers."""
        raise NotImplementedError

    def bind(self, y: Array, trials: Array | None, weights: Array) -> Likelihood:
        """The likelihood of finite data. Rows that fail `checks` must not make it NaN."""
        raise NotImplementedError

    def log_probs(
        self, y: Array, trials: Array | None, eta: Array, dispersion: Array | None = None
    ) -> Array:
        """(n,) at a weight of 1: the derivative of the log-likelihood in the weights."""

        def summed(weights: Array) -> Array:
            likelihood = self.bind(y, trials, weights)
            if dispersion is not None:
                likelihood = likelihood.replace(dispersion=dispersion.astype(eta.dtype))
            return likelihood.log_likelihood(eta)

        return jax.grad(summed)(jnp.ones(eta.shape[0], eta.dtype))

    def predictor(self, times: Callable[[Array], Array], theta: Array) -> tuple[Array, "Family"]:
        """The main predictor, and the family as a function of it alone.

        `times` multiplies an intercept and coefficients by the rows' columns.
        """
        return times(theta), self

    def mean(self, eta: Array) -> Array:
        """The inverse link."""
        raise NotImplementedError

    def variance(self, eta: Array, dispersion: Array | None) -> Array:
        """Of one observation, shaped as `mean`."""
        mean = self.mean(eta)
        if self.has_labels:
            return mean * (1 - mean)
        return mean if dispersion is None else mean + mean**2 / dispersion

    def draw(self, key: Array, eta: Array, trials: Array | None, dispersion: Array | None) -> Array:
        """A random y."""
        raise ValueError(f"simulate needs {type(self).__name__} to define draw().")

    def mean_under_normal(self, eta: Array, spread: Array) -> Array:
        """The average of `mean` over a normal predictor with this mean and standard deviation."""
        return normal_average(self.mean, eta, spread)
