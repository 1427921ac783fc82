"""The meat of a robust covariance: the sum of the outer products of the scores.

The scores are those of single rows, or their sums within clusters. A meat is returned in the basis
of `root`, the root of the inverse Hessian, so that the covariance is root·meat·rootᵀ.
"""

import jax
import jax.numpy as jnp
from jax import Array

from pgem.design import Levels
from pgem.inputs import Groups
from pgem.numerics import (
    all_of,
    any_of,
    diagonal_of,
    eps,
    finite_or_zero,
    inner,
    matmul,
    per_row,
    ratio,
    root_of,
    when,
)
from pgem.numerics.differentiation import constant, with_derivatives_of
from pgem.numerics.linalg import (
    WORST_ROUNDINGS,
    in_basis,
)
from pgem.numerics.platforms import in_chunks
from pgem.numerics.segments import take
from pgem.objective import Problem

# The power of 1 - leverage by which a row's score is divided.
BY_LEVERAGE = {"HC2": 0.5, "HC3": 1.0}


def _row_scores(
    problem: Problem, eta: Array, frequencies: bool, inflation: Array | float = 1
) -> tuple[Array, Array | None]:
    """The derivatives of each row's loss: in eta, and in log r if it is estimated."""
    # A row of frequency w stands for w independent rows, each with 1/w of its score.
    share = (
        root_of(ratio(1, problem.observations)) if frequencies else jnp.ones_like(problem.weights)
    )
    share *= inflation
    scores = per_row(share, eta) * problem.likelihood.gradient(eta)
    if not problem.likelihood.estimates_dispersion:
        return scores, None
    return scores, share * problem.adjustment.scores(problem, eta)


def score_products(
    problem: Problem, eta: Array, frequencies: bool, inflation: Array | float = 1
) -> Array:
    """The meat of single rows, in the basis of theta and log r."""
    scores, of_r = _row_scores(problem, eta, frequencies, inflation)
    meat = -problem.design.gram(-(scores**2), scores if scores.ndim == 2 else None)
    if of_r is None:
        return meat
    edge = problem.design.rmatvec(scores * of_r)
    return jnp.block([[meat, edge[:, None]], [edge[None], inner(of_r, of_r).reshape(1, 1)]])


def row_meat(problem: Problem, eta: Array, root: Array, kind: str) -> Array:
    """Without clusters. It is a Gram matrix, or products with X if that would round too much."""
    inflation = jnp.ones_like(problem.weights)
    if kind in BY_LEVERAGE:
        rows = problem.likelihood.information(eta)
        spread = finite_or_zero(
            problem.design.row_variances(problem.hessian(rows).covariance_root())
        )
        inflation = (1 - ratio(rows.diagonal * spread, problem.observations)) ** -BY_LEVERAGE[kind]
    fixed = constant(problem)
    scores, of_r = _row_scores(fixed, constant(eta), kind != "survey", constant(inflation))

    def times(way: Array) -> Array:
        along = _scores_along(fixed, scores, of_r, way)
        product = fixed.design.rmatvec(per_row(along, eta) * scores).ravel()
        return product if of_r is None else jnp.append(product, inner(of_r, along))

    def by_products(_: object) -> Array:
        return in_basis(times, constant(root), problem.costs.products_at_once)

    if _omits_levels(root):
        return by_products(None)
    meat = score_products(problem, eta, kind != "survey", inflation)
    whitened = matmul(root.T, matmul(meat, root))
    meat, squares, found = constant((meat, root**2, whitened))
    noise = WORST_ROUNDINGS * eps(eta) * matmul(diagonal_of(meat), squares)
    found = when(any_of(noise > diagonal_of(found)), by_products, found)
    return with_derivatives_of(found, whitened)


def _scores_along(problem: Problem, scores: Array, of_r: Array | None, way: Array) -> Array:
    """(n,) each row's score in one direction of theta and log r."""
    size = problem.free.size
    moves = finite_or_zero(problem.design.matvec(way[:size].reshape(problem.free.shape)))
    along = (scores * moves).reshape(len(scores), -1).sum(axis=1)
    return along if of_r is None else along + of_r * way[size]


def _omits_levels(root: Array) -> bool:
    """Whether this is only the dense part of a `BlockRoot`, without a long factor's levels."""
    return root.shape[1] < len(root)


def cluster_meat(
    problem: Problem, eta: Array, root: Array, clusters: Groups
) -> tuple[Array, Array]:
    """The meat, and the number of clusters: with two groupings, the smaller number."""
    meat, count = _one_way_meat(problem, eta, root, clusters)
    if clusters.crossed is None:
        return meat, count
    # Cameron, Gelbach & Miller (2011)
    second, both = (_one_way_meat(problem, eta, root, own) for own in clusters.crossed)
    return _without_negative_part(meat + second[0] - both[0]), jnp.minimum(count, second[1])


def _one_way_meat(
    problem: Problem, eta: Array, root: Array, clusters: Groups
) -> tuple[Array, Array]:
    """With the factor G / (G - 1), as `sandwich::vcovCL(type = "HC0")` has; and the count G."""
    groups = (clusters.labels, clusters.bound)
    scores, of_r = _row_scores(problem, eta, frequencies=False)

    def summed(way: Array) -> Array:
        return jax.ops.segment_sum(_scores_along(problem, scores, of_r, way), *groups)

    if _omits_levels(root):
        sums = in_chunks(summed, root.T, problem.costs.products_at_once).T
    else:
        sums = problem.design.group_sums(scores, *groups).reshape(clusters.bound, -1)
        if of_r is not None:
            sums = jnp.column_stack([sums, jax.ops.segment_sum(of_r, *groups)])
        sums = matmul(sums, root)
    count = jnp.sum(jax.ops.segment_sum(problem.likelihood.mass, *groups) > 0, dtype=eta.dtype)
    return matmul(sums.T, sums) * jnp.where(count > 1, count / (count - 1), jnp.nan), count


def within_clusters(design: Levels, counted: Array, clusters: Groups) -> Array:
    """Shaped as theta: the levels and the intercept, if no level spans two clusters.

    Each level's scores then sum to 0 within its cluster, so the sandwich cannot see its variance.
    """

    def is_nested(labels: Array) -> Array:
        one = (
            jnp.zeros(design.shape[1], labels.dtype)
            .at[design.level]
            .max(jnp.where(counted, labels, 0))
        )
        return all_of((take(one, design.level) == labels) | ~counted)

    nested = is_nested(clusters.labels)
    nested = nested if clusters.crossed is None else nested | is_nested(clusters.crossed[0].labels)
    return jnp.full(design.shape[1], nested).at[design.others[1:]].set(False)


def _without_negative_part(meat: Array) -> Array:
    """A difference of sandwiches can have a negative variance in some directions."""
    values, vectors = jnp.linalg.eigh(constant(meat))
    return meat - matmul(vectors * jnp.minimum(values, 0), vectors.T)
