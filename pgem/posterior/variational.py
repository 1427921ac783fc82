"""Variational Bayes, after Jaakkola & Jordan (2000): section 3 of the paper."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pgem import polya_gamma
from pgem.families import Binomial, Family
from pgem.inference import covariance as covariances
from pgem.inference.conclusion import Outcome, conclude
from pgem.inputs import Data, Inputs, Model, Source, read
from pgem.inputs.arguments import Context, Features, Missing, PerRow, Response
from pgem.numerics import diagonal_of, eps, inner, matmul, root_of
from pgem.numerics.compilation import kernel, program
from pgem.numerics.differentiation import constant
from pgem.numerics.driving import showing_progress
from pgem.numerics.linalg import require_matrix_fits
from pgem.objective import Problem, bind
from pgem.penalties import Normal, Penalty, Ridge
from pgem.polya_gamma.moments import log_cosh_of_half
from pgem.results import RUNNING, Fit, Params, Status, has_converged, status_of
from pgem.solvers import EM, Run, Search, Solver, State, solve
from pgem.solvers.base import advance
from pgem.solvers.em import expectation


class _Memory(NamedTuple):
    root: Array  # of V
    variances: Array  # xᵀVx
    length: Array  # of the last step, in the approximation's standard deviations


class _VariationalEM(Solver):
    """EM with omega evaluated at xi = sqrt(psi² + xᵀVx) instead of at psi."""

    def remember(self, problem: Problem, state: State) -> _Memory:
        size, zero = state.theta.size, jnp.zeros_like(state.residual)
        return _Memory(jnp.zeros((size, size), zero.dtype), jnp.zeros_like(state.eta), zero)

    def update(self, problem: Problem, state: State) -> State:
        b, psi = problem.likelihood.polya_gamma(state.eta)
        omega = polya_gamma.mean(b, root_of(psi**2 + state.memory.variances))
        surrogate = expectation(problem, state.theta, state.eta, omega)  # E-step
        factor = surrogate.hessian.factor()[0]  # M-step
        change = -factor.solve(surrogate.gradient)
        root = factor.root * problem.free[:, None]
        variances = jnp.where(b > 0, problem.design.row_squares(root), 0)

        # Convergence is linear, so the steps still to come are a geometric series.
        spread = inner(omega, jnp.abs(variances - state.memory.variances))
        length = jnp.sqrt(jnp.abs(inner(surrogate.gradient, change)) + spread**2)
        residual = jnp.where(
            length < state.memory.length, length / (1 - length / state.memory.length), jnp.inf
        )
        noise = (
            4
            * eps(psi)
            * (jnp.sqrt(inner(omega, 1 + psi**2)) + jnp.sum(problem.free, dtype=psi.dtype))
        )
        done = (residual <= problem.tolerance) | ((length <= noise) & (problem.tol is None))
        state = state.replace(
            status=status_of((done, Status.CONVERGED)),
            residual=jnp.where(done, jnp.minimum(residual, problem.tolerance), residual),
        )
        moved = advance(problem, state, change, problem.eta_change(change))
        return moved.replace(memory=_Memory(root, variances, length))


def require_normal_prior(method: str, data: Data) -> None:
    if not isinstance(penalty := data.model.penalty, Normal | Ridge | None):
        raise ValueError(
            f"{method} needs a normal prior, Normal or Ridge, not {type(penalty).__name__}."
        )
    require_matrix_fits(data.shape[1] + 1, method, "Fit fewer columns.")


def fit_variational(
    X: Features,
    y: Response,
    *,
    family: Family = Binomial(),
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

    Its intervals are too narrow, as `covariance="complete"`'s are. `fit.lower_bound` is for
    comparing priors. The intercept, and any column without a prior, has a flat one of density 1;
    a singular matrix of precisions gives a bound of NaN. Usable under `jax.jit` and `jax.vmap`.

    The arguments are those of `fit`. The family is binomial, or negative binomial with r known.

    >>> fit = pgem.fit_variational([[-1.0], [1.0]], [0, 1], penalty=pgem.Normal(precision=1.0))
    >>> fit.cov.shape, bool(fit.lower_bound < 1)
    ((2, 2), True)
    """
    data = read(
        Source(X, y, trials, weights, offset, missing, context),
        Model(family, penalty, intercept, standardize, start, tol),
    )
    data.model.family.require("Variational Bayes", classes=False)
    require_normal_prior("Variational Bayes", data)
    run = Run(_VariationalEM(), Search.of(EM(), max_iter).max_iter)
    with showing_progress(progress, "iterations"):
        fit = _fit_variational(data.padded(), run)
    return data.reported(fit)


@program
def _fit_variational(inputs: Inputs, run: Run) -> Fit:
    problem, state = _begin(inputs, run)
    return _end(inputs, problem, run.descend(problem, state))


@kernel()
def _begin(inputs: Inputs, run: Run) -> tuple[Problem, State]:
    problem = bind(inputs)
    mode = solve(constant(problem), Search.of(), inputs.start)
    state = run.solver.init_at(problem, mode.theta, problem.predictor(mode.theta))
    status = status_of((has_converged(mode.status), RUNNING), otherwise=mode.status)
    return problem, state.replace(status=status)


@kernel()
def _end(inputs: Inputs, problem: Problem, state: State) -> Fit:
    fit = conclude(inputs, problem, Outcome.of(state), state.eta, "variational", is_optimum=False)
    covariance = matmul(state.memory.root, state.memory.root.T)
    covariance = jnp.where(state.n_iter > 0, covariance, jnp.nan)
    fit = covariances.attach(fit, problem.coordinates, covariance)
    bound = jnp.where(state.n_iter > 0, _lower_bound(problem, state, covariance), jnp.nan)
    return fit.replace(lower_bound=bound)


def _lower_bound(problem: Problem, state: State, covariance: Array) -> Array:
    """The expected log joint density under the bound, plus the approximation's entropy."""
    (b, psi), terms = problem.likelihood.polya_gamma(state.eta), problem.penalty
    looseness = log_cosh_of_half(psi**2 + state.memory.variances) - log_cosh_of_half(psi**2)
    expected = problem.likelihood.log_likelihood(state.eta) - inner(b, looseness)
    expected -= terms.value(state.theta) + inner(terms.matrix, covariance) / 2

    flat, log_two_pi = terms.unpenalised, math.log(2 * math.pi)
    prior = jnp.linalg.cholesky(terms.matrix + jnp.diag(flat.astype(psi.dtype)))
    normaliser = jnp.sum(jnp.log(diagonal_of(prior)) - log_two_pi / 2, where=~flat & problem.free)
    deviations = jnp.where(problem.free, diagonal_of(state.memory.root), 1)
    entropy = jnp.sum(jnp.log(deviations) + (1 + log_two_pi) / 2, where=problem.free)
    return expected + normaliser + entropy
