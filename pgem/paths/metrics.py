"""Scores of a predictor on held-out rows. Each is NaN where it is undefined."""

import jax.numpy as jnp
from jax import Array

from pgem.families import Likelihood
from pgem.families.binomial import BinomialLikelihood
from pgem.families.multinomial import MultinomialLikelihood


def deviance(likelihood: Likelihood, eta: Array) -> Array:
    return 2 * likelihood.loss(eta) / jnp.sum(likelihood.mass)


def misclassification(likelihood: Likelihood, eta: Array) -> Array:
    if isinstance(likelihood, BinomialLikelihood):
        wrong = jnp.where(
            likelihood.favours_success(eta), likelihood.failures, likelihood.successes
        )
    else:
        assert isinstance(likelihood, MultinomialLikelihood)
        predicted = jnp.arange(eta.shape[1]) == jnp.argmax(eta, axis=1, keepdims=True)
        wrong = jnp.where(predicted, 0, likelihood.counts)
    return jnp.sum(wrong) / jnp.sum(likelihood.mass)


def auc(likelihood: Likelihood, eta: Array) -> Array:
    """The chance that a success outranks a failure, ties counting half."""
    assert isinstance(likelihood, BinomialLikelihood)
    order = jnp.argsort(eta)
    ranked = eta[order]
    failures = jnp.pad(jnp.cumsum(likelihood.failures[order]), (1, 0))
    below, at_most = (failures[jnp.searchsorted(ranked, eta, side)] for side in ("left", "right"))
    wins = jnp.sum(likelihood.successes * (below + at_most) / 2)
    return wins / (jnp.sum(likelihood.successes) * failures[-1])


BY_NAME = {"deviance": deviance, "misclassification": misclassification, "auc": auc}
