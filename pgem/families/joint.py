"""Likelihoods of a few predictors to a row, each of which has its own design.

    eta[:, k] = loadings[k]·(X·coef + intercept + offset) + blocks[k]·auxiliary

The auxiliary parameters are cutpoints, or those of a zero part, and follow the coefficients in
theta. A family gives each row's log-probability, and JAX takes its derivatives. Solvers,
covariances and reports then treat eta as they do a multinomial's.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from pgem.families.base import Family, Likelihood, RowCurvature
from pgem.numerics import inner, sum_of

Block = tuple[int, Array] | None  # the first auxiliary parameter of a predictor, and its columns


class FullCurvature(RowCurvature):
    """One with no structure, which may be indefinite. `coupling[k, l]` is the entry at k < l."""

    coupling: Any = None

    def entry(self, k: int, j: int) -> Array:
        return self.diagonal[:, k] if k == j else self.coupling[min(k, j), max(k, j)]

    def __call__(self, change: Array) -> Array:
        places = range(change.shape[1])
        return jnp.column_stack(
            [sum_of(self.entry(k, j) * change[:, j] for j in places) for k in places]
        )

    @property
    def sizes(self) -> Array:
        return jnp.abs(self.diagonal)

    @property
    def matrices(self) -> Array:
        places = range(self.diagonal.shape[1])
        return jnp.stack([jnp.column_stack([self.entry(k, j) for j in places]) for k in places], 1)

    def toward(self, omega: Array, share: Array) -> Self:
        own = jax.tree.map(lambda entries: (1 - share) * entries, self)
        return own.replace(diagonal=own.diagonal + share * omega)


class JointLikelihood(Likelihood):
    """Subclasses define `loadings`, `blocks`, `log_probs`, `null_constants` and `reach`."""

    y: Array
    weights: Array

    @property
    def loadings(self) -> tuple[int, ...]:
        """How the main predictor enters each: 1, -1 or 0."""
        raise NotImplementedError

    def blocks(self, columns: Array) -> Sequence[Block]:
        """For each predictor, given the `columns` of `zero=`."""
        raise NotImplementedError

    def log_probs(self, *predictors: Array) -> Array:
        """(n,) at a weight of 1."""
        raise NotImplementedError

    def null_constants(self) -> Array:
        """The auxiliary parameters that belong to no column, beside `null_intercept`."""
        raise NotImplementedError

    def scores(self, *predictors: Array) -> Sequence[Array]:
        """The derivative of `loss` in each predictor."""
        return jax.grad(lambda own: -inner(self.weights, self.log_probs(*own)))(predictors)

    def vanished(self, eta: Array) -> Array:
        """(K,) the predictors that have run to a limit, in which the model is a simpler one."""
        return jnp.zeros(eta.shape[1], bool)

    @property
    def mass(self) -> Array:
        return self.weights

    def log_likelihood(self, eta: Array) -> Array:
        return inner(self.weights, self.log_probs(*eta.T))

    def gradient(self, eta: Array) -> Array:
        return jnp.column_stack(self.scores(*eta.T))

    def curvature(self, eta: Array) -> FullCurvature:
        predictors = list(eta.T)

        def column(j: int) -> Sequence[Array]:
            def scores(own: Array) -> Sequence[Array]:
                return self.scores(*predictors[:j], own, *predictors[j + 1 :])

            return jax.jvp(scores, (predictors[j],), (jnp.ones_like(self.weights),))[1]

        columns = list(map(column, range(len(predictors))))
        coupling = {(k, j): own[j] for k, own in enumerate(columns) for j in range(k + 1, len(own))}
        return FullCurvature(jnp.column_stack([own[k] for k, own in enumerate(columns)]), coupling)

    def cautious_weights(self, eta: Array) -> Array:
        """Gershgorin's bound, and enough more that no predictor's own step is longer than 1."""
        magnitudes = jax.tree.map(jnp.abs, self.curvature(eta))
        return magnitudes(jnp.ones_like(eta)) + jnp.abs(self.gradient(eta))

    def relative(self, eta: Array, values: Array) -> Array:
        return values

    def loaded(self, main: Array) -> Array:
        """(n, K) what the main predictor adds to eta."""
        return jnp.column_stack([loading * main for loading in self.loadings])


class MainPredictor(Likelihood):
    """A joint likelihood as a function of its main predictor, which random effects move."""

    joint: JointLikelihood
    rest: tuple[Array | None, ...] = ()  # the auxiliary parameters' part of each, if they have one

    @property
    def is_convex(self) -> bool:  # type: ignore[override]
        return self.joint.is_convex

    def _predictors(self, main: Array) -> list[Array]:
        return [
            sum_of([loading * main] * bool(loading) + [rest] * (rest is not None))  # type: ignore[list-item]
            for loading, rest in zip(self.joint.loadings, self.rest, strict=True)
        ]

    def whole(self, main: Array) -> Array:
        return jnp.column_stack(self._predictors(main))

    def scores(self, main: Array) -> Sequence[Array]:
        return self.joint.scores(*self._predictors(main))

    @property
    def mass(self) -> Array:
        return self.joint.mass

    def deviances(self, eta: Array) -> Array:
        """Up to a constant."""
        return -2 * self.mass * self.joint.log_probs(*self._predictors(eta))

    def loss(self, eta: Array) -> Array:
        return jnp.sum(self.deviances(eta)) / 2

    def log_likelihood(self, eta: Array) -> Array:
        return -self.loss(eta)

    def gradient(self, eta: Array) -> Array:
        pairs = zip(self.joint.loadings, self.scores(eta), strict=True)
        return sum_of(loading * score for loading, score in pairs if loading)

    def curvature(self, eta: Array) -> RowCurvature:
        return RowCurvature(jax.jvp(self.gradient, (eta,), (jnp.ones_like(eta),))[1])

    def reach(self, eta: Array, change: Array) -> Array:
        return self.joint.reach(self.whole(eta), self.joint.loaded(change))

    def totals(self) -> Array:
        return self.joint.totals()


class JointFamily(Family):
    """Subclasses define `n_constants`, `checks`, `bind`, `predictor` and `constant_names`."""

    is_joint: ClassVar[bool] = True

    def constant_names(self, labels: Sequence[object]) -> list[str]:
        """Of those that a summary shows, given the `labels` of y."""
        raise NotImplementedError

    def dispersion_of(self, auxiliary: Array) -> Array | None:
        """r, if the family has one."""
        return None

    def bind(self, y: Array, trials: Array | None, weights: Array) -> JointLikelihood:
        raise NotImplementedError

    def log_probs(
        self, y: Array, trials: Array | None, eta: Array, dispersion: Array | None = None
    ) -> Array:
        return self.bind(y, trials, jnp.ones_like(y)).log_probs(*eta.T)
