"""`folds="loo"`: each row is left out by one Newton step from the fit of all rows."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.families import Family
from pgem.inference.influence import influence
from pgem.inputs import Data, Inputs
from pgem.numerics import is_traced, top_rows
from pgem.numerics.arrays import on_host, rounded_up
from pgem.numerics.compilation import executable
from pgem.numerics.linalg import require_matrix_fits
from pgem.objective import Problem
from pgem.paths import following, tuning
from pgem.paths.folds import Folds
from pgem.paths.grid import Grid
from pgem.paths.metrics import FoldScores, score
from pgem.results import Fit
from pgem.solvers import Search


def check_request(data: Data, relax: bool | float, keep: bool) -> None:
    if relax:
        raise ValueError('relax= cannot be judged by folds="loo": pass a number of folds.')
    if keep:
        raise ValueError(
            'keep= needs fits of folds, which folds="loo" does not make: pass a number.'
        )
    if data.model.penalty and not data.model.penalty.is_sparse:
        _require_room(data.shape[1] + 1, data.model.family)
    if data.groups is not None:
        raise ValueError('folds="loo" leaves out rows, not groups: pass a number of folds.')


def _require_room(columns: int, family: Family) -> None:
    require_matrix_fits(columns * math.prod(family.class_shape), 'folds="loo"', "Use folds=10.")


def parts(data: Data, inputs: Inputs) -> Folds:
    """Those within which the rows' scores are pooled, for a standard error."""
    return Folds.of(min(tuning.LEFT_OUT_PARTS, data.shape[0]), 0, data, inputs)


def scored_path(
    inputs: Inputs, grid: Grid, search: Search, folds: Folds, metric: str
) -> tuple[Fit, FoldScores]:
    """The path on all rows, and the scores of each part."""
    problem, path = following.follow(inputs, grid, search, grid.unchosen(inputs.y.dtype))
    n, columns = problem.design.shape
    if problem.penalty.sparse is not None:  # only the support moves
        most = min(n, columns) if is_traced(path) else int(np.max(on_host(path.n_params)))
        columns = min(rounded_up(most + 1, 16, 2), columns)
        _require_room(columns, inputs.family)
    return path, _scores(inputs, problem, path, folds, metric=metric, columns=columns)


@executable(rounds=1000)
def _scores(
    inputs: Inputs, problem: Problem, path: Fit, folds: Folds, *, metric: str, columns: int
) -> FoldScores:
    """As the rounds of a cross-validation give them, the first of which is not used."""
    held = jnp.where(folds.labels == jnp.arange(-1, folds.count)[:, None], problem.weights, 0)

    def at_strength(fit: Fit) -> Array:
        assert fit.lams is not None
        own = problem.scaled(fit.lams).without(jnp.pad(fit.aliased, (1, 0)))
        own = own.at(fit.dispersion) if own.likelihood.estimates_dispersion else own
        theta = own.to_theta(fit)
        eta = own.predictor(theta)
        usable = fit.converged
        if columns < len(theta):
            used = (own.support(theta) | (theta != 0)).reshape(len(theta), -1).any(axis=1)
            rows = top_rows(used, columns)
            usable = usable & (jnp.sum(used[1:]) < columns)
            own = own.take(rows)
            theta = theta[rows]
        eta += influence(own, theta, eta, own.likelihood.curvature(eta)).move
        found = jax.vmap(lambda weights: score(inputs, weights, fit, eta, metric))(held)
        return jnp.where(usable, found, jnp.nan)

    sizes = jax.vmap(lambda weights: jnp.sum(inputs.likelihood(weights).mass))(held)
    scores = lax.map(at_strength, path).T
    return FoldScores(scores, jnp.zeros(scores.shape, jnp.int32), sizes)
