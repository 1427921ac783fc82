"""`pgem.fit_path`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.arrays import as_float
from pgem.compilation import quick_jit
from pgem.families import Binomial, Family
from pgem.fitting import Outcome, conclude, report, solver_and_budget
from pgem.implicit import Solution, differentiable
from pgem.inputs import Inputs, gather_inputs
from pgem.numerics import is_traced, per_row, ratio, select, when
from pgem.penalties import Lasso, Ridge, WeightedPenalty
from pgem.problem import Problem, bind
from pgem.pytree import Pytree, static
from pgem.results import Fit, Status, has_converged
from pgem.solvers import Solver, State, driver, proximal, solve
from pgem.solvers.base import status_of

_PATH_TOL = 1e-3
# The null model decides the whole grid, so it is fitted far more closely.
_NULL_TOL = 1e-10
# An elastic net's grid is that of at least this l1_ratio, as in glmnet.
_LEAST_L1_RATIO = 1e-3
# Rows times strengths for which predictors are held at once.
_HELD_PREDICTORS = 2**22


class Grid(Pytree):
    """The user's strengths, or how to choose some."""

    lams: Array | None
    min_ratio: Array | None
    count: int = static()
    may_hold_zero: bool = static()

    def below(self, largest: Array, default_ratio: Any) -> Array:
        if self.lams is not None:
            return self.lams
        least = default_ratio if self.min_ratio is None else self.min_ratio
        largest = jnp.where(jnp.isfinite(largest) & (largest > 0), largest, 1)
        return largest * least ** np.linspace(0, 1, self.count, dtype=largest.dtype)


def as_grid(lams: Any, n_lams: int, min_ratio: Any, dtype: Any) -> Grid:
    if not (isinstance(n_lams, int | np.integer) and n_lams >= 1):
        raise ValueError(f"n_lams must be a whole number, 1 or more, not {n_lams!r}.")
    if min_ratio is not None and not is_traced(min_ratio) and not 0 < min_ratio <= 1:
        raise ValueError(f"min_ratio must lie in (0, 1], not {min_ratio}.")
    lams = as_float("lams", lams, dtype)
    if lams is None:
        return Grid(None, as_float("min_ratio", min_ratio, dtype), int(n_lams), False)
    if lams.ndim != 1 or len(lams) == 0:
        raise ValueError(f"lams must be a non-empty vector, not of shape {lams.shape}.")
    if is_traced(lams):
        return Grid(lams, None, len(lams), True)
    known = np.asarray(lams)
    if (bad := ~(np.isfinite(known) & (known >= 0))).any():
        place = int(bad.argmax())
        raise ValueError(
            f"lams is {known[place]:g} at {place}: it must be finite and not negative."
        )
    return Grid(lams, None, len(lams), bool((known == 0).any()))


def at_unit_strength(penalty: Any) -> WeightedPenalty:
    if not isinstance(penalty, WeightedPenalty):
        raise TypeError(
            f"A path needs Lasso(), ElasticNet(), Bridge() or Ridge(), not {penalty!r}."
        )
    if penalty.lam is not None:  # type: ignore[attr-defined]
        raise ValueError("Leave lam out of a path's penalty, and pass the strengths as lams=.")
    return penalty.replace(lam=1.0)


def fit_path(
    X: Any,
    y: Any,
    *,
    family: Family = Binomial(),
    penalty: WeightedPenalty = Lasso(),
    lams: Any = None,
    n_lams: int = 100,
    min_ratio: Any = None,
    solver: Solver | None = None,
    trials: Any = None,
    weights: Any = None,
    offset: Any = None,
    intercept: bool = True,
    standardize: bool = False,
    tol: Any = None,
    max_iter: Any = None,
) -> Fit:
    """Fit at many strengths in one jitted call, each from the fits at larger ones.

    Args:
        penalty: `Lasso`, `ElasticNet`, `Bridge` or `Ridge`, without `lam`.
        lams: (L,) strengths in any order. By default `n_lams` of them fall geometrically from
            the smallest that zeroes every penalised coefficient. A ridge's begin where it shrinks
            each column a hundredfold.
        min_ratio: the last default strength over the first: 1e-4, or 1e-2 with fewer rows than
            columns, and 1e-7 for a ridge.
        tol: for sparse penalties, the largest KKT violation over lam; by default 1e-3.
        max_iter: for each strength.

    The other arguments are those of `fit`.

    Returns:
        A `Fit` whose arrays have a leading axis of length L, in the order of its `lams`.

    >>> path = pgem.fit_path([[-1.0], [1.0]], [0, 1], n_lams=2, min_ratio=0.5)
    >>> path.lams.tolist(), [round(b, 2) for b in path.coef[:, 0].tolist()]
    ([1.0, 0.5], [0.0, 1.1])
    """
    rows = {"trials": trials, "weights": weights, "offset": offset}
    flags = {"intercept": intercept, "standardize": standardize}
    inputs = gather_inputs(
        X, y, family=family, penalty=at_unit_strength(penalty), tol=tol, **rows, **flags
    )
    grid = as_grid(lams, n_lams, min_ratio, inputs.y.dtype)
    result = _fit_path(inputs, grid, *solver_and_budget(solver, max_iter))
    report(result, inputs)
    return result


def path_of(inputs: Inputs, grid: Grid, solver: Solver, max_iter: Array) -> Fit:
    problem = bind(inputs, matrix_free=solver.matrix_free)
    fixed = lax.stop_gradient((problem, grid))
    if problem.penalty.sparse is None:
        lams = grid.below(_largest_ridge(problem), 1e-7)
        outcomes = _follow_ridge(fixed[0], solver, lax.stop_gradient(lams), max_iter)
    else:
        may_separate = inputs.penalty.factors is not None  # type: ignore[union-attr]
        null, outcomes = _follow_sparse(*fixed, solver, max_iter, may_separate)
        lams = grid.lams
        if lams is None:
            found = Solution(null.theta, null.dispersion, problem.predictor(null.theta))
            at_null, solution = differentiable(
                problem.unpenalised_part(), found, has_converged(null.status)
            )
            lams = _sparse_grid(problem.replace(likelihood=at_null.likelihood), grid, solution.eta)

    def concluded(pair: tuple[Array, Outcome]) -> Fit:
        lam, outcome = pair
        scaled = problem.scaled(_positive(lam))
        status = status_of(
            (~(jnp.isfinite(lam) & (lam >= 0)), Status.INVALID_INPUT), otherwise=outcome.status
        )
        eta = lax.stop_gradient(scaled).predictor(outcome.theta)
        return conclude(inputs, scaled, outcome._replace(status=status), eta)

    held = _HELD_PREDICTORS // (len(problem.weights) * problem.free[0].size)
    batch = max(
        size for size in range(1, grid.count + 1) if grid.count % size == 0 and size <= max(held, 1)
    )
    path = lax.map(concluded, (lams, outcomes), batch_size=batch)
    if grid.may_hold_zero:
        path = _with_unpenalised(path, inputs, lams == 0, max_iter)
    return path.replace(lams=lams)


_fit_path = quick_jit(path_of)


def _positive(lams: Array) -> Array:
    """A stand-in for strengths that are invalid or are fitted apart."""
    return jnp.where(jnp.isfinite(lams) & (lams > 0), lams, 1)


def _with_unpenalised(path: Fit, inputs: Inputs, zero: Array, max_iter: Array) -> Fit:
    """A strength of 0 is another problem, in which any column may be aliased or separate."""
    ridge = Ridge(jnp.where(zero.any(), 0, 1).astype(inputs.y.dtype))
    problem = bind(inputs.replace(penalty=ridge, tol=None))
    solver, _ = solver_and_budget(None, None)
    state = solve(lax.stop_gradient(problem), solver, None, jnp.where(zero.any(), max_iter, 0))
    fit = conclude(inputs, problem, Outcome.of(state), state.eta)
    return jax.vmap(lambda is_zero, own: select(is_zero, fit, own))(zero, path)


def _largest_ridge(problem: Problem) -> Array:
    weights = problem.likelihood.curvature(problem.null_eta(problem.null_theta())).diagonal
    weights = weights.reshape(len(weights), -1).mean(axis=1)
    curvature = problem.design.moments(weights)[1] * jnp.sum(weights)
    return 100 * jnp.max(ratio(curvature, problem.penalty.diagonal))


def _follow_ridge(problem: Problem, solver: Solver, lams: Array, max_iter: Array) -> Outcome:
    def at(theta: Array, lam: Array) -> tuple[Array, Outcome]:
        state = solve(problem.scaled(lam), solver, problem.coordinates.to_params(theta), max_iter)
        return jnp.where(has_converged(state.status), state.theta, theta), Outcome.of(state)

    order = jnp.argsort(-_positive(lams))
    outcomes = lax.scan(at, problem.null_theta(), _positive(lams)[order])[1]
    return jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], outcomes)


def _sparse_grid(problem: Problem, grid: Grid, null_eta: Array) -> Array:
    """The grid, given the predictor of the model with no penalised coefficient."""
    penalty: Any = problem.penalty
    gradient = problem.gradient(jnp.zeros_like(penalty.mean), null_eta)
    slopes = penalty.sparse.weights * penalty.sparse.scale
    slopes = jnp.maximum(slopes, _LEAST_L1_RATIO * penalty.diagonal / penalty.sparse.scale)
    largest = jnp.max(
        ratio(jnp.abs(gradient), jnp.broadcast_to(per_row(slopes, gradient), gradient.shape))
    )
    rows = jnp.maximum(jnp.sum(problem.weights), jnp.sum(problem.weights > 0, dtype=largest.dtype))
    return grid.below(largest, jnp.where(rows < len(slopes) - 1, 1e-2, 1e-4).astype(largest.dtype))


class _Progress(NamedTuple):
    state: State  # at the last strength
    before: Array  # theta at the one before that
    null: Array
    lams: Array  # falling


def _follow_sparse(
    problem: Problem, grid: Grid, solver: Solver, max_iter: Array, may_separate: bool
) -> tuple[Outcome, Outcome]:
    """The null model, as the fit at an infinite strength, and then the fit at each strength."""
    dtype = problem.weights.dtype
    infinite = float(jnp.finfo(dtype).max) ** 0.3
    theta = problem.null_theta()
    start = solver.init_at(problem, theta, problem.predictor(theta))
    hopeless = status_of((start.status == Status.INVALID_INPUT, Status.INVALID_INPUT))
    hopeless = driver.with_final_status(problem, start.replace(status=hopeless)).status
    if may_separate:
        scout = driver.unpenalised_fit(problem, problem.may_separate)
        separated = (scout.status == Status.SEPARATED) & (hopeless != Status.INVALID_INPUT)
        hopeless = status_of((separated, Status.SEPARATED), otherwise=hopeless)
        start = start.replace(theta=scout.theta)
    given = jnp.ones(grid.count, dtype) if grid.lams is None else _positive(grid.lams)
    order = jnp.argsort(-given)

    def at(progress: _Progress, i: Array) -> tuple[_Progress, Outcome]:
        last, lams = progress.state, progress.lams
        lam = jnp.where(i < 0, infinite, lams[i])
        scaled = problem.scaled(lam).at(last.dispersion)
        scaled = scaled.replace(
            default_kkt_tol=jnp.where(i < 0, _NULL_TOL, _PATH_TOL).astype(dtype)
        )
        pace = ratio(jnp.log(lams[i - 1] / lam), jnp.log(lams[i - 2] / lams[i - 1]))
        theta = _extrapolated(scaled, last.theta, progress.before, jnp.where(i > 1, pace, 0))
        state = solver.init_at(scaled, theta, scaled.predictor(theta))
        state = state.replace(status=jnp.where(hopeless == Status.MAX_ITER, state.status, hopeless))
        if solver.self_checking:
            state = state.replace(memory=proximal.resumed(last.memory))
        state, convex = driver.from_warm_start(scaled, solver, state, progress.null, max_iter)
        # A strength that diverged is no start for the next.
        convex = select(convex.status == Status.NUMERICAL_FAILURE, last, convex)
        if grid.lams is None:
            first = lambda _: _sparse_grid(problem.at(state.dispersion), grid, state.eta)  # noqa: E731
            lams = when(i < 0, first, lams)
        null = jnp.where(i < 0, state.theta, progress.null)
        return _Progress(convex, last.theta, null, lams), Outcome.of(
            driver.with_final_status(scaled, state)
        )

    progress = _Progress(start, start.theta, start.theta, given[order])
    outcomes = lax.scan(at, progress, jnp.arange(-1, grid.count))[1]
    null = jax.tree.map(lambda leaf: leaf[0], outcomes)
    return null, jax.tree.map(lambda leaf: leaf[1:][jnp.argsort(order)], outcomes)


def _extrapolated(problem: Problem, theta: Array, before: Array, pace: Array) -> Array:
    """Carry on as the last step along the path did, but let no coefficient cross zero."""
    ahead = theta + jnp.minimum(pace, 1.5) * (theta - before)
    return jnp.where((ahead * theta > 0) | per_row(problem.penalty.unpenalised, theta), ahead, 0)
