"""`pgem.cross_validate`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem import metrics
from pgem.arrays import as_numbers
from pgem.compilation import quick_jit
from pgem.families import Binomial, Family, Likelihood, NegativeBinomial
from pgem.fitting import report, solver_and_budget, warn_of
from pgem.frames import names_of
from pgem.grid import Grid, as_grid
from pgem.inputs import Inputs, gather_inputs
from pgem.numerics import is_traced, ratio
from pgem.path import at_unit_strength, map_strengths, null_model, path_of
from pgem.penalties import Lasso, WeightedPenalty
from pgem.penalties.base import non_negative
from pgem.problem import bind, likelihood_of
from pgem.pytree import Pytree, static
from pgem.results import Fit
from pgem.solvers import Solver


class CrossValidation(Pytree):
    """Held-out scores along a path, for L strengths and F folds.

    Attributes:
        scores: (F, L); NaN where a fold's fit failed or its score is undefined.
        mean, std_error: (L,) over the folds that have a score, weighted by their size.
        best_index, one_se_index: the best strength, and the largest within one standard error.
        path: the `Fit` of all rows at each strength.
        fold_status: (F, L).
        folds: (n,) each row's fold.

    >>> X, y = [[-2.0], [-1.0], [1.0], [2.0]] * 5, [0, 0, 1, 1] * 5
    >>> pgem.cross_validate(X, y, folds=[0] * 8 + [1] * 12, n_lams=4).scores.shape
    (2, 4)
    """

    scores: Array
    mean: Array
    std_error: Array
    best_index: Array
    one_se_index: Array
    path: Fit
    fold_status: Array
    folds: Array
    metric: str = static()

    @property
    def lams(self) -> Any:
        return self.path.lams

    @property
    def best_lam(self) -> Array:
        return self.lams[self.best_index]

    @property
    def one_se_lam(self) -> Array:
        return self.lams[self.one_se_index]

    @property
    def fit(self) -> Fit:
        """The model refitted on all rows at `best_lam`."""
        return self.path[self.best_index]

    @property
    def one_se_fit(self) -> Fit:
        return self.path[self.one_se_index]


def cross_validate(
    X: Any,
    y: Any,
    *,
    key: Array | None = None,
    folds: Any = 10,
    metric: str = "deviance",
    family: Family = Binomial(),
    penalty: WeightedPenalty = Lasso(),
    lams: Any = None,
    n_lams: int = 100,
    min_ratio: Any = None,
    solver: Solver | None = None,
    tol: Any = None,
    max_iter: Any = None,
    **data: Any,
) -> CrossValidation:
    """Choose a strength by cross-validation. Folds are weights over one X, compiled once.

    A fold is fitted at lam times its share of the total weight, so that a strength means the same
    for each row in the folds and in the refit.

    Args:
        key: a `jax.random.key` that deals rows to folds, stratified by y.
        folds: how many; or (n,) labels, which need no key and must be known when traced.
        metric: "deviance" (per unit of weight), "misclassification" or, for a binomial, "auc". The
            negative binomial's deviance is -2·log-likelihood, since r differs between fits.
        data: `trials`, `weights`, `offset`, `intercept` and `standardize`.

    The other arguments are those of `fit_path`.

    >>> X, y = [[-2.0], [-1.0], [1.0], [2.0]] * 5, [0, 0, 1, 1] * 5
    >>> cv = pgem.cross_validate(X, y, key=jax.random.key(0), folds=2, n_lams=4)
    >>> bool(cv.best_lam <= cv.one_se_lam), cv.fit.coef.shape
    (True, (1,))
    """
    if "start" in data:
        raise TypeError("cross_validate takes no start=.")
    inputs = gather_inputs(X, y, family=family, penalty=at_unit_strength(penalty), tol=tol, **data)
    _check_metric(metric, family)
    assignment, count = _as_folds(folds, key, len(inputs.y))
    grid = as_grid(lams, n_lams, min_ratio, inputs.y.dtype)
    result = _cross_validate(
        inputs, grid, *solver_and_budget(solver, max_iter), assignment, count, metric
    )
    result = result.replace(path=report(result.path, inputs, names_of(X)))
    warn_of(result.fold_status, "fits of folds, which get no score")
    if not is_traced(result) and np.isnan(result.mean).all() and result.path.converged.any():
        raise ValueError(
            f"No fold has a {metric} score: use fewer folds, so that each holds every class."
        )
    return result


def _check_metric(metric: str, family: Family) -> None:
    usable = (
        ["deviance"] if isinstance(family, NegativeBinomial) else ["deviance", "misclassification"]
    )
    usable += ["auc"] * isinstance(family, Binomial)
    if metric not in usable:
        raise ValueError(
            f"For {type(family).__name__}, metric must be one of {usable}, not {metric!r}."
        )


def _as_folds(folds: Any, key: Array | None, n: int) -> tuple[Any, int]:
    """The labels or a key to draw them with, and the number of folds."""
    if is_traced(folds):
        raise ValueError(
            "folds fixes the result's shape: under jit, pass a number or a NumPy array."
        )
    labels = np.asarray(as_numbers("folds", folds))
    if labels.ndim == 0:
        if not (2 <= labels <= n and labels % 1 == 0):
            raise ValueError(f"folds must be a whole number from 2 to the {n} rows, not {folds}.")
        if key is None:
            raise ValueError(
                "Pass key=jax.random.key(0) to draw folds, or each row's fold as folds=."
            )
        return {"key": key}, int(labels)
    if labels.shape != (n,) or not np.isfinite(labels).all():
        raise ValueError(f"folds must be a number, or a finite label for each of the {n} rows.")
    distinct, labels = np.unique(labels, return_inverse=True)
    if len(distinct) < 2:
        raise ValueError("folds must hold at least two different labels.")
    return {"labels": labels.astype(np.int32)}, len(distinct)


def _deal(key: Array, inputs: Inputs, weights: Array, count: int) -> Array:
    """Sort the rows by response, ties at random and dropped rows last, and deal them in turn."""
    y = inputs.y if inputs.y.ndim == 1 else jnp.argmax(inputs.y, axis=1)
    y = y if inputs.trials is None else ratio(y, inputs.trials)
    # Drawn by rank among the live rows, so that a dropped row changes no other's fold.
    ranks = jnp.cumsum(weights > 0, dtype=jnp.uint32)
    ties = jax.vmap(lambda rank: jax.random.bits(jax.random.fold_in(key, rank), dtype=jnp.uint32))(
        ranks
    )
    order = jnp.lexsort((ties, y, weights == 0))
    return jnp.zeros(len(y), jnp.int32).at[order].set(jnp.arange(len(y), dtype=jnp.int32) % count)


@functools.partial(quick_jit, static_argnames=("count", "metric"), rounds=30)
def _cross_validate(
    inputs: Inputs,
    grid: Grid,
    solver: Solver,
    max_iter: Array,
    assignment: dict[str, Array],
    count: int,
    metric: str,
) -> CrossValidation:
    given = jnp.ones(len(inputs.y), inputs.y.dtype) if inputs.weights is None else inputs.weights
    weights = non_negative(given)
    folds = (
        assignment["labels"]
        if "labels" in assignment
        else _deal(assignment["key"], inputs, weights, count)
    )

    if grid.lams is None:
        problem = bind(inputs, matrix_free=solver.matrix_free)
        grid = grid.replace(lams=grid.strengths(problem, null_model(inputs, problem, grid)))

    def without(fold: Array) -> tuple[Fit, tuple[Array, Array, Array]]:
        held = jnp.where(folds == fold, weights, 0)
        likelihood = likelihood_of(inputs, held)
        size = jnp.sum(likelihood.mass)
        share = 1 - ratio(size, jnp.sum(likelihood_of(inputs, weights).mass))
        training = inputs.replace(weights=jnp.where(folds == fold, 0, given))
        path = path_of(training, grid.replace(lams=share * grid.lams), solver, max_iter)
        score = functools.partial(_score, metrics.BY_NAME[metric], inputs, likelihood)
        return path, (
            map_strengths(score, path, held.size * path.intercept[0].size),
            path.status,
            size,
        )

    # The last round holds nothing out, and its path is the one that is kept.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(without, jnp.int32(0))[0])
    path, by_fold = lax.scan(
        lambda _, fold: without(fold), blank, jnp.arange(count + 1, dtype=jnp.int32)
    )
    scores, status, sizes = (values[:-1] for values in by_fold)
    mean, std_error = _pooled(scores, sizes)
    loss = jnp.where(
        path.converged & jnp.isfinite(mean), -mean if metric == "auc" else mean, jnp.inf
    )

    def strongest_within(limit: Array) -> Array:
        return jnp.argmax(jnp.where(loss <= limit, grid.lams, -1))

    best = strongest_within(jnp.min(loss))
    one_se = strongest_within(loss[best] + jnp.nan_to_num(std_error[best]))
    return CrossValidation(scores, mean, std_error, best, one_se, path, status, folds, metric)


def _score(
    metric: Callable[[Any, Array], Array], inputs: Inputs, held: Likelihood, fit: Fit
) -> Array:
    held = held if fit.dispersion is None else held.replace(dispersion=fit.dispersion)
    score = metric(held, inputs.predictor(fit.params.stacked, held.mass > 0))
    return jnp.where(fit.converged, score, jnp.nan)


def _pooled(scores: Array, sizes: Array) -> tuple[Array, Array]:
    known = jnp.isfinite(scores)
    shares = jnp.where(known, sizes[:, None], 0)
    shares, scores = shares / jnp.sum(shares, axis=0), jnp.where(known, scores, 0)
    mean = jnp.sum(shares * scores, axis=0)
    variance = jnp.sum(shares * (scores - mean) ** 2, axis=0)
    return mean, jnp.sqrt(variance / (jnp.sum(known, axis=0, dtype=mean.dtype) - 1))
