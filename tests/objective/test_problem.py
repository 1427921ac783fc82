"""The bound problem, its Hessian and its preconditioners, against dense NumPy."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special

import pgem
from pgem.numerics.compilation import executable
from pgem.objective.damping import damped_hessian
from pgem.objective.preconditioner import preconditioner
from tests.certificate import Case
from tests.data import FAMILIES, described, sample

pytestmark = pytest.mark.usefixtures("default_promotion")

LAM = 0.7


@functools.cache
def posed(family, dtype=np.float64):
    """A `Problem`, the same as a `Case`, and parameters that are not its optimum."""
    (X, y), rng = sample(family), np.random.default_rng(1)
    X = (X + np.array([0, 9, 0, 0])).astype(dtype)
    shape = FAMILIES[family].class_shape
    rows = {"weights": np.arange(120) % 3, "offset": rng.normal(0, 0.3, (120, *shape))}
    stacked = rng.normal(0, 0.1, (5, *shape)) * (np.arange(3) > 0 if shape else 1)
    problem = pgem.Problem(X, y, family=FAMILIES[family], penalty=pgem.Ridge(LAM), **rows)
    params = pgem.Params(stacked[1:], stacked[0])
    vars(params)["dispersion"] = 3.0  # for the `Case`
    return problem, Case(X, y, l2=LAM, **rows, **described(family)), params


def dense_hessian(problem, case, row_hessians):
    Z = np.column_stack([case.Z[:, 0], case.X - np.asarray(problem.design.shift)])
    free = np.ravel(problem.free)
    matrix = np.einsum("ni,nkl,nj->ikjl", Z, row_hessians, Z).reshape(len(free), -1)
    matrix += np.diag(np.repeat(case.l2, case.classes))
    return np.where(np.outer(free, free), matrix, np.eye(len(free)))


@executable()
def derivatives(problem, theta, vector):
    eta = problem.predictor(theta)
    hessian = problem.hessian(problem.likelihood.curvature(eta))
    return {
        "value": problem.value(theta, eta),
        "gradient": problem.gradient(theta, eta),
        "matrix": hessian.matrix(),
        "product": hessian(vector),
        "along": hessian.along(vector, problem.eta_change(vector)),
        "solution": hessian.factor().solve(vector),
        "log_determinant": hessian.log_determinant(),
    }


@pytest.mark.parametrize(
    ("family", "dtype"), [("binomial", np.float32), ("negbin", float), ("multinomial", float)]
)
def test_the_objective_and_its_derivatives(family, dtype):
    problem, case, params = posed(family, dtype)
    free = np.asarray(problem.free)
    vector = (np.random.default_rng(2).standard_normal(free.shape) * free).astype(dtype)
    found = derivatives(problem, problem.to_theta(params), vector)

    _, rows, row_hessians = case.rows(params)
    shifted = np.column_stack([case.Z[:, 0], case.X - np.asarray(problem.design.shift)])
    gradient = (shifted.T @ rows + case.l2 * case.theta(params)).reshape(free.shape) * free
    matrix, flat = dense_hessian(problem, case, row_hessians), vector.ravel()
    wanted = {
        "value": case.objective(params),
        "gradient": gradient,
        "matrix": matrix,
        "product": matrix @ flat,
        "along": flat @ matrix @ flat,
        "solution": np.linalg.solve(matrix, flat),
        "log_determinant": np.linalg.slogdet(matrix)[1],
    }
    for name, right in wanted.items():
        rounding = 2000 * np.finfo(dtype).eps * np.abs(right).max()
        assert_allclose(np.ravel(found[name]), np.ravel(right), 0, rounding, err_msg=name)


@pytest.mark.parametrize("damping", [0.0, 0.3, 1.0])
def test_damping_blends_the_observed_weights_with_those_of_em(damping):
    problem, case, params = posed("binomial")
    eta = 10 * problem.predictor(problem.to_theta(params))
    found = jax.jit(lambda *at: damped_hessian(*at).matrix())(problem, eta, damping)
    psi = np.asarray(eta)[np.asarray(problem.live)]
    observed, omega = special.expit(psi) * special.expit(-psi), np.tanh(psi / 2) / (2 * psi)
    weights = case.weights * ((1 - damping) * observed + damping * omega)
    assert_allclose(found, dense_hessian(problem, case, weights[:, None, None]), 1e-10)


@pytest.mark.parametrize("kind", ["diagonal", "shared"])
def test_a_preconditioner_inverts_the_hessian_of_the_centred_columns_or_its_diagonal(kind):
    problem, case, params = posed("binomial")

    @jax.jit
    def as_matrix(problem, eta):
        inverse = preconditioner(problem.hessian(problem.likelihood.curvature(eta)), kind)
        return jax.vmap(inverse)(np.eye(5))

    inverse = as_matrix(problem, problem.predictor(problem.to_theta(params)))
    hessian = dense_hessian(problem, case, case.rows(params)[2])
    centring = np.eye(5)
    centring[0, 1:] = -hessian[0, 1:] / hessian[0, 0]
    centred = centring.T @ hessian @ centring
    kept = centred if kind == "shared" else np.diag(np.diag(centred))
    assert_allclose(inverse, centring @ linalg.inv(kept) @ centring.T, 1e-4, 1e-6)


def test_a_factor_in_float32_is_refined_until_it_inverts_nearly_dependent_columns():
    X, y = sample()
    X = np.column_stack([X[:, :3], X[:, 0] + 1e-4 * X[:, 3]]).astype(np.float32)
    problem = pgem.Problem(X, y, penalty=pgem.Ridge(1e-12))

    @executable()
    def root_at(problem, eta):
        return problem.hessian(problem.likelihood.curvature(eta)).inverse_root()

    root = root_at(problem, np.zeros(len(y), np.float32))
    whitened = np.column_stack([np.ones(len(y)), X - np.float64(problem.design.shift)]) @ root
    assert_allclose(whitened.T @ whitened / 4, np.eye(5), atol=0.02)


@pytest.mark.parametrize("family", ["binomial", "symmetric"])
def test_parameters_come_back_from_the_solvers_coordinates(family):
    problem, _, params = posed(family)
    back = problem.coordinates.to_params(problem.to_theta(params))
    centre = params.intercept.mean() if family == "symmetric" else 0
    assert np.asarray(problem.design.shift)[1] > 5
    assert_allclose(back.coef, params.coef)
    assert_allclose(back.intercept, params.intercept - centre, atol=1e-12)
