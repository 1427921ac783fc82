"""Checking a fit against responses that are simulated from it.

A quantile residual is the normal score of a response's rank among its simulations, with ties broken
at random (Dunn & Smyth 1996). Random effects are drawn given the data: one draw serves for all the
residuals, which leaves them independent if the model is right (Waagepetersen 2006), and each
simulation of the other checks has its own.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from pgem.families import Family
from pgem.inputs import Inputs
from pgem.numerics import inner, ratio

SIMULATIONS = 499


def simulated(
    key: Array,
    inputs: Inputs,
    family: Family,
    dispersion: Array | None,
    drawn_eta: Callable[[Array], Array],
) -> dict[str, Array]:
    """The simulated fields of `Diagnostics`. `family` depends on the main predictor alone."""
    weights = inputs.usable_weights()
    likelihood = inputs.likelihood(weights)
    repeats = likelihood.observations(weights)
    size = jnp.round(ratio(likelihood.mass, repeats))  # which weights may have given
    y = jnp.where(weights > 0, inputs.y * ratio(weights, repeats), 0)
    y, trials = (jnp.round(y), size) if inputs.family.has_trials else (y, None)

    def draw(key: Array, eta: Array) -> Array:
        return family.draw(key, eta, trials, dispersion).astype(y.dtype)

    def discrepancies(y: Array, eta: Array) -> Array:
        """Pearson's statistic, and the number of zeros."""
        if inputs.family.has_cutpoints:
            return jnp.ones(2, y.dtype)
        squares = ratio((y - size * family.mean(eta)) ** 2, size * family.variance(eta, dispersion))
        return jnp.stack(
            [inner(repeats, squares), jnp.sum(jnp.where((y == 0) & (size > 0), repeats, 0))]
        )

    def simulation(ranks: Array, key: Array) -> tuple[Array, tuple[Array, Array]]:
        of_rank, of_effects, of_y = jax.random.split(key, 3)
        eta = drawn_eta(of_effects)
        ranked = draw(of_rank, first)
        ranks += jnp.stack([ranked < y, ranked == y]).astype(y.dtype)
        return ranks, (discrepancies(y, eta), discrepancies(draw(of_y, eta), eta))

    of_first, of_ties, of_rest = jax.random.split(key, 3)
    first = drawn_eta(of_first)
    keys = jax.random.split(of_rest, SIMULATIONS)
    (below, ties), (own, others) = lax.scan(simulation, jnp.zeros((2, len(y)), y.dtype), keys)
    shares = jax.random.uniform(of_ties, y.shape, y.dtype, 1e-3, 1 - 1e-3)
    residuals = ndtri((below + shares * (ties + 1)) / (SIMULATIONS + 1))
    ratios = own.sum(axis=0) / others.sum(axis=0)
    tails = (1 + jnp.sum(others >= own, axis=0, dtype=y.dtype)) / (SIMULATIONS + 1)
    # One label to a row has neither a spread nor a share of zeros of its own to check.
    has_counts = jnp.any(size > 1) | (not inputs.family.has_labels)
    ratios, tails = (jnp.where(has_counts, values, jnp.nan) for values in (ratios, tails))
    return {
        "quantile_residuals": jnp.where(weights > 0, residuals, jnp.nan),
        "dispersion_ratio": ratios[0],
        "dispersion_p_value": tails[0],
        "zero_ratio": ratios[1],
        "zero_p_value": tails[1],
    }
