"""The difference of two log-likelihoods on the same rows, with no cancellation.

Each is of the order of n, and their difference of the order of 1. So a row's share is taken as the
integral of its slope along the line between the two fits, by Gauss-Legendre quadrature.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.inference import tuning
from pgem.inference.deviance import deviance
from pgem.inference.restoring import restore
from pgem.inputs import Inputs
from pgem.numerics import eps, matmul
from pgem.numerics.compilation import executable
from pgem.numerics.control import count
from pgem.numerics.differentiation import constant
from pgem.objective import Problem
from pgem.results import Fit, Status, status_of
from pgem.solvers import State, newton
from pgem.solvers.base import NewtonStep

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def log_likelihood_ratio(inputs: Inputs, larger: Fit, smaller: Fit) -> Array:
    """How much higher the log-likelihood of the first of two unpenalised fits is."""
    # The smaller fit may use a column that is aliased in the larger.
    problem, theta, eta = restore(larger.replace(aliased=jnp.zeros_like(larger.aliased)), inputs)
    products = _products_needed(*constant((problem, theta)))
    eta -= _rounding_error(constant(problem).eta_change, theta, products)
    r = problem.likelihood.dispersion if problem.likelihood.estimates_dispersion else None
    other_r = None if r is None else smaller.dispersion
    change = problem.eta_change(problem.to_theta(smaller) - theta)
    own = _newton_step(problem, larger, eta, products)
    change += _newton_step(problem.at(other_r), smaller, eta + change, products) - own
    eta += own

    def by_row(values: Array) -> Array:
        return values.reshape(len(values), -1)

    def log_probs(eta: Array, r: Array | None) -> Array:
        return problem.weights * inputs.log_probs(eta, r)

    along = _integral(lambda t: by_row(problem.likelihood.gradient(eta + t * change) * change), eta)
    between = log_probs(eta + change, r)
    short = jnp.abs(by_row(change)).max(axis=1) < tuning.SHORT_MOVE
    rows = jnp.where(short, along.sum(axis=1), log_probs(eta, r) - between)
    if r is None or other_r is None:
        return jnp.sum(rows)

    step = jnp.log(other_r / r)

    def slopes(t: Array) -> Array:
        return step * problem.adjustment.scores(problem.at(r * jnp.exp(t * step)), eta + change)

    plainly = between - log_probs(eta + change, other_r)
    return jnp.sum(
        rows + jnp.where(jnp.abs(step) < tuning.SHORT_MOVE, _integral(slopes, eta), plainly)
    )


@executable(rounds=100)
def at_the_limit(inputs: Inputs, fit: Fit) -> Fit:
    """A separated fit with the likelihood that it tends to. Its solver stopped once it was sure."""
    problem, theta, eta = restore(fit, inputs)
    state = State.at(problem, theta, eta).replace(memory=newton.Memory.of(problem, exact=True))
    state = newton.descend(problem, state, jnp.int32(tuning.MOST_STEPS), _has_levelled_off)
    problem = problem.at(state.dispersion)
    return fit.replace(
        log_likelihood=problem.likelihood.log_likelihood(state.eta),
        deviance=deviance(problem, state.eta),
        residual=state.residual,
    )


def _has_levelled_off(problem: Problem, state: State, step: NewtonStep) -> Array:
    return status_of((step.decrement < tuning.LEVELLED_OFF, Status.CONVERGED))


def _integral(function: Callable[[Array], Array], like: Array) -> Array:
    """From 0 to 1."""
    values = jax.vmap(function, out_axes=-1)(jnp.asarray((1 + _NODES) / 2, like.dtype))
    return matmul(values, jnp.asarray(_WEIGHTS / 2, like.dtype))


def _newton_step(problem: Problem, fit: Fit, eta: Array, products: Array) -> Array:
    """The change in eta of a Newton step in the fit's own columns.

    Columns that lie far from zero can leave a fit many standard errors out, by rounding alone.
    """
    if not problem.method.has_matrix:
        return jnp.zeros_like(eta)
    problem = problem.replace(free=problem.free & (fit.params.stacked != 0).at[0].set(True))
    fixed, eta = constant((problem, eta))
    rows = fixed.likelihood.gradient(eta)
    gradient = fixed.design.rmatvec(rows) - _rounding_error(fixed.design.rmatvec, rows, products)
    factor = fixed.hessian(fixed.likelihood.curvature(eta)).factor()
    step = factor.solve(jnp.where(fixed.free, gradient, 0))
    return -problem.eta_change(jnp.where(fixed.free, step, 0))


def _products_needed(problem: Problem, theta: Array) -> Array:
    """How many products to average: 1, unless many observations meet large terms that cancel."""
    information = problem.likelihood.totals().min()
    worst = eps(theta) * problem.bound_on_change(theta) * jnp.sqrt(information)
    needed = (worst / tuning.HARMLESS_ROUNDING) ** 2
    return jnp.clip(needed, 1, tuning.MOST_PRODUCTS).astype(jnp.int32)


def _rounding_error(linear: Callable[[Array], Array], vector: Array, products: Array) -> Array:
    """The error of `linear(vector)`. Multiples round differently, so their mean has less."""
    vector = constant(vector)
    plain = linear(vector)

    def add(k: Array, total: Array) -> Array:
        multiple = jnp.exp2(k.astype(vector.dtype) / tuning.MOST_PRODUCTS)
        return total + (plain - linear(multiple * vector) / multiple)

    return count(1, products, add, jnp.zeros_like(plain)) / products.astype(vector.dtype)
