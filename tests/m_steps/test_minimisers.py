"""Each minimiser of a quadratic plus a penalty, against NumPy's solve or the KKT conditions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pgem
from pgem.m_steps import active_set, projected_cg
from pgem.penalties import Bounds
from tests.data import sample

pytestmark = pytest.mark.usefixtures("default_promotion")

SIZE = 12


def violations(at, gradient, slopes, lower=-np.inf, upper=np.inf):
    """How steeply the objective falls from `at`, in each coordinate."""
    rising = -(gradient + np.where(at < 0, -slopes, slopes)) * (at < upper)
    falling = (gradient + np.where(at > 0, slopes, -slopes)) * (at > lower)
    return np.maximum(np.maximum(rising, falling), 0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("method", [active_set, projected_cg], ids=["active set", "projected CG"])
def test_a_bounded_lasso_step_meets_the_kkt_conditions(method, dtype):
    @jax.jit
    def minimise(matrix, *arguments):
        return method.minimise(active_set.of_matrix(matrix)._replace(forcing=0.0), *arguments)

    zeros = at_bounds = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        Z = rng.standard_normal((30, SIZE)) + rng.standard_normal((30, 1))
        matrix, gradient = (Z.T @ Z).astype(dtype), rng.normal(0, 10, SIZE).astype(dtype)
        slopes, lower, upper = (
            rng.choice(values, SIZE).astype(dtype)
            for values in ([0, 3, 9], [-np.inf, -0.25, 0], [np.inf, 0.25])
        )
        theta = np.clip(rng.choice([-0.5, 0, 0.5], SIZE).astype(dtype), lower, upper)
        allowed = np.r_[np.inf, np.full(SIZE - 1, np.finfo(dtype).eps ** 0.4)].astype(dtype)
        at = np.asarray(minimise(matrix, theta, gradient, slopes, allowed, Bounds(lower, upper)))

        left = violations(at, gradient + matrix @ (at - theta), slopes, lower, upper)
        assert at[0] == theta[0] and np.all((lower <= at) & (at <= upper) & (left <= allowed))
        zeros += np.sum((at == 0) & (lower < 0))
        at_bounds += np.sum(np.abs(at) == 0.25)
    assert min(zeros, at_bounds) > 10


def surrogate_of(penalty):
    """Its problem, the surrogate, and that one's matrix and gradient without the penalty."""
    (X, y), coef = sample(), np.array([0.5, 0.0, -2.0, 1.0])
    problem = pgem.Problem(X, y, penalty=penalty, intercept=False)
    psi = X @ coef
    matrix = X.T * (np.tanh(psi / 2) / (2 * psi)) @ X
    return problem, pgem.e_step(problem, pgem.Params(coef)), matrix, X.T @ (y - 0.5), coef


@pytest.mark.parametrize(
    "method", [pgem.Cholesky(), pgem.CG(tol=1e-12), pgem.CoordinateDescent(tol=1e-12)], ids=repr
)
def test_a_ridge_step_solves_the_papers_equations(method):
    problem, surrogate, matrix, right, _ = surrogate_of(pgem.Ridge(2.0))
    wanted = np.linalg.solve(matrix + 2 * np.eye(4), right)
    assert_allclose(pgem.m_step(problem, surrogate, method).coef, wanted, 1e-9)


def test_coordinate_descent_solves_a_lasso_step():
    problem, surrogate, matrix, right, _ = surrogate_of(pgem.Lasso(14.0))
    at = np.asarray(pgem.m_step(problem, surrogate, pgem.CoordinateDescent(tol=1e-12)).coef)
    assert 0 < np.sum(at == 0) < 4
    assert violations(at, matrix @ at - right, 14.0).max() < 1e-8


@pytest.mark.parametrize("method", [pgem.Cholesky(), pgem.CG(max_steps=1)], ids=repr)
def test_a_step_by_the_scale_mixture_goes_downhill_and_leaves_zero(method):
    problem, surrogate, matrix, right, coef = surrogate_of(pgem.Lasso(0.1))
    at = np.asarray(pgem.m_step(problem, surrogate, method).coef)
    before, after = (b @ matrix @ b / 2 - right @ b + 0.1 * np.abs(b).sum() for b in (coef, at))
    assert after < before and at[1] != 0
