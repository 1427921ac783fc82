"""`pgem.cross_validate`."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from pgem.families import Binomial, Family, as_family
from pgem.inputs import Inputs, Model, Source, read
from pgem.inputs.arguments import Context, Features, Missing, PerRow, Response, y_or_data
from pgem.inputs.arrays.padding import first_rows
from pgem.numerics import is_traced, non_negative, per_row, ratio, select
from pgem.numerics.arrays import as_argument, on_host
from pgem.numerics.compilation import executable, program
from pgem.numerics.control import counted
from pgem.numerics.driving import showing_progress, sweep, tick
from pgem.numerics.platforms import by_platform
from pgem.numerics.precision import in_data_precision
from pgem.numerics.pytree import Pytree, static
from pgem.paths import following, leave_one_out, metrics, relaxing, tuning
from pgem.paths.folds import Folds, Splitter, are_labels, is_leave_one_out
from pgem.paths.grid import Grid, as_grid
from pgem.paths.lengthening import until_level
from pgem.paths.metrics import FoldScores
from pgem.paths.path import at_unit_strength
from pgem.penalties import Bounds, Lasso, WeightedPenalty
from pgem.results import CrossValidation, Fit, Params, has_converged, warn_of
from pgem.solvers import Search, Solver
from pgem.solvers.kkt import warn_if_short


@in_data_precision
def cross_validate(
    X: Features,
    y: Response = None,
    *,
    data: Response = None,
    key: Array | int | None = None,
    folds: int | PerRow | Splitter = 10,
    groups: PerRow = None,
    metric: str = "deviance",
    family: Family | str = Binomial(),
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
    zero: PerRow = None,
    intercept: bool = True,
    standardize: bool = False,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    relax: bool | float = False,
    keep: bool = False,
    missing: Missing = "raise",
    context: Context = None,
    progress: bool | None = None,
) -> CrossValidation:
    """Choose a strength by cross-validation. Folds are weights over one X, compiled once.

    A fold is fitted at lam times its share of the total weight, so that a strength means the same
    for each row in the folds and in the refit. Without `lams` or `min_ratio`, the strengths are
    spread over twice and then three times the usual range while weaker ones may score better.

    Args:
        key: a `jax.random.key` that deals rows to folds, stratified by y.
        folds: how many; or (n,) labels of any type, which need no key and must be known when
            traced; or after a formula the name of their column; or a splitter of scikit-learn's.
            "loo" approximates leaving out each row by one Newton step, and refits nothing.
        groups: (n,) labels, or their column. A group's rows stay in one fold.
        metric: "deviance" (per unit of weight), "misclassification" or, for a binomial, "auc". The
            deviance of counts is -2·log-likelihood, so that it compares between values of r.
        relax: True also chooses the share of the unpenalised refit, among 0, 0.25, 0.5, 0.75 and 1,
            and the result is that of the best share. A number fixes it.
        keep: whether to give `predictions`: each row's by the fold that held it out, at `best_lam`.

    The other arguments are those of `fit_path`.

    Returns:
        A `CrossValidation`, with the scores, the path on all rows, and the best fit on it.

    Raises:
        ValueError: as `fit_path` does, for a metric that the family lacks, and if no strength has
            a score.

    Warns:
        ConvergenceWarning: outside transformations, if some fit did not converge. If that is a
            fold's, its strength gets no score.

    >>> X, y = [[-2.0], [-1.0], [1.0], [2.0]] * 5, [0, 0, 1, 1] * 5
    >>> cv = pgem.cross_validate(X, y, key=jax.random.key(0), folds=2, n_lams=4)
    >>> bool(cv.best_lam <= cv.one_se_lam), cv.fit.coef.shape
    (True, (1,))
    """
    if is_traced(folds):
        raise ValueError(
            "folds fixes the result's shape: under jit, pass a number or a NumPy array."
        )
    if are_labels(folds) and groups is not None:
        raise ValueError("Labels as folds= already place each row: leave groups= out.")
    labels, name = (folds, "folds") if are_labels(folds) else (groups, "groups")
    unit = at_unit_strength(penalty)
    bounds = Bounds.of(lower, upper)
    model = Model(family := as_family(family), unit, intercept, standardize, tol=tol, bounds=bounds)
    relaxing.check_request(relax, model)
    source = Source(
        X, y_or_data(y, data), trials, weights, offset, missing, context, labels, name, zero=zero
    )
    given = read(source, model)
    if metric not in family.metrics:
        raise ValueError(
            f"For {type(family).__name__}, metric must be one of {list(family.metrics)}, not "
            f"{metric!r}."
        )
    grid = as_grid(lams, n_lams, min_ratio, given.dtype)
    search = Search.of(solver, max_iter)
    if alone := is_leave_one_out(folds):
        leave_one_out.check_request(given, relax, keep)
    shares = relaxing.SHARES if isinstance(relax, bool | np.bool_) else (float(relax),)
    inputs = given.padded(
        solver, rounds=tuning.FITS_IN_A_STRENGTH * grid.count * (2 if alone else 8)
    )
    dealt = leave_one_out.parts(given, inputs) if alone else Folds.of(folds, key, given, inputs)
    with showing_progress(progress, "strengths", grid.count * (1 if alone else dealt.count + 1)):
        settings = metric, shares if relax else None, alone, bool(keep)
        result = _validated(_Job(inputs, grid, search, dealt, *settings))
    path = given.reported(result.path)
    if not is_traced(result):
        chosen = on_host(result.best_index), on_host(result.one_se_index)
        warn_if_short(path[np.unique(chosen)], given.model, tuning.HARMLESS_VIOLATION)
    warn_of(result.fold_status, "fits of folds, whose strengths get no score")
    if (
        not is_traced(result)
        and np.isnan(on_host(result.mean)).all()
        and on_host(path.converged).any()
    ):
        raise ValueError(
            f"No strength has a {metric} score: at each some fold's fit fails, or no fold can be "
            "scored. Use other folds, so that the fitted and the held rows have every class."
        )
    by_row = {name: getattr(result, name) for name in ("folds", "predictions")}
    by_row = jax.tree.map(lambda own: first_rows(own, given.shape[0]), by_row)
    return result.replace(path=path, **by_row)


class _Job(Pytree):
    inputs: Inputs
    grid: Grid
    search: Search
    folds: Folds
    metric: str = static()
    shares: tuple[float, ...] | None = static()  # of the unpenalised refit
    leaves_one_out: bool = static()
    keep: bool = static()


class _Fold(NamedTuple):
    training: Inputs
    held: Array  # the weights of the rows that are held out
    size: Array  # their mass
    lams: Array


@program
def _validated(job: _Job) -> CrossValidation:
    validate = _by_single_rows if job.leaves_one_out else _by_folds
    result = until_level(lambda grid: validate(job.replace(grid=grid)), job.inputs, job.grid)
    return result.replace(leaves_one_out=job.leaves_one_out)


def _by_single_rows(job: _Job) -> CrossValidation:
    scored = leave_one_out.scored_path(job.inputs, job.grid, job.search, job.folds, job.metric)
    return _choose(job.inputs, *scored, job.folds.labels, metric=job.metric)


def _by_folds(job: _Job) -> CrossValidation:
    count = job.folds.count + 1

    def side_by_side() -> tuple[list[Fit], list[FoldScores]]:
        rounds = _all_rounds(job)
        tick(count * job.grid.count)
        return rounds

    rounds = by_platform(lambda: sweep(count, partial(_round, job)), side_by_side, job.inputs)
    pairs = zip(*rounds, strict=True)
    results = [_choose(job.inputs, *pair, job.folds.labels, metric=job.metric) for pair in pairs]
    return results[0] if job.shares is None else _best_share(results, shares=job.shares)


def _round(
    job: _Job, number: Array, whole: list[Fit] | None = None
) -> tuple[list[Fit], list[FoldScores]]:
    """Round 0 holds nothing out. It chooses the strengths, and its paths are kept as `whole`."""
    inputs = job.inputs
    lams = job.grid.unchosen(inputs.y.dtype)
    if whole is not None:
        assert whole[0].lams is not None
        lams = select(number == 0, lams, whole[0].lams)
    fold = _split(inputs, job.folds, number, lams)
    problem, path = following.follow(fold.training, job.grid, job.search, fold.lams)
    paths = [path]
    if job.shares is not None:
        given = fold.training, problem, path, relaxing.refits(fold.training, path)
        paths = [relaxing.blended(*given, as_argument(s, inputs.y.dtype)) for s in job.shares]

    def scored(path: Fit) -> FoldScores:
        scores = _scores(inputs, fold.held, path, metric=job.metric)
        return FoldScores(scores, path.status, fold.size, path.params if job.keep else None)

    scores = [scored(path) for path in paths]
    return paths if whole is None else select(number == 0, paths, whole), scores


@executable(rounds=np.inf)
def _all_rounds(job: _Job) -> tuple[list[Fit], list[FoldScores]]:
    """The paths of round 0 and the scores of every round, all solved side by side."""
    job = job.replace(grid=job.grid.replace(lams=following.strengths(job.inputs, job.grid)))
    paths, scores = jax.vmap(partial(_round, job))(jnp.arange(job.folds.count + 1, dtype=jnp.int32))
    return jax.tree.map(lambda leaf: leaf[0], paths), scores


@executable()
def _best_share(results: list[CrossValidation], *, shares: tuple[float, ...]) -> CrossValidation:
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)
    means = jnp.take_along_axis(stacked.mean, stacked.best_index[:, None], axis=1)[:, 0]
    best = jnp.argmin(jnp.nan_to_num(-means if stacked.metric == "auc" else means, nan=jnp.inf))
    share = jnp.array(shares, means.dtype)[best]
    return jax.tree.map(lambda leaf: leaf[best], stacked).replace(
        relax=share, relaxed_means=stacked.mean
    )


@executable()
def _split(inputs: Inputs, folds: Folds, number: ArrayLike, lams: ArrayLike) -> _Fold:
    given = inputs.usable_weights() if inputs.weights is None else inputs.weights
    fitted, held = (jnp.where(mask, given, 0) for mask in folds.masks(jnp.asarray(number)))

    def mass(weights: Array) -> Array:
        return jnp.sum(inputs.likelihood(non_negative(weights)).mass)

    share = ratio(mass(fitted), mass(given))
    return _Fold(inputs.replace(weights=fitted), non_negative(held), mass(held), share * lams)


@executable(rounds=100)
def _scores(inputs: Inputs, weights: Array, path: Fit, *, metric: str) -> Array:
    def score(fit: Fit) -> Array:
        eta = inputs.predictor(fit.params.stacked, weights > 0)
        return jnp.where(fit.converged, metrics.score(inputs, weights, fit, eta, metric), jnp.nan)

    return following.map_strengths(score, path, inputs)


@executable()
def _choose(
    inputs: Inputs, path: Fit, by_fold: FoldScores, folds: Array, *, metric: str
) -> CrossValidation:
    scores, status, sizes, params = jax.tree.map(lambda values: values[1:], by_fold)
    # A fold that no fit could be scored on, as for want of a class, says nothing of any strength.
    says_nothing = jnp.all(jnp.isnan(scores), axis=1) & jnp.any(has_converged(status), axis=1)
    mean, std_error = _pooled(scores, jnp.where(says_nothing, 0, sizes))
    loss = jnp.where(
        path.converged & jnp.isfinite(mean), -mean if metric == "auc" else mean, jnp.inf
    )

    def strongest_within(limit: Array) -> Array:
        return lax.argmax(jnp.where(loss <= limit, jnp.asarray(path.lams), -1), 0, jnp.int32)

    best = strongest_within(jnp.min(loss))
    one_se = strongest_within(loss[best] + jnp.nan_to_num(std_error[best]))
    result = CrossValidation(scores, mean, std_error, best, one_se, path, status, folds + 0, metric)
    if params is None:
        return result
    return result.replace(
        predictions=_held_out(inputs, folds, jax.tree.map(lambda own: own[:, best], params))
    )


def _held_out(inputs: Inputs, folds: Array, by_fold: Params) -> Array:
    def predicted(fold: Array | int) -> Array:
        eta, family = inputs.main_predictor(jax.tree.map(lambda own: own[fold], by_fold).stacked)
        return family.mean(eta)

    def add(fold: Array, found: Array) -> Array:
        return jnp.where(per_row(folds == fold, found), predicted(fold), found)

    return counted(len(by_fold.coef), add, jnp.full_like(predicted(0), jnp.nan))


def _pooled(scores: Array, sizes: Array) -> tuple[Array, Array]:
    scored = (sizes > 0)[:, None]
    shares = sizes[:, None] / jnp.sum(sizes)
    scores = jnp.where(scored, scores, 0)
    mean = jnp.sum(shares * scores, axis=0)
    variance = jnp.sum(shares * (scores - mean) ** 2, axis=0)
    return mean, jnp.sqrt(variance / (jnp.sum(scored, dtype=mean.dtype) - 1))
