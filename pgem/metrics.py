"""Scores of a predictor on held-out rows. Each is NaN where it is undefined."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def deviance(likelihood: Any, eta: Array) -> Array:
    return 2 * likelihood.loss(eta) / jnp.sum(likelihood.mass)


def misclassification(likelihood: Any, eta: Array) -> Array:
    if eta.ndim == 1:
        wrong = jnp.where(eta > 0, likelihood.failures, likelihood.successes)
    else:
        predicted = jnp.arange(eta.shape[1]) == jnp.argmax(eta, axis=1, keepdims=True)
        wrong = jnp.where(predicted, 0, likelihood.counts)
    return jnp.sum(wrong) / jnp.sum(likelihood.mass)


def auc(likelihood: Any, eta: Array) -> Array:
    """The chance that a success outranks a failure, ties counting half."""
    order = jnp.argsort(eta)
    ranked, failures = eta[order], jnp.pad(jnp.cumsum(likelihood.failures[order]), (1, 0))
    below, at_most = (failures[jnp.searchsorted(ranked, eta, side)] for side in ("left", "right"))
    wins = jnp.sum(likelihood.successes * (below + at_most) / 2)
    return wins / (jnp.sum(likelihood.successes) * failures[-1])


BY_NAME = {"deviance": deviance, "misclassification": misclassification, "auc": auc}
