import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special

import pgem
from tests.certificate import Case
from tests.compiling import quick_jit
from tests.data import FAMILIES, described, sample, slow_but, stacked

COMBINATIONS = {
    f"{solver.__name__}+{type(step).__name__}": solver(m_step=step)
    for solver in (pgem.EM, pgem.IRLS)
    for step in (pgem.CoordinateDescent(), pgem.CG())
}
SOLVERS = {"default": None} | COMBINATIONS


def wide(seed):
    X, y = sample(seed=seed, n=24, p=30)
    X[:, 5] = X[:, 0]
    return X + seed % 2, y


@pytest.mark.parametrize("name", SOLVERS)
def test_all_combinations_meet_the_kkt_conditions_from_cold_and_warm_starts(name):
    for seed in range(6):
        (X, y), fit = wide(seed), pgem.Params(np.zeros(30), np.array(0.0))
        for lam in (3.0, 0.7, 2.0):
            penalty = pgem.Lasso(lam)
            fit = pgem.fit(X, y, penalty=penalty, solver=SOLVERS[name], start=fit)
            assert Case(X, y, l1=lam).violation(fit) <= 1e-6 * lam
            assert_allclose(fit.objective, pgem.fit(X, y, penalty=penalty).objective, 1e-9)
            assert np.count_nonzero(fit.coef) < 24


@pytest.mark.parametrize(
    ("family", "name"),
    slow_but(
        [(family, "default") for family in ("binomial", "symmetric")]
        + [
            ("multinomial", "EM+CG"),
            ("negbin_free_r", "EM+CoordinateDescent"),
        ],
        ("symmetric", "default"),
    ),
)
def test_elastic_net_with_factors_on_every_family(family, name):
    (X, y), factors = sample(family), np.array([0, 1, 2, 1.0])
    for ratio in (1.0, 0.4):
        penalty = pgem.ElasticNet(6.0, ratio, factors)
        fit = pgem.fit(X, y, family=FAMILIES[family], penalty=penalty, solver=SOLVERS[name])
        case = Case(X, y, l1=6 * ratio * factors, l2=6 * (1 - ratio) * factors, **described(family))
        assert case.violation(fit) <= 6e-6
        assert_allclose(fit.objective, case.objective(fit))


@pytest.mark.parametrize("name", ["EM+CG", "EM+CoordinateDescent"])
@pytest.mark.slow
def test_em_stays_monotone_under_a_bridge(name):
    trace = quick_jit(pgem.trace, static_argnames="n_iter")
    for seed in range(5):
        problem = pgem.Problem(*wide(seed), penalty=pgem.Bridge(1.0, 0.5))
        start = pgem.Params(np.random.default_rng(seed).normal(0, 5, 30))
        assert np.all(np.diff(trace(problem, SOLVERS[name], 40, start).objective) <= 1e-11)


@pytest.mark.parametrize("name", ["default", "EM+CG"])
def test_bridge_is_stationary_and_beats_the_lasso_and_the_null_model(name):
    sizes = set()
    for seed in range(8):
        (X, y), lam, alpha = wide(seed), (0.5, 1.0, 2.0, 3.5)[seed % 4], (0.5, 0.75)[seed // 4]
        fit = pgem.fit(X, y, penalty=pgem.Bridge(lam, alpha), solver=SOLVERS[name])
        case = Case(X, y, l1=lam, alpha=alpha)
        assert case.violation(fit) <= 1e-6 * lam
        for rival in (lam, 1e6):
            assert (
                case.objective(fit)
                <= case.objective(pgem.fit(X, y, penalty=pgem.Lasso(rival))) + 1e-9
            )
        sizes.add(np.count_nonzero(fit.coef))
    assert len(sizes) > 2


def test_free_columns_can_separate_and_a_strength_of_zero_is_no_penalty():
    X, y = sample()
    none = pgem.fit(X, y, penalty=pgem.ElasticNet(0.0, 1.0, np.ones(4)))
    assert_allclose(stacked(none), stacked(pgem.fit(X, y)), atol=1e-5)
    with pytest.warns(pgem.ConvergenceWarning, match="SEPARATED"):
        pgem.fit(X, 1.0 * (X[:, 0] > 0), penalty=pgem.ElasticNet(1.0, 1.0, np.arange(4.0)))


@pytest.mark.parametrize(
    ("n", "name"),
    [(60, "default"), (700, "default"), (60, "IRLS+CoordinateDescent")],
)
@pytest.mark.slow
def test_working_sets_grow_until_every_column_is_satisfied(n, name):
    X, y = sample(n=n, p=1100)
    for lam, ratio in ((4.0, 1.0), (2.0, 0.05)):
        fit = pgem.fit(X, y, penalty=pgem.ElasticNet(lam, ratio), solver=SOLVERS[name])
        assert Case(X, y, l1=lam * ratio, l2=lam * (1 - ratio)).violation(fit) <= 1e-6 * lam
    assert np.count_nonzero(fit.coef) > 256


@pytest.mark.slow
def test_float32_finds_the_same_zeros():
    X, y = sample()
    single, double = (
        pgem.fit(X.astype(dtype), y, penalty=pgem.Lasso(5.0)) for dtype in ("float32", "float64")
    )
    assert_array_equal(single.coef == 0, double.coef == 0)
    assert_allclose(single.coef, double.coef, atol=1e-4)


def long_rows(dtype):
    """A sparse X whose Hessian costs too much to form at every step."""
    rng = np.random.default_rng(3)
    X = rng.standard_normal((900, 150)) * (rng.random((900, 150)) < 0.3)
    X[:, 1] = X[:, 0] + 0.01 * X[:, 1]
    X *= 10 ** rng.uniform(-1, 1, 150)
    y = rng.random(900) < special.expit(X[:, :9] @ (1 / np.abs(X[:, :9]).max(axis=0)))
    return X.astype(dtype), y


@pytest.mark.parametrize(
    ("dtype", "within"), slow_but([("float64", 1e-6), ("float32", 1e-3)], ("float32", 1e-3))
)
def test_a_bounded_lasso_by_products_alone_meets_the_kkt_conditions(dtype, within):
    X, y = long_rows(dtype)
    fit = pgem.fit(sparse.csr_array(X), y, penalty=pgem.Lasso(2.0), lower=-0.125)
    coef = np.asarray(fit.coef, float)
    downhill = (y - special.expit(X @ coef + float(fit.intercept))) @ X / 2.0
    inside = (coef != 0) & (coef > -0.125)
    assert fit.converged and min(map(np.sum, (coef == 0, coef == -0.125, inside))) > 3
    assert_allclose(downhill[inside], np.sign(coef[inside]), atol=within)
    assert np.all(np.abs(downhill[coef == 0]) <= 1 + within)
    assert np.all(downhill[coef == -0.125] <= -1 + within)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_separation_beyond_a_bound_is_found_in_a_sparse_x_with_long_rows():
    X, y = long_rows("float32")
    X[:, 0] = 1
    X[:, 2] = 1 + (y & (np.arange(900) < 12))
    with pytest.warns(pgem.ConvergenceWarning):
        fit = pgem.fit(sparse.csr_array(X), y, lower=np.r_[-np.inf, np.full(149, -0.125)])
    assert fit.status == pgem.Status.SEPARATED


class OwnLasso(pgem.penalties.Penalty):
    lam: float

    def terms(self, scale, class_shape):
        return pgem.Lasso(self.lam).terms(scale, class_shape)


@pytest.mark.slow
def test_standard_errors_under_a_users_own_sparse_penalty_get_a_warning():
    with pytest.warns(UserWarning, match="OwnLasso has sparse terms"):
        fit = pgem.fit(*sample(), penalty=OwnLasso(9.0), covariance="observed")
    assert Case(*sample(), l1=9.0).violation(fit) < 1e-5


@pytest.mark.parametrize("penalty", slow_but([pgem.Lasso, pgem.Ridge], pgem.Lasso))
def test_an_infinite_factor_leaves_its_column_out(penalty):
    X, y = sample()
    fewer = pgem.fit(X[:, 1:], y, penalty=penalty(2.0))
    spared = penalty(2.0, factors=np.array([np.inf, 1, 1, 1]))
    assert_allclose(pgem.fit(X, y, penalty=spared).coef, np.r_[0, fewer.coef], 1e-4)
    assert pgem.fit_stream([(X, y)], penalty=spared).coef[0] == 0
