"""One of K classes, with the softmax link."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem.families import tuning
from pgem.families.base import Family, Likelihood, RowCurvature, largest_move, sum_of_others
from pgem.families.binomial import BinomialLikelihood
from pgem.families.special import half_deviance, minus_log_poisson
from pgem.numerics import exp, inner, largest, log, log1p, matmul, ratio, root_of, tiny
from pgem.numerics.arrays import Check
from pgem.numerics.pytree import static

_MOST_CLASSES = 100_000


def _over_classes(
    operation: Callable[..., Array], whole: Callable[..., Array], values: Array
) -> Array:
    """(n, 1)."""
    if (k := values.shape[1]) > tuning.UNROLLED_CLASSES:
        return whole(values, axis=1, keepdims=True)
    return functools.reduce(operation, lax.split(values, [1] * k, axis=1))


_class_sum = functools.partial(_over_classes, lax.add, jnp.sum)
_class_max = functools.partial(_over_classes, lax.max, jnp.max)


def _softmax(eta: Array) -> Array:
    odds = exp(eta - lax.stop_gradient(_class_max(eta)))
    return odds / _class_sum(odds)


def _probabilities(eta: Array) -> tuple[Array, Array]:
    """Each class's probability and its complement, both to full relative accuracy."""
    p = _softmax(eta)
    return p, sum_of_others(p)


def _minus_log_probabilities(eta: Array) -> Array:
    # log_softmax would round the likeliest class's to 0, which is all the loss of a good fit.
    top = jnp.arange(eta.shape[1]) == jnp.argmax(eta, axis=1, keepdims=True)
    gap = jnp.sum(jnp.where(top, eta, 0), axis=1, keepdims=True) - eta
    return gap + log1p(jnp.sum(jnp.where(top, 0, exp(-gap)), axis=1, keepdims=True))


def as_class_count(n_classes: int | None, most: int) -> int | None:
    if n_classes is None:
        return None
    if not hasattr(n_classes, "__index__") or n_classes < 2:
        raise ValueError(f"n_classes must be an integer, 2 or more, not {n_classes!r}.")
    if n_classes > most:
        raise ValueError(f"y has {n_classes:,} classes (n_classes); the limit is {most:,}.")
    return operator.index(n_classes)


def label_check(family: Family, y: Array) -> Check:
    ok = (y >= 0) & (y < family.n_outcomes) & (y == jnp.floor(y))
    remedy = f"{type(family).__name__}() without n_classes takes any labels."
    return Check(
        "y", y, ok, f"labels must be whole numbers from 0 to {family.n_outcomes - 1}. {remedy}"
    )


class MultinomialLikelihood(Likelihood):
    """Given the other classes, class k is binomial with psi = eta_k - logsumexp(the others)."""

    counts: Array  # (n, K), times the weight
    trials: Array  # (n,) their sums, apart because under vmap they are often shared
    unweighted: tuple[Array, Array] | None = None  # y and the weights, if y is a matrix

    @property
    def mass(self) -> Array:
        return self.trials

    def loss(self, eta: Array) -> Array:
        return inner(self.counts, _minus_log_probabilities(eta))

    def log_likelihood(self, eta: Array) -> Array:
        if self.unweighted is None:
            return -self.loss(eta)
        y, weights = self.unweighted
        total = jnp.sum(y, axis=1)
        log_total = log(jnp.where(total > 0, total, 1))
        log_expected = log_total[:, None] - _minus_log_probabilities(eta)
        classes = minus_log_poisson(y, log_expected, MultinomialLikelihood(y, total).gradient(eta))
        whole = minus_log_poisson(total, log_total, jnp.zeros_like(total))
        return inner(weights, whole - jnp.sum(classes, axis=1))

    def deviances(self, eta: Array) -> Array:
        if self.unweighted is None:
            return 2 * jnp.sum(self.counts * _minus_log_probabilities(eta), axis=1)
        log_mass = log(jnp.where(self.mass > 0, self.mass, 1))
        log_expected = log_mass[:, None] - _minus_log_probabilities(eta)
        return 2 * jnp.sum(half_deviance(self.counts, log_expected, self.gradient(eta)), axis=1)

    def pearson(self, eta: Array) -> Array:
        return -ratio(self.gradient(eta), root_of(self.mass[:, None] * _probabilities(eta)[0]))

    def gradient(self, eta: Array) -> Array:
        p = _softmax(eta)
        # A row's entries sum to 0, which gives that of a dominant class without cancellation.
        others = jnp.where(p > 2 / 3, 0, self.mass[:, None] * p - self.counts)
        return jnp.where(p > 2 / 3, -_class_sum(others), others)

    def curvature(self, eta: Array) -> RowCurvature:
        p, q = _probabilities(eta)
        mass = self.mass[:, None]
        return RowCurvature(mass * p * q, root_of(mass) * p)

    def polya_gamma(self, eta: Array) -> tuple[Array, Array]:
        log_q = log(jnp.maximum(_probabilities(eta)[1], tiny(eta)))
        return self.mass[:, None], -_minus_log_probabilities(eta) - log_q

    def conditional(self, eta: Array, k: Array) -> tuple[Likelihood, Array]:
        others = jnp.arange(eta.shape[1]) != k
        failures = jnp.sum(self.counts, axis=1, where=others)
        rest = jax.nn.logsumexp(eta, axis=1, where=others)
        return BinomialLikelihood(self.counts[:, k], failures, self.mass), rest

    def null_intercept(self, offset: Array | None) -> Array:
        totals = self.totals()
        logs = log(jnp.where(totals > 0, totals, 1))
        if offset is not None:
            logs -= ratio(matmul(self.mass, offset), jnp.sum(totals))
        return logs - logs[0]

    def reach(self, eta: Array, change: Array) -> Array:
        p = _softmax(eta)
        in_log_p = change - _class_sum(p * change)
        counted = in_log_p if self.unweighted is None else jnp.sign(self.mass)[:, None] * in_log_p
        return largest_move(counted, _class_max(eta) - eta)

    def recedes(self, change: Array) -> Array:
        behind = _class_max(change) - change
        return (largest(self.counts * behind) == 0) & (largest(self.mass[:, None] * behind) > 0)

    def totals(self) -> Array:
        return jnp.sum(self.counts, axis=0)


class Multinomial(Family):
    """P(class k) is proportional to exp(X·coef[:, k] + intercept[k] + offset[:, k]).

    y is (n,) labels, or an (n, K) matrix of counts; `coef` is (p, K). Without `n_classes` the
    classes are the labels that occur, and `fit.classes` lists them. With it, as a traced y needs,
    numeric labels are 0..K-1. With `reference` class 0's column is zero, as in the paper and
    `nnet::multinom`. Without, all K columns are penalised, as in glmnet and scikit-learn, and
    whatever is unpenalised sums to 0 over classes.

    >>> fit = pgem.fit([[0], [1]], [[1, 1, 2], [2, 1, 1]], family=pgem.Multinomial(3))
    >>> [round(p, 2) for p in pgem.predict(fit, [[0]])[0].tolist()]
    [0.25, 0.25, 0.5]
    """

    n_classes: int | None = static(default=None)
    reference: bool = static(default=True)
    has_labels: ClassVar[bool] = True
    metrics: ClassVar[tuple[str, ...]] = ("deviance", "misclassification")

    def __post_init__(self) -> None:
        count = as_class_count(self.n_classes, _MOST_CLASSES)
        vars(self).update(n_classes=count, reference=bool(self.reference))

    @property
    def infers_classes(self) -> bool:
        return self.n_classes is None

    def with_classes(self, n_classes: int) -> Self:
        return self.replace(n_classes=n_classes)

    @property
    def class_shape(self) -> tuple[int, ...]:
        if self.n_classes is None:
            raise ValueError("Here no labels can be counted: pass Multinomial(n_classes).")
        return (self.n_classes,)

    @property
    def symmetric(self) -> bool:
        return not self.reference

    def response_shape(self, y_shape: tuple[int, ...]) -> tuple[int, ...]:
        if y_shape[1:] not in ((), (1,), self.class_shape):
            raise ValueError(
                f"y has shape {y_shape}; it must be one label for each row, "
                f"or {self.n_classes} columns of counts."
            )
        return y_shape if y_shape[1:] == self.class_shape else y_shape[:1]

    def checks(self, y: Array, trials: Array | None) -> Iterator[Check]:
        if y.ndim == 2:
            yield Check("y", y, y >= 0, "counts cannot be negative.")
        else:
            yield label_check(self, y)

    def bind(self, y: Array, trials: Array | None, weights: Array) -> MultinomialLikelihood:
        if y.ndim == 2:
            y = jnp.where(y >= 0, y, 0)
            return MultinomialLikelihood(
                weights[:, None] * y, weights * y.sum(axis=1), (y, weights)
            )
        chosen = y[:, None] == jnp.arange(self.n_outcomes, dtype=y.dtype)
        return MultinomialLikelihood(jnp.where(chosen, weights[:, None], 0), weights)

    def mean(self, eta: Array) -> Array:
        return jax.nn.softmax(eta, axis=-1)

    def draw(self, key: Array, eta: Array, trials: Array | None, dispersion: Array | None) -> Array:
        if trials is None:
            return jax.random.categorical(key, eta)
        return jax.random.multinomial(key, trials, self.mean(eta), dtype=eta.dtype)
