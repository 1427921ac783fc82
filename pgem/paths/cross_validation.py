"""`pgem.cross_validate`."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from pgem.families import Binomial, Family
from pgem.inputs import Data, Inputs, Model, Source, as_key, read
from pgem.inputs.arguments import Context, Features, Missing, PerRow, Response
from pgem.numerics import is_traced, non_negative, ratio
from pgem.numerics.arrays import rearranged
from pgem.numerics.compilation import kernel, program
from pgem.numerics.driving import showing_progress, sweep
from pgem.paths import following, metrics
from pgem.paths.grid import Grid, as_grid
from pgem.paths.path import FITS_IN_A_STRENGTH, at_unit_strength
from pgem.penalties import Lasso, WeightedPenalty
from pgem.results import CrossValidation, Fit, warn_of
from pgem.solvers import Search, Solver
from pgem.solvers.kkt import warn_if_short


def cross_validate(
    X: Features,
    y: Response,
    *,
    key: Array | int | None = None,
    folds: int | PerRow = 10,
    metric: str = "deviance",
    family: Family = Binomial(),
    penalty: WeightedPenalty = Lasso(),
    lams: ArrayLike | None = None,
    n_lams: int = 100,
    min_ratio: ArrayLike | None = None,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    trials: PerRow = None,
    weights: PerRow = None,
    offset: PerRow = None,
    intercept: bool = True,
    standardize: bool = False,
    missing: Missing = "raise",
    context: Context = None,
    progress: bool | None = None,
) -> CrossValidation:
    """Choose a strength by cross-validation. Folds are weights over one X, compiled once.

    A fold is fitted at lam times its share of the total weight, so that a strength means the same
    for each row in the folds and in the refit.

    Args:
        key: a `jax.random.key` that deals rows to folds, stratified by y.
        folds: how many; or (n,) labels of any type, which need no key and must be known when
            traced; or after a formula the name of their column.
        metric: "deviance" (per unit of weight), "misclassification" or, for a binomial, "auc". The
            negative binomial's deviance is -2·log-likelihood, since r differs between fits.

    The other arguments are those of `fit_path`.

    >>> X, y = [[-2.0], [-1.0], [1.0], [2.0]] * 5, [0, 0, 1, 1] * 5
    >>> cv = pgem.cross_validate(X, y, key=jax.random.key(0), folds=2, n_lams=4)
    >>> bool(cv.best_lam <= cv.one_se_lam), cv.fit.coef.shape
    (True, (1,))
    """
    if is_traced(folds):
        raise ValueError(
            "folds fixes the result's shape: under jit, pass a number or a NumPy array."
        )
    labels = folds if isinstance(folds, str) or np.ndim(folds) > 0 else None
    data = read(
        Source(X, y, trials, weights, offset, missing, context, labels, "folds"),
        Model(family, at_unit_strength(penalty), intercept, standardize, tol=tol),
    )
    if metric not in family.metrics:
        raise ValueError(
            f"For {type(family).__name__}, metric must be one of {list(family.metrics)}, not "
            f"{metric!r}."
        )
    count = _fold_count(data, folds, key)
    grid = as_grid(lams, n_lams, min_ratio, data.dtype)
    inputs = data.padded(solver, rounds=FITS_IN_A_STRENGTH * grid.count * (count + 1))
    groups = data.grouped(inputs)
    assignment = _deal(as_key(key), inputs, np.int32(count)) if groups is None else groups.labels
    with showing_progress(progress, "strengths", grid.count * (count + 1)):
        search = Search.of(solver, max_iter)
        result = _cross_validate(inputs, grid, search, assignment, count=count, metric=metric)

    path = data.reported(result.path)
    warn_if_short(path, data.model)
    warn_of(result.fold_status, "fits of folds, which get no score")
    if not is_traced(result) and np.isnan(result.mean).all() and np.any(path.converged.tolist()):
        raise ValueError(
            f"No fold has a {metric} score: use fewer folds, so that each holds every class."
        )
    return result.replace(path=path, folds=rearranged(lambda f: f[: data.shape[0]], result.folds))


def _fold_count(data: Data, folds: int | PerRow, key: object) -> int:
    if data.groups is not None:
        return data.n_groups
    count, n = np.asarray(folds), data.shape[0]
    if not (count.dtype.kind in "iuf" and 2 <= count <= n and count % 1 == 0):
        raise ValueError(
            f"folds must be a whole number from 2 to the {n} rows, or a label for each, "
            f"not {folds}."
        )
    if key is None:
        raise ValueError("Pass key=jax.random.key(0) to draw folds, or each row's fold as folds=.")
    return int(count)


@kernel()
def _deal(key: Array, inputs: Inputs, count: np.int32) -> Array:
    """Sort the rows by response, ties at random and dropped rows last, and deal them in turn."""
    y = inputs.y if inputs.y.ndim == 1 else jnp.argmax(inputs.y, axis=1)
    y, live = y if inputs.trials is None else ratio(y, inputs.trials), inputs.usable_weights() > 0
    # Drawn by rank among the live rows, so that a dropped row changes no other's fold.
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.cumsum(live, dtype=jnp.uint32))
    ties = jax.vmap(lambda key: jax.random.bits(key, dtype=jnp.uint32))(keys)
    places = jnp.arange(len(y), dtype=jnp.int32)
    order = lax.sort(
        (~live, jnp.where(live, y, jnp.inf), jnp.where(live, ties, 0), places), num_keys=3
    )[3]
    return jnp.zeros_like(places).at[order].set(places % count)


class _Fold(NamedTuple):
    training: Inputs
    held: Array  # the weights of the rows that are held out
    size: Array  # their mass
    lams: Array


@program
def _cross_validate(
    inputs: Inputs, grid: Grid, search: Search, folds: Array, *, count: int, metric: str
) -> CrossValidation:
    lams = grid.lams
    if lams is None:
        unknown = np.ones(grid.count, inputs.y.dtype)
        whole = _split(inputs, folds, np.int32(count), unknown).training
        lams = following.begin(whole, grid, search)[0].lams

    def without(number: Array) -> tuple[Fit, tuple[Array, Array, Array]]:
        fold = _split(inputs, folds, number, lams)
        plan, progress = following.begin(fold.training, grid, search)
        path = following.follow(fold.training, plan._replace(lams=fold.lams), progress, grid)
        return path, (_scores(inputs, fold.held, path, metric=metric), path.status, fold.size)

    # The last round holds nothing out, and its path is the one that is kept.
    return _choose(*sweep(count + 1, without), folds, metric=metric)


@kernel()
def _split(inputs: Inputs, folds: Array, number: ArrayLike, lams: ArrayLike) -> _Fold:
    given = inputs.usable_weights() if inputs.weights is None else inputs.weights
    held = jnp.where(folds == number, non_negative(given), 0)
    size = jnp.sum(inputs.likelihood(held).mass)
    share = 1 - ratio(size, jnp.sum(inputs.likelihood(non_negative(given)).mass))
    training = inputs.replace(weights=jnp.where(folds == number, 0, given))
    return _Fold(training, held, size, share * lams)


@kernel(rounds=100)
def _scores(inputs: Inputs, weights: Array, path: Fit, *, metric: str) -> Array:
    def score(fit: Fit) -> Array:
        held = inputs.likelihood(weights)
        if held.estimates_dispersion:
            held = held.replace(dispersion=fit.dispersion)
        value = metrics.BY_NAME[metric](held, inputs.predictor(fit.params.stacked, held.mass > 0))
        return jnp.where(fit.converged, value, jnp.nan)

    return following.map_strengths(score, path, weights.size * math.prod(path.intercept.shape[1:]))


@kernel()
def _choose(
    path: Fit, by_fold: tuple[Array, Array, Array], folds: Array, *, metric: str
) -> CrossValidation:
    scores, status, sizes = (values[:-1] for values in by_fold)
    mean, std_error = _pooled(scores, sizes)
    loss = jnp.where(
        path.converged & jnp.isfinite(mean), -mean if metric == "auc" else mean, jnp.inf
    )

    def strongest_within(limit: Array) -> Array:
        return lax.argmax(jnp.where(loss <= limit, jnp.asarray(path.lams), -1), 0, jnp.int32)

    best = strongest_within(jnp.min(loss))
    one_se = strongest_within(loss[best] + jnp.nan_to_num(std_error[best]))
    return CrossValidation(scores, mean, std_error, best, one_se, path, status, folds + 0, metric)


def _pooled(scores: Array, sizes: Array) -> tuple[Array, Array]:
    known = jnp.isfinite(scores)
    shares = jnp.where(known, sizes[:, None], 0)
    shares, scores = shares / jnp.sum(shares, axis=0), jnp.where(known, scores, 0)
    mean = jnp.sum(shares * scores, axis=0)
    variance = jnp.sum(shares * (scores - mean) ** 2, axis=0)
    return mean, jnp.sqrt(variance / (jnp.sum(known, axis=0, dtype=mean.dtype) - 1))
