"""What follows from the sums of one exact pass: the free parameters, a step, and the result."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.families import Family
from pgem.inference import covariance as covariances
from pgem.m_steps import active_set
from pgem.numerics import count, inner, matmul, per_row, ratio
from pgem.numerics.compilation import kernel
from pgem.numerics.linalg import eliminate, inverse_root
from pgem.objective.coordinates import Coordinates
from pgem.objective.dispersion import POISSON
from pgem.online.sums import Sums
from pgem.penalties import Penalty, PenaltyTerms
from pgem.results import Fit, Params
from pgem.solvers import proximal

# Tangents of a penalty that is not convex, or rounds of an inexact solve, for each pass.
_ROUNDS = 30


@kernel()
def bound(
    penalty: Penalty,
    family: Family,
    suspects: Array,
    shift: Array,
    scale: Array,
    weight: Array,
    gram: Array,
    *,
    intercept: bool,
) -> tuple[PenaltyTerms, Coordinates, Array, Array]:
    terms = penalty.terms(scale, family.class_shape)
    terms = terms.replace(sparse=terms.sparse and terms.sparse.for_total_weight(weight))
    present = jnp.ones(len(gram), bool).at[0].set(intercept)
    flat = present & terms.maybe_flat
    gram = jnp.where(flat & flat[:, None], gram + terms.replace(mean=gram[0]).matrix, 0)
    # A Gram matrix holds half the digits, but the sample's fit has examined its columns with all.
    threshold = jnp.finfo(gram.dtype).eps ** 0.7 * jnp.diagonal(gram)
    threshold = jnp.where(jnp.pad(suspects, (1, 0)), threshold, 0)
    dependent = eliminate(gram, jnp.zeros((0, len(gram)), gram.dtype), threshold)[1] <= threshold
    aliased = dependent & jnp.pad(suspects, (1, 0))
    coordinates = Coordinates.of(shift, family, terms)
    return terms, coordinates, aliased, coordinates.free(present & ~aliased, terms.mean.shape)


@kernel()
def penalty_value(terms: PenaltyTerms, theta: Array) -> Array:
    return terms.value(theta)


@kernel()
def to_params(coordinates: Coordinates, theta: Array) -> Params:
    return coordinates.to_params(theta)


def _on_free(terms: PenaltyTerms, hessian: Array, free: Array) -> Array:
    flat = free.ravel()
    return jnp.where(
        flat & flat[:, None], hessian + terms.matrix, jnp.eye(len(flat), dtype=hessian.dtype)
    )


@kernel(rounds=100)
def step(
    terms: PenaltyTerms, free: Array, theta: Array, gradient: Array, hessian: Array, tol: Array
) -> tuple[Array, Array, Array]:
    """The step, the distance that `tol` bounds, and the parameters that nothing holds back."""
    matrix, sparse = _on_free(terms, hessian, free), terms.sparse
    gradient = jnp.where(free, gradient + terms.gradient(theta), 0)
    loose = free & per_row(terms.smooth.maybe_flat, theta)
    if sparse is None:
        change = -inverse_root(matrix, float(jnp.finfo(matrix.dtype).eps)).solve(gradient)
        return change, jnp.sqrt(jnp.abs(inner(gradient, change))), loose

    quadratic = active_set.of_matrix(matrix)
    errors = 100 * jnp.sqrt(quadratic.diagonal).reshape(theta.shape)
    unit = jnp.fmin(
        per_row(jnp.where(sparse.lam > 0, sparse.lam * sparse.scale, jnp.inf), theta), errors
    )
    allowed = jnp.where(free & (unit > 0), tol * unit / 10, jnp.inf)

    def improved(_: Array, at: Array) -> Array:
        return proximal.target(
            quadratic, terms, at, gradient + quadratic.apply(at - theta), allowed
        )

    end = count(0, _ROUNDS, improved, theta)
    residual = jnp.max(jnp.where(free & (unit > 0), sparse.excess(theta, gradient, None) / unit, 0))
    levelled = (sparse.slopes(end) == 0) & (end != 0) & sparse.levels_off
    return end - theta, residual, loose & (per_row(sparse.unpenalised, end) | levelled)


def moving_none(held: Array, direction: np.ndarray, loose: np.ndarray, eps: float) -> np.ndarray:
    """The part of `direction` in the null space of `held`."""
    chosen = loose.ravel()
    diagonal = np.diagonal(held)[chosen]
    root = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = np.linalg.eigh(held[np.ix_(chosen, chosen)] / root / root[:, None])
    null, scaled = vectors[:, values < eps**0.75], root * direction.ravel()[chosen]
    part = null @ (scaled @ null)
    projected = np.zeros(direction.size)
    projected[chosen] = (
        np.where(np.abs(part) > eps**0.6 * np.abs(scaled).max(initial=0), part, 0) / root
    )
    projected[chosen] = np.where(diagonal > 0, projected[chosen], direction.ravel()[chosen])
    return projected.reshape(direction.shape)


@kernel()
def concluded(
    fit: Fit, terms: PenaltyTerms, coordinates: Coordinates, free: Array, theta: Array, sums: Sums
) -> Fit:
    params = coordinates.to_params(theta)
    finite = sums.of_r is not None and jnp.asarray(fit.dispersion) < POISSON / 2
    fit = fit.replace(
        coef=params.coef,
        intercept=params.intercept,
        objective=sums.loss + terms.value(theta),
        log_likelihood=sums.log_likelihood,
        deviance=sums.deviance,
        n_params=jnp.sum(free & terms.leaves_free(theta), dtype=jnp.int32) + finite,
    )
    if fit.covariance is None:
        return fit
    root = inverse_root(_on_free(terms, sums.hessian, free), jnp.finfo(theta.dtype).eps / 8).root
    root *= free.reshape(-1, 1)
    covariance = matmul(root, root.T)
    if sums.of_r is not None:
        _, bend, cross = sums.of_r
        pull = matmul(covariance, cross)
        variance = ratio(1, jnp.where(finite, bend - inner(cross, pull), 0))
        covariance = covariances.jointly(covariance, pull, variance)
    if sums.meat is not None:
        covariance = matmul(covariance, matmul(sums.meat, covariance))
    if fit.covariance == "quasi":
        left = sums.cells * max(theta[0].size - 1, 1) - fit.n_params
        fit = fit.replace(scale=(scale := jnp.where(left > 0, sums.pearson / left, jnp.nan)))
        covariance *= scale
    return covariances.attach(fit, coordinates, covariance)
