"""`pgem.fit_path`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem.compilation import quick_jit
from pgem.families import Binomial, Family
from pgem.fitting import Outcome, conclude, report, solver_and_budget
from pgem.frames import names_of
from pgem.grid import Grid, as_grid
from pgem.inputs import Inputs, gather_inputs
from pgem.numerics import T, eps, per_row, ratio, select, when
from pgem.penalties import Lasso, Ridge, WeightedPenalty
from pgem.problem import Problem, bind
from pgem.results import Fit, Status, has_converged
from pgem.solvers import Solver, State, driver, proximal, solve, working_set
from pgem.solvers.base import RUNNING, status_of

_PATH_TOL = 1e-3
# Rows times strengths for which predictors are held at once.
_HELD_PREDICTORS = 2**22

Position = tuple[Array, Array]  # theta and eta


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
    flags: dict[str, Any] = {"intercept": intercept, "standardize": standardize}
    inputs = gather_inputs(
        X, y, family=family, penalty=at_unit_strength(penalty), tol=tol, **rows, **flags
    )
    grid = as_grid(lams, n_lams, min_ratio, inputs.y.dtype)
    result = _fit_path(inputs, grid, *solver_and_budget(solver, max_iter))
    return report(result, inputs, names_of(X))


def null_model(inputs: Inputs, problem: Problem, grid: Grid) -> State | None:
    """The fit with no penalised coefficient, if a sparse path has any use for it."""
    sparse, free_columns = problem.penalty.sparse, inputs.penalty.factors is not None  # type: ignore[union-attr]
    if sparse is None or not (grid.lams is None or free_columns or sparse.power is not None):
        return None
    # The intercept alone is no reason to form a matrix.
    problem = lax.stop_gradient(problem).replace(direct=problem.direct and free_columns)
    return driver.unpenalised_fit(problem, jnp.array(True))


def map_strengths(function: Callable[[Any], T], items: Any, predictor_size: int) -> T:
    """`vmap` over as many strengths at a time as leave their predictors small."""
    count, most = len(jax.tree.leaves(items)[0]), max(_HELD_PREDICTORS // predictor_size, 1)
    batch = max(size for size in range(1, min(count, most) + 1) if count % size == 0)
    return lax.map(function, items, batch_size=batch)


def path_of(inputs: Inputs, grid: Grid, solver: Solver, max_iter: Array) -> Fit:
    problem = bind(inputs, matrix_free=solver.matrix_free).replace(default_kkt_tol=_PATH_TOL)
    null = null_model(inputs, problem, grid)
    lams = grid.strengths(problem, null)
    fixed, solver, positive = lax.stop_gradient((problem, solver, _positive(lams)))
    order = jnp.argsort(-positive)
    if problem.penalty.sparse is None:
        outcomes = _follow_ridge(fixed, solver, positive[order], max_iter)
    else:
        outcomes = _follow_sparse(fixed, solver, positive[order], max_iter, null)
    outcomes = jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], outcomes)

    def concluded(pair: tuple[Array, Outcome]) -> Fit:
        lam, outcome = pair
        invalid = ~(jnp.isfinite(lam) & (lam >= 0))
        outcome = outcome._replace(
            status=status_of((invalid, Status.INVALID_INPUT), otherwise=outcome.status)
        )
        return conclude(
            inputs, problem.scaled(_positive(lam)), outcome, fixed.predictor(outcome.theta)
        )

    path = map_strengths(concluded, (lams, outcomes), len(problem.weights) * problem.free[0].size)
    if grid.may_hold_zero:
        path = _with_unpenalised(path, inputs, lams == 0, max_iter)
    return path.replace(lams=lams)


_fit_path = quick_jit(path_of, rounds=4)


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


def _follow_ridge(problem: Problem, solver: Solver, lams: Array, max_iter: Array) -> Outcome:
    def at(theta: Array, lam: Array) -> tuple[Array, Outcome]:
        state = solve(problem.scaled(lam), solver, problem.coordinates.to_params(theta), max_iter)
        return jnp.where(has_converged(state.status), state.theta, theta), Outcome.of(state)

    return lax.scan(at, problem.null_theta(), lams)[1]


def _follow_sparse(
    problem: Problem, solver: Solver, lams: Array, max_iter: Array, null: State | None
) -> Outcome:
    null_theta = problem.null_theta() if null is None else null.theta
    start = solver.init_at(problem, null_theta, problem.predictor(null_theta))
    # Bad input and separation are the same at every strength.
    hopeless = status_of(
        (start.status == Status.INVALID_INPUT, Status.INVALID_INPUT),
        (null is not None and null.status == Status.SEPARATED, Status.SEPARATED),
        (problem.likelihood.one_sided(problem.has_intercept), Status.SEPARATED),
    )
    gaps = -jnp.diff(jnp.log(lams), prepend=jnp.log(lams[:1]))
    paces = ratio(gaps, jnp.pad(gaps[:-1], (1, 0)))

    def at(carry: tuple[State, Position], plan: tuple[Array, Array]) -> tuple[Any, Outcome]:
        (last, before), (lam, pace) = carry, plan
        scaled = problem.scaled(lam).at(last.dispersion)
        state = working_set.resume(scaled, solver, last, *_extrapolated(scaled, last, before, pace))
        state = state.replace(status=jnp.where(hopeless == RUNNING, state.status, hopeless))
        if solver.self_checking:
            state = state.replace(memory=proximal.resumed(last.memory))
        state, convex = driver.from_warm_start(scaled, solver, state, null_theta, max_iter)
        # A strength that diverged is no start for the next.
        diverged = convex.status == Status.NUMERICAL_FAILURE
        theta, eta = select(diverged, (last.theta, last.eta), (convex.theta, convex.eta))
        outcome = Outcome.of(driver.with_final_status(scaled, state))
        return (convex.replace(theta=theta, eta=eta), (last.theta, last.eta)), outcome

    return lax.scan(at, (start, (start.theta, start.eta)), (lams, paces))[1]


def _extrapolated(problem: Problem, last: State, before: Position, pace: Array) -> Position:
    """Carry on as the last step along the path did, but let no coefficient cross zero."""
    ahead, eta = (
        now + jnp.minimum(pace, 1.5) * (now - then)
        for now, then in zip((last.theta, last.eta), before, strict=True)
    )
    kept = (ahead * last.theta > 0) | per_row(problem.penalty.unpenalised, ahead)
    theta = jnp.where(kept, ahead, 0)
    # Extrapolating eta too saves a pass over X, but compounds its rounding beyond float32's means.
    linear = jnp.all(theta == ahead) & (last.status == Status.CONVERGED) & (eps(eta) < 1e-10)
    return theta, when(~linear, lambda _: problem.predictor(theta), eta)
