"""The Gibbs sampler of Polson, Scott & Windle (2013): EM with draws in the place of means."""

import jax
import jax.numpy as jnp
from jax import Array

from pgem import polya_gamma
from pgem.numerics import eps, matmul, ratio
from pgem.objective import Problem
from pgem.objective.classes import Position, by_class
from pgem.penalties.terms import PenaltyCurvature
from pgem.solvers.em import expectation


def sweep(key: Array, problem: Problem, theta: Array, bernoulli: bool) -> Array:
    def of_class(binomial: Problem, at: Position[Array]) -> Position[Array]:
        own_key = key if theta.ndim == 1 else jax.random.fold_in(key, at[2])
        own = _draw(own_key, binomial, at[0], at[1], bernoulli)
        return own, binomial.predictor(own), at[2] + 1

    first = jnp.int32(not problem.coordinates.symmetric)
    return by_class(of_class, problem, (theta, problem.predictor(theta), first))[0]


def _draw(key: Array, problem: Problem, theta: Array, eta: Array, bernoulli: bool) -> Array:
    first, second = jax.random.split(key)
    b, psi = problem.likelihood.polya_gamma(eta)
    omega = polya_gamma.sample(first, 1 if bernoulli else b, psi)
    surrogate = expectation(problem, theta, eta, omega)
    hessian = surrogate.hessian
    gradient = surrogate.gradient
    if problem.penalty.sparse is not None:
        precision = _mixing_precision(
            jax.random.fold_in(key, 2), theta, problem.penalty.slopes(theta)
        )
        hessian = hessian.replace(extra=PenaltyCurvature(precision))
        gradient = gradient + precision * theta
    root = hessian.factor().root
    noise = jax.random.normal(second, theta.shape, theta.dtype)
    return theta + jnp.where(problem.free, matmul(root, noise - matmul(gradient, root)), 0)


def _mixing_precision(key: Array, theta: Array, slopes: Array) -> Array:
    """Under a Laplace prior: inverse Gaussian, with mean slope/|theta| and shape slope²."""
    first, second = jax.random.split(key)
    size = jnp.maximum(slopes * jnp.abs(theta), eps(theta))  # the mode has exact zeros
    half = jax.random.normal(first, theta.shape, theta.dtype) ** 2 / (2 * size)
    # The two roots of Michael, Schucany & Haas (1976) are reciprocal, and this one cannot cancel.
    large = 1 + half + jnp.sqrt(half * (half + 2))
    smaller = jax.random.uniform(second, theta.shape, theta.dtype) * (1 + large) < large
    return slopes**2 * ratio(jnp.where(smaller, 1 / large, large), size)
