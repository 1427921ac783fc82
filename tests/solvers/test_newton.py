"""The default solver's own promises, and its parts against NumPy and SciPy."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import pgem
from pgem.solvers import lbfgs
from pgem.solvers.line_search import Line, line_search
from pgem.solvers.tuning import LBFGS_PAIRS
from tests.certificate import Case
from tests.data import sample, stacked

X, y = sample()
Z = np.column_stack([np.ones(len(X)), X])


@pytest.mark.parametrize("max_iter", [0, 1, 2])
def test_it_stops_at_max_iter_and_reports_the_true_distance(max_iter):
    with pytest.warns(pgem.ConvergenceWarning, match="MAX_ITER"):
        fit = pgem.fit(X, y, max_iter=max_iter)
    assert fit.n_iter == max_iter
    assert_allclose(fit.residual, Case(X, y).decrement(fit), 1e-6)


@pytest.mark.parametrize("tol", [1, 1e-2, 1e-4, 1e-9])
def test_it_ends_within_tol_with_the_covariance_of_that_very_point(tol):
    fit = pgem.fit(X, y, tol=tol, covariance="observed")
    assert fit.converged and max(Case(X, y).decrement(fit), fit.residual) <= tol
    chance = special.expit(Z @ stacked(fit))
    assert_allclose(fit.cov, np.linalg.inv(Z.T * (chance * (1 - chance)) @ Z), 1e-6)


def test_a_start_is_used_only_if_it_is_better_than_the_null_model():
    plain = pgem.fit(X, y)
    poor, good = (pgem.fit(X, y, start=s) for s in (pgem.Params(np.full(4, 30.0), 9.0), plain))
    assert good.n_iter <= 1 and poor.n_iter == plain.n_iter
    assert_allclose(stacked(poor), stacked(plain), 1e-12)


def test_an_offset_and_minute_weights():
    offset = np.random.default_rng(0).standard_normal(len(y))
    fit = pgem.fit(X, y, offset=offset, weights=np.full(len(y), 1e-14))
    assert fit.converged and Case(X, y, offset=offset).decrement(fit) < 1e-4
    assert fit.residual < 1e-4 * 1e-7


@pytest.mark.parametrize("outcome", [0.0, 1.0])
def test_a_response_of_one_value_is_separated_before_any_step(outcome):
    with pytest.warns(pgem.ConvergenceWarning, match="SEPARATED"):
        assert pgem.fit(X, 0 * y + outcome, max_iter=0).n_iter == 0


def test_a_step_to_a_bound_lands_exactly_on_it():
    chosen = np.array([True, False, False, False])
    free = pgem.fit(X, y)
    sign = np.sign(free.coef[0])
    start = pgem.Params(np.where(chosen, -0.013, sign * free.coef), free.intercept)
    for bound in np.random.default_rng(0).uniform(0.001, 0.01, 20):
        upper = np.where(chosen, bound, np.inf)
        with warnings.catch_warnings(action="ignore"):
            assert pgem.fit(sign * X, y, upper=upper, start=start, max_iter=1).coef[0] == bound


def test_a_step_that_is_cut_short_is_followed_by_one_of_em():
    problem, solver = pgem.Problem(X, y, penalty=pgem.Ridge(0.0)), pgem.AcceleratedEM()
    state, dampings = solver.init(problem, pgem.Params(np.full(4, 50.0), 50.0)), []
    for _ in range(25):
        state = solver.step(problem, state)
        dampings.append(float(state.memory.damping))
    first = dampings.index(1)
    assert dampings[first + 1] == 0.01 and dampings[-1] == 0


@pytest.mark.usefixtures("default_promotion")
@pytest.mark.parametrize("lam", [0.1, 300.0])
def test_the_line_search_nears_the_minimum_from_any_length(lam):
    problem = pgem.Problem(X, y, penalty=pgem.Ridge(lam), intercept=False)
    state = pgem.AcceleratedEM().init(problem)
    downhill = np.r_[0, (y - 0.5) @ X]

    @jax.jit
    def search(problem, change):
        zero, yes = jnp.zeros(()), jnp.array(True)
        along = change, problem.eta_change(change), zero, -change @ downhill
        return line_search(problem, state, Line(*along, zero, zero + 1e3, yes, ~yes, yes))

    def objective(length):
        coef = length * downhill[1:]
        return np.sum(np.logaddexp(0, X @ coef) - y * (X @ coef)) + lam * coef @ coef / 2

    most = objective(0) - optimize.minimize_scalar(objective).fun
    for size in np.geomspace(1e-4, 1e3, 8):
        assert objective(0) - objective(size * search(problem, size * downhill)) > 0.9 * most


@pytest.mark.usefixtures("default_promotion")
@pytest.mark.parametrize("taken", [0, 3, LBFGS_PAIRS + 3])
def test_the_two_loop_recursion_is_the_bfgs_update_of_the_last_pairs(taken):
    rng = np.random.default_rng(0)
    hessian, scale, gradient = Z.T @ Z, rng.uniform(1, 9, 5), rng.standard_normal(5)
    steps = [s / np.sqrt(s @ hessian @ s) for s in rng.standard_normal((taken, 5))]
    pairs = np.zeros((LBFGS_PAIRS, 3, 5))
    for i, step in enumerate(steps):
        pairs[i % LBFGS_PAIRS] = step, hessian @ step, scale * (hessian @ step)

    inverse = np.diag(scale) / (scale @ (hessian @ steps[-1]) ** 2 if steps else 1)
    for step in steps[-LBFGS_PAIRS:]:
        projection = np.eye(5) - np.outer(step, hessian @ step)
        inverse = projection @ inverse @ projection.T + np.outer(step, step)
    found = jax.jit(lbfgs.direction)(gradient, scale * gradient, pairs, jnp.int32(taken))
    assert_allclose(found, -inverse @ gradient, 1e-9)
