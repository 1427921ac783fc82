"""Scores of a predictor on held-out rows. Each is NaN where it is undefined."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pgem.families import Likelihood
from pgem.families.binomial import BinomialLikelihood
from pgem.families.multinomial import MultinomialLikelihood
from pgem.inputs import Inputs
from pgem.numerics import per_row
from pgem.results import Fit, Params


class FoldScores(NamedTuple):
    """Of one fold, at each strength."""

    scores: Array
    status: Array
    size: Array  # the mass held out
    params: Params | None = None  # if predictions are kept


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


def score(inputs: Inputs, weights: Array, fit: Fit, eta: Array, metric: str) -> Array:
    """Of the rows that have these `weights`, at the r of `fit` if it estimated one."""
    held = inputs.likelihood(weights)
    if held.estimates_dispersion:
        held = held.replace(dispersion=fit.dispersion)
    return BY_NAME[metric](held, jnp.where(per_row(held.mass > 0, eta), eta, 0))
