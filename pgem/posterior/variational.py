"""Variational Bayes, after Jaakkola & Jordan (2000): section 3 of the paper."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pgem.families import Binomial, Family, as_family
from pgem.inference import covariance as covariances
from pgem.inference.conclusion import conclude, is_at_optimum
from pgem.inference.evidence import laplace
from pgem.inputs import Data, Inputs, Model, Source, read
from pgem.inputs.arguments import Context, Features, Missing, PerRow, Response, y_or_data
from pgem.m_steps import Surrogate
from pgem.numerics import eps, finite_or_zero, inner, matmul
from pgem.numerics.compilation import executable, program
from pgem.numerics.differentiation import constant, constant_unless, fixed_point
from pgem.numerics.driving import showing_progress
from pgem.numerics.linalg import require_matrix_fits
from pgem.numerics.precision import in_data_precision
from pgem.objective import Problem, bind
from pgem.penalties import Normal, Penalty, Ridge
from pgem.polya_gamma.moments import log_cosh_of_half
from pgem.results import RUNNING, Fit, Params, Status, has_converged, status_of
from pgem.solvers import EM, Outcome, Search, Solver, State, solve, supervision
from pgem.solvers.base import advance
from pgem.solvers.em import expectation


class _LastStep(NamedTuple):
    variances: Array  # xᵀVx
    length: Array  # of the last step, in the approximation's standard deviations


def _iteration(
    problem: Problem, theta: Array, eta: Array, variances: Array
) -> tuple[Surrogate, Array, Array]:
    """Given the rows' xᵀVx: the quadratic about theta, the step to its minimum, and new xᵀVx."""
    b = problem.likelihood.polya_gamma(eta)[0]
    surrogate = expectation(problem, theta, eta, problem.likelihood.omega(eta, variances))  # E-step
    root = surrogate.hessian.free_root()  # M-step
    variances = jnp.where(b > 0, finite_or_zero(problem.design.row_squares(root)), 0)
    return surrogate, -matmul(root, matmul(surrogate.gradient, root)), variances


class _VariationalEM(Solver):
    """EM with omega evaluated at xi = sqrt(psi² + xᵀVx) instead of at psi."""

    default_max_iter: ClassVar[int] = EM.default_max_iter
    self_checking: ClassVar[bool] = True

    def remember(self, problem: Problem, state: State) -> _LastStep:
        return _LastStep(jnp.zeros_like(state.eta), jnp.zeros_like(state.residual))

    def update(self, problem: Problem, state: State) -> State:
        psi = problem.likelihood.polya_gamma(state.eta)[1]
        surrogate, change, variances = _iteration(
            problem, state.theta, state.eta, state.memory.variances
        )
        omega = surrogate.omega

        # Convergence is linear, so the steps still to come are a geometric series.
        spread = inner(omega, jnp.abs(variances - state.memory.variances))
        length = jnp.sqrt(jnp.abs(inner(surrogate.gradient, change)) + spread**2)
        residual = jnp.where(
            length < state.memory.length, length / (1 - length / state.memory.length), jnp.inf
        )
        n_free = jnp.sum(problem.free, dtype=psi.dtype)
        noise = 4 * eps(psi) * (jnp.sqrt(inner(omega, 1 + psi**2)) + n_free)
        done = (residual <= problem.tolerance) | ((length <= noise) & (problem.tol is None))
        state = state.replace(
            status=status_of((done, Status.CONVERGED)),
            residual=jnp.where(done, jnp.minimum(residual, problem.tolerance), residual),
        )
        moved = advance(problem, state, change, problem.eta_change(change))
        return moved.replace(memory=_LastStep(variances, length))


def require_normal_prior(method: str, data: Data) -> None:
    if not isinstance(penalty := data.model.penalty, Normal | Ridge | None):
        raise ValueError(
            f"{method} needs a normal prior, Normal or Ridge, not {type(penalty).__name__}."
        )
    require_matrix_fits(data.dense_size, method, "Fit fewer columns.")


@in_data_precision
def fit_variational(
    X: Features,
    y: Response = None,
    *,
    data: Response = None,
    family: Family | str = Binomial(),
    penalty: Penalty | None = None,
    max_iter: ArrayLike | None = None,
    trials: PerRow = None,
    weights: PerRow = None,
    offset: PerRow = None,
    intercept: bool = True,
    standardize: bool = False,
    start: Params | Fit | None = None,
    tol: ArrayLike | None = None,
    missing: Missing = "raise",
    context: Context = None,
    progress: bool | None = None,
) -> Fit:
    """A normal approximation N(coef, cov) to the posterior, and a lower bound on the log evidence.

    Its intervals are too narrow, as `covariance="complete"`'s are. The intercept, and any direction
    without a prior, has a flat one of density 1. All of it is differentiable.

    Args:
        X: features or a formula, as in `fit`.
        y: the response or the table, as in `fit`.
        family: binomial, or negative binomial with r known.
        penalty: a `Normal` or `Ridge` prior.

    The other arguments are those of `fit`.

    Returns:
        A `Fit` with `cov`, and with a `lower_bound` by which to compare priors.

    Raises:
        ValueError: as `fit` does, and for another family or prior.

    >>> fit = pgem.fit_variational([[-1.0], [1.0]], [0, 1], penalty=pgem.Normal(precision=1.0))
    >>> fit.cov.shape, bool(fit.lower_bound < 1)
    ((2, 2), True)
    """
    given = read(
        Source(X, y_or_data(y, data), trials, weights, offset, missing, context),
        Model(as_family(family), penalty, intercept, standardize, start, tol),
    )
    given.model.family.require("Variational Bayes", classes=False)
    require_normal_prior("Variational Bayes", given)
    search = Search.of(_VariationalEM(), max_iter)
    with showing_progress(progress, "iterations"):
        fit = _fit_variational(given.padded(), search)
    return given.reported(fit)


@program
def _fit_variational(inputs: Inputs, search: Search) -> Fit:
    problem, state = _begin(inputs, search)
    state = supervision.descend(constant(problem), search.solver, state, search.max_iter)
    return _end(inputs, problem, state)


@executable()
def _begin(inputs: Inputs, search: Search) -> tuple[Problem, State]:
    problem = bind(inputs)
    fixed, start = constant((problem, inputs.start))
    mode = solve(fixed, Search.of(), start)
    state = search.solver.init_at(fixed, mode.theta, fixed.predictor(mode.theta))
    status = status_of((has_converged(mode.status), RUNNING), otherwise=mode.status)
    return problem, state.replace(status=status)


@executable()
def _end(inputs: Inputs, problem: Problem, state: State) -> Fit:
    converged = is_at_optimum(problem, state.status, state.residual)
    eta = finite_or_zero(problem.predictor(state.theta))

    def improved(squares: Array) -> tuple[Surrogate, Array, Array, Array]:
        beyond = squares - problem.likelihood.polya_gamma(eta)[1] ** 2
        surrogate, change, variances = _iteration(problem, state.theta, eta, beyond)
        moved = eta + finite_or_zero(problem.eta_change(change))
        return surrogate, state.theta + change, moved, variances

    def next_squares(squares: Array) -> Array:
        *_, moved, variances = improved(squares)
        return problem.likelihood.polya_gamma(moved)[1] ** 2 + variances

    squares = problem.likelihood.polya_gamma(state.eta)[1] ** 2 + state.memory.variances
    surrogate, theta, moved, variances = improved(fixed_point(next_squares, squares, converged))
    outcome = Outcome.of(state)._replace(theta=jnp.where(state.n_iter > 0, theta, state.theta))
    fit = conclude(inputs, problem, outcome, moved, "variational", with_derivatives=False)
    root = surrogate.hessian.free_root()

    # The expected log joint density under the bound, plus the approximation's entropy.
    b, psi = problem.likelihood.polya_gamma(moved)
    looseness = log_cosh_of_half(psi**2 + variances) - log_cosh_of_half(psi**2)
    bound = laplace(problem, theta, moved, surrogate.hessian) - inner(b, looseness)
    bound += inner(surrogate.omega, variances) / 2
    root, bound = (jnp.where(state.n_iter > 0, a, jnp.nan) for a in (root, bound))
    fit = covariances.attach(fit, problem.coordinates, root)
    return constant_unless(converged, fit.replace(lower_bound=bound))
