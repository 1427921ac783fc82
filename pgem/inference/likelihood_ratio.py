"""The difference of two log-likelihoods on the same rows, with no cancellation.

Each is of the order of n, and their difference of the order of 1. So a row's share is taken as the
integral of its slope along the line between the two fits, by Gauss-Legendre quadrature.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.inference.restoring import restore
from pgem.inputs import Inputs
from pgem.numerics import matmul
from pgem.numerics.differentiation import constant
from pgem.objective import Problem
from pgem.results import Fit

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
# Over a longer move the quadrature would lose digits, and a plain difference loses few.
_SHORT = 1.0


def log_likelihood_ratio(inputs: Inputs, larger: Fit, smaller: Fit) -> Array:
    """How much higher the log-likelihood of the first of two unpenalised fits is."""
    problem, theta, eta, *_ = restore(larger, inputs)
    r = problem.likelihood.dispersion if problem.likelihood.estimates_dispersion else None
    other_r = None if r is None else smaller.dispersion
    change = problem.eta_change(problem.to_theta(smaller) - theta)
    own = _newton_step(problem, larger, eta)
    change += _newton_step(problem.at(other_r), smaller, eta + change) - own
    eta += own

    def by_row(values: Array) -> Array:
        return values.reshape(len(values), -1)

    def log_probs(eta: Array, r: Array | None) -> Array:
        return problem.weights * inputs.log_probs(eta, r)

    along = _integral(lambda t: by_row(problem.likelihood.gradient(eta + t * change) * change), eta)
    between = log_probs(eta + change, r)
    short = jnp.abs(by_row(change)).max(axis=1) < _SHORT
    rows = jnp.where(short, along.sum(axis=1), log_probs(eta, r) - between)
    if r is None or other_r is None:
        return jnp.sum(rows)

    step = jnp.log(other_r / r)

    def slopes(t: Array) -> Array:
        return step * problem.adjustment.scores(problem.at(r * jnp.exp(t * step)), eta + change)

    plainly = between - log_probs(eta + change, other_r)
    return jnp.sum(rows + jnp.where(jnp.abs(step) < _SHORT, _integral(slopes, eta), plainly))


def _integral(function: Callable[[Array], Array], like: Array) -> Array:
    """From 0 to 1."""
    values = jax.vmap(function, out_axes=-1)(jnp.asarray((1 + _NODES) / 2, like.dtype))
    return matmul(values, jnp.asarray(_WEIGHTS / 2, like.dtype))


def _newton_step(problem: Problem, fit: Fit, eta: Array) -> Array:
    """In eta, by the fit's own columns. Far from zero, they round it by many standard errors."""
    if not problem.method.has_matrix:
        return jnp.zeros_like(eta)
    problem = problem.replace(free=problem.free & (fit.params.stacked != 0).at[0].set(True))
    gradient = problem.gradient(jnp.zeros(problem.free.shape, eta.dtype), eta)
    factor = constant(problem.hessian(problem.likelihood.curvature(eta))).factor()
    return -problem.eta_change(constant(jnp.where(problem.free, factor.solve(gradient), 0)))
