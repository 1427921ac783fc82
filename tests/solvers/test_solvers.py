import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pgem
from benchmarks.workloads import appendix_a
from tests.certificate import Case
from tests.compiling import quick_jit
from tests.data import FAMILIES, VAGUE, covering, described, sample, slow_but, stacked

SOLVERS = {
    "em": pgem.EM(),
    "em_one_step": pgem.EM(m_step=pgem.CG(max_steps=1)),
    "qnem": pgem.QNEM(),
    "accelerated": pgem.AcceleratedEM(),
    "irls": pgem.IRLS(),
    "em_cg": pgem.EM(m_step=pgem.CG()),
    "em_coordinates": pgem.EM(m_step=pgem.CoordinateDescent()),
}
PAIRS = [("binomial", name) for name in SOLVERS]
PAIRS += [
    (family, name) for family in ("negbin_free_r", "symmetric") for name in ("em", "qnem", "irls")
]
trace = quick_jit(pgem.trace, static_argnames="n_iter")


@pytest.mark.parametrize(("family", "name"), slow_but(PAIRS, *PAIRS[:7], ("symmetric", "irls")))
def test_every_solver_reaches_the_optimum(family, name):
    X, y = sample(family)
    fit = pgem.fit(X, y, family=FAMILIES[family], solver=SOLVERS[name], penalty=pgem.Ridge(0.5))
    case = Case(X, y, l2=0.5, **described(family))
    assert fit.status == pgem.Status.CONVERGED
    assert case.decrement(fit) <= 1e-4
    assert_allclose(fit.objective, case.objective(fit), 1e-10)


MONOTONE = ["em", "qnem", "accelerated"]


@pytest.mark.parametrize(
    ("family", "name"),
    covering(["binomial"], MONOTONE)
    + slow_but(covering(["multinomial", "negbin_free_r"], MONOTONE)),
)
def test_the_objective_never_rises(family, name):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X, y = sample(family, seed)
        X[0] *= rng.choice([1, 100])
        problem = pgem.Problem(
            X, y, family=FAMILIES[family], penalty=pgem.Ridge(rng.choice([0, 1.0]))
        )
        shape = FAMILIES[family].class_shape
        size = rng.choice([1, 10, 50])
        start = pgem.Params(
            size * rng.standard_normal((4, *shape)), size * rng.standard_normal(shape)
        )
        objective = np.asarray(trace(problem, SOLVERS[name], 25, start).objective)
        assert np.all(np.diff(objective) <= 1e-12 * objective[:-1])
        assert objective[-1] < objective[0]


@pytest.mark.parametrize("method", [pgem.Cholesky(), pgem.CG(tol=1e-12)])
def test_one_step_is_algorithm_1(method):
    (X, y), rng = sample(), np.random.default_rng(1)
    root, mean, beta = rng.standard_normal((4, 4)), rng.standard_normal(4), rng.standard_normal(4)
    precision = root @ root.T
    problem = pgem.Problem(
        X, 2 * y, trials=3, intercept=False, penalty=pgem.Normal(mean, precision)
    )
    psi = X @ beta
    omega = 3 * np.tanh(psi / 2) / (2 * psi)
    expected = np.linalg.solve(X.T * omega @ X + precision, X.T @ (2 * y - 1.5) + precision @ mean)
    surrogate = pgem.e_step(problem, pgem.Params(beta))
    assert_allclose(surrogate.omega, omega)
    assert_allclose(pgem.m_step(problem, surrogate, method).coef, expected)
    solver = pgem.EM(method)
    assert_allclose(
        solver.step(problem, solver.init(problem, pgem.Params(beta))).params.coef, expected
    )


def test_one_cycle_is_the_papers_ecm_with_its_offset_term():
    X, y = sample("multinomial")
    beta = np.random.default_rng(0).standard_normal((4, 3)) * [0, 1, 1]
    problem = pgem.Problem(X, y, family=pgem.Multinomial(3), intercept=False)
    got = trace(problem, pgem.EM(), 1, pgem.Params(beta)).params.coef[1]
    for k in (1, 2):
        rest = np.log(np.exp(np.delete(X @ beta, k, axis=1)).sum(axis=1))
        psi = X @ beta[:, k] - rest
        omega = np.tanh(psi / 2) / (2 * psi)
        beta[:, k] = np.linalg.solve(X.T * omega @ X, X.T @ ((y == k) - 0.5 + omega * rest))
    assert_allclose(got, beta)


@pytest.mark.parametrize("seed", range(4))
def test_qnem_takes_an_eighth_of_ems_iterations(seed):
    em, qnem = (
        pgem.fit(*appendix_a(seed), intercept=False, penalty=VAGUE, solver=s)
        for s in (pgem.EM(), pgem.QNEM())
    )
    assert_allclose(qnem.coef, em.coef, atol=5e-4)
    assert 8 * qnem.n_iter <= em.n_iter


def test_irls_says_when_it_diverges_where_em_does_not():
    options = {"start": pgem.Params(np.full(4, 50.0), -50.0), "penalty": pgem.Ridge(0.0)}
    with pytest.warns(pgem.ConvergenceWarning, match="NUMERICAL_FAILURE"):
        diverged = pgem.fit(*sample(), solver=pgem.IRLS(), **options)
    assert np.isfinite(stacked(diverged)).all()
    assert pgem.fit(*sample(), solver=pgem.EM(), **options).converged


def test_running_out_of_iterations_reports_the_true_distance():
    X, y = sample()
    with pytest.warns(pgem.ConvergenceWarning, match="MAX_ITER"):
        fit = pgem.fit(X, y, solver=pgem.EM(), penalty=pgem.Ridge(0.5), max_iter=2)
    assert_allclose(fit.residual, Case(X, y, l2=0.5).decrement(fit), 1e-6)


def test_default_steps_recover_from_a_terrible_start():
    X, y = sample()
    problem = pgem.Problem(X, y, penalty=pgem.Ridge(0.0))
    for sign in (1, -1):
        params = trace(
            problem, pgem.AcceleratedEM(), 25, pgem.Params(np.full(4, 50.0 * sign), np.array(50.0))
        ).params
        assert Case(X, y).decrement(jax.tree.map(lambda a: a[-1], params)) < 1e-6


@pytest.mark.slow
def test_wide_problems_form_no_matrix():
    X, y = sample(n=40, p=20_000)
    fit = jax.jit(lambda X: pgem.fit(X, y, penalty=pgem.Ridge(100.0))).lower(X).compile()
    assert fit.memory_analysis().temp_size_in_bytes < 10 * X.nbytes
    assert Case(X, y, l2=100.0).violation(fit(X)) < 1e-4
    for request in ({"covariance": "observed"}, {"solver": pgem.EM()}, {"solver": pgem.QNEM()}):
        with pytest.raises(ValueError, match="limit is 16,384"):
            pgem.fit(X, y, penalty=pgem.Ridge(1.0), **request)
