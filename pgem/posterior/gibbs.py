"""The Gibbs sampler of Polson, Scott & Windle (2013): EM with draws in the place of means."""

import jax
import jax.numpy as jnp
from jax import Array

from pgem.numerics import eps, matmul, ratio
from pgem.numerics.arrays import as_key
from pgem.numerics.compilation import executable
from pgem.numerics.differentiation import constant
from pgem.numerics.linalg import require_matrix_fits
from pgem.numerics.precision import in_data_precision
from pgem.objective import Problem
from pgem.objective.classes import Position, by_class
from pgem.penalties.terms import PenaltyCurvature
from pgem.results import Fit, Params
from pgem.solvers.em import expectation


@in_data_precision
def gibbs_step(key: Array | int, problem: Problem, params: Params | Fit) -> Params:
    """One sweep of the Polya-Gamma sampler: draw omega given `params`, and then new parameters.

    Args:
        key: a `jax.random.key`, or a seed.
        problem: from `Problem`. Its prior is flat, `Normal`, `Ridge`, `Lasso` or `ElasticNet`.
        params: the last draw.

    Returns:
        `Params`. As a draw, it has no derivatives. It is NaN if a traced problem holds bad values.

    Raises:
        ValueError: for another prior, an unknown r, or a family with no Polya-Gamma form.

    >>> problem = pgem.Problem([[0.0], [1.0]], [0, 1], penalty=pgem.Ridge(1.0))
    >>> pgem.gibbs_step(jax.random.key(0), problem, pgem.Params([0.0], 0.0)).coef.shape
    (1,)
    """
    sparse = problem.penalty.sparse
    is_lasso = sparse is None or (sparse.is_convex and sparse.by_coordinate)
    if not (is_lasso and problem.adjustment.is_plain):
        raise ValueError("gibbs_step needs a normal prior, Lasso or ElasticNet, and a known r.")
    require_matrix_fits(problem.free.size, "gibbs_step", "Fit fewer columns.")
    return _gibbs_step(as_key(key), problem, params.params if isinstance(params, Fit) else params)


@executable(rounds=10)
def _gibbs_step(key: Array, problem: Problem, params: Params) -> Params:
    problem, params = constant((problem, params))
    theta = sweep(key, problem, problem.to_theta(params))
    return problem.coordinates.to_params(jnp.where(problem.valid, theta, jnp.nan))


def sweep(key: Array, problem: Problem, theta: Array) -> Array:
    def of_class(binomial: Problem, at: Position[Array]) -> Position[Array]:
        own_key = key if theta.ndim == 1 else jax.random.fold_in(key, at[2])
        own = _draw(own_key, binomial, at[0], at[1])
        return own, binomial.predictor(own), at[2] + 1

    first = jnp.int32(not problem.coordinates.symmetric)
    return by_class(of_class, problem, (theta, problem.predictor(theta), first))[0]


def _draw(key: Array, problem: Problem, theta: Array, eta: Array) -> Array:
    first, second = jax.random.split(key)
    surrogate = expectation(problem, theta, eta, problem.likelihood.omega(eta, key=first))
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
