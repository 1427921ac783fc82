"""Groups, MCP, SCAD, bounds and relaxed paths."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse

import pgem
from tests.certificate import Case
from tests.data import FAMILIES, covering, described, sample, slow_but, stacked

GROUPS = np.array(list("abcabd"))
FACTORS = np.array([1, 1, 2, 0.5, 1, 0])
LOWER, UPPER = np.array([0, -0.1, -np.inf, 0.2, -np.inf, 0]), np.array([np.inf, 0.1, 0, 1, 9, 0])
LAM = 4.0
KINDS = {
    "groups": (pgem.GroupLasso(LAM, GROUPS, 0, FACTORS), {"group_weights": LAM * FACTORS}),
    "sparse groups": (pgem.GroupLasso(LAM, GROUPS, 0.5), {"group_weights": LAM / 2, "l1": LAM / 2}),
    "mcp": (pgem.MCP(LAM, 20, FACTORS), {"l1": LAM * FACTORS, "levelling": ("mcp", 20)}),
    "scad": (pgem.SCAD(LAM, 20), {"l1": LAM, "levelling": ("scad", 20)}),
    "bounds": (None, {}),
    "bounded lasso": (pgem.Lasso(LAM), {"l1": LAM}),
}


def arguments(kind):
    penalty, terms = KINDS[kind]
    bounds = {"lower": LOWER, "upper": UPPER} if "bound" in kind else {}
    return {"penalty": penalty} | bounds, terms | bounds | {"groups": GROUPS}


SIMPLEST = [(kind, "negbin" if kind == "scad" else "binomial") for kind in KINDS]


@pytest.mark.parametrize(
    ("kind", "family"),
    slow_but(
        [*SIMPLEST, *covering(KINDS, ["symmetric", "negbin_free_r", "multinomial"])],
        *SIMPLEST,
    ),
)
def test_kkt_conditions_hold(kind, family):
    (X, y), (ours, terms) = sample(family, p=6), arguments(kind)
    fit, case = (
        pgem.fit(X, y, family=FAMILIES[family], **ours),
        Case(X, y, **described(family), **terms),
    )
    assert fit.converged and case.violation(fit) < 2e-5
    if not family.startswith("negbin"):
        assert_allclose(fit.objective, case.objective(fit), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sparse groups", "mcp", "bounded lasso"])
def test_sparse_x_standardize_vmap_and_grad(kind):
    (X, y), (ours, _) = sample(p=6), arguments(kind)
    fit = pgem.fit(X, y, standardize=True, **ours)
    assert_allclose(
        pgem.fit(sparse.csr_array(X), y, standardize=True, **ours).coef, fit.coef, atol=1e-5
    )

    def total(weights):
        return jnp.sum(pgem.fit(X, y, weights=weights, standardize=True, tol=1e-10, **ours).coef)

    ones, change = np.ones(len(y)), np.cos(np.arange(len(y)))
    ends = total(ones + 1e-5 * change), total(ones - 1e-5 * change)
    assert_allclose(jax.grad(total)(ones) @ change, (ends[0] - ends[1]) / 2e-5, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["groups", "scad", "bounded lasso"])
def test_wide_paths(kind):
    (X, y), groups = sample(n=60, p=400), np.arange(400) % 90
    penalty, terms = KINDS[kind]
    penalty = penalty.replace(lam=None, factors=None)
    if "groups" in kind:
        penalty = pgem.GroupLasso(None, groups, penalty.l1_ratio)
    bounds = {"lower": 0.0, "upper": 0.3} if "bound" in kind else {}
    path = pgem.fit_path(X, y, penalty=penalty, n_lams=8, min_ratio=0.5, **bounds)
    assert not path.coef[0].any() and path.coef[1].any()
    for lam, fit in zip(np.asarray(path.lams), path, strict=True):
        scaled = {
            k: lam / LAM * np.ravel(v)[0] if k != "levelling" else v for k, v in terms.items()
        }
        assert Case(X, y, groups=groups, **scaled, **bounds).violation(fit) <= 1e-3 * lam


def test_adelie_agrees():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((120, 6))
    y = rng.logistic(X[:, 0] - X[:, 2] / 2) > 0
    # adelie 1.1.52: grpnet(X, glm.binomial(y), groups=[0, 2, 5], lmda_path=[4 / 120], tol=1e-16)
    expected = [0.0780264, 0.6193028, -0.03003174, -0.32250359, 0.15119235, -0.00294178, 0]
    fit = pgem.fit(X, y, penalty=pgem.GroupLasso(4.0, np.array(list("aabbbc"))))
    assert_allclose(stacked(fit), expected, atol=1e-5)


def test_skglm_agrees():
    # From skglm 0.5: Logistic(), MCPenalty(LAM / 120, 30) and ProxNewton(tol=1e-10).
    wanted = [-0.630914, 0.0, 0.171161, 0.0, 0.183311, 0.0]
    assert_allclose(pgem.fit(*sample(p=6), penalty=pgem.MCP(LAM, 30)).coef, wanted, atol=1e-4)


def test_a_formula_groups_its_terms():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({name: rng.choice(list("pqrs"), 300) for name in ("signal", "noise")})
    table["y"] = rng.logistic(2.0 * (table["signal"] == "q")) > 0
    fit = pgem.fit("y ~ signal + noise", table, penalty=pgem.GroupLasso(6.0))
    assert_array_equal(fit.coef != 0, [True] * 3 + [False] * 3)
    with pytest.raises(ValueError, match="needs groups="):
        pgem.fit(*sample(), penalty=pgem.GroupLasso(1.0))


@pytest.mark.slow
def test_levelling_penalties_start_from_the_lasso_and_see_separation():
    (X, y), (ours, terms) = sample(p=6), arguments("mcp")
    lasso = pgem.fit(X, y, penalty=pgem.Lasso(LAM, FACTORS))
    assert pgem.fit(X, y, **ours).objective < Case(X, y, **terms).objective(lasso)
    with pytest.warns(pgem.ConvergenceWarning, match="SEPARATED"):
        pgem.fit(X, X[:, 0] > 0, **ours)


@pytest.mark.slow
def test_bounds_are_exact_and_stop_separation():
    (X, y), (ours, terms) = sample(p=6), arguments("bounds")
    fit, case = pgem.fit(X, y, covariance="observed", **ours), Case(X, y, **terms)
    limits = [(None, None), *zip(LOWER, UPPER, strict=True)]
    best = optimize.minimize(
        lambda b: case.objective(pgem.Params(b[1:], b[0])), np.zeros(7), bounds=limits, tol=1e-14
    )
    assert_allclose(stacked(fit), best.x, atol=1e-5)
    held = (best.x[1:] == LOWER) | (best.x[1:] == UPPER)
    assert_array_equal(np.asarray(fit.coef)[held], best.x[1:][held])
    assert_array_equal(np.isnan(fit.std_errors), held)
    rest = pgem.fit(X[:, ~held], y, offset=X[:, held] @ best.x[1:][held], covariance="observed")
    assert_allclose(np.asarray(fit.std_errors)[~held], rest.std_errors, rtol=1e-5)

    free = np.full(6, np.inf)
    capped = pgem.fit(X, X[:, 0] > 0, lower=-free, upper=np.r_[3, free[1:]])
    assert capped.converged and capped.coef[0] == 3
    with pytest.warns(pgem.ConvergenceWarning, match="SEPARATED"):
        pgem.fit(X, X[:, 0] > 0, lower=np.zeros(6), upper=free)


@pytest.mark.slow
def test_the_derivative_in_a_bound():
    X, y = sample(p=6)

    def total(limit):
        return jnp.sum(pgem.fit(X, y, lower=-limit, upper=limit, tol=1e-10).coef ** 2)

    assert_allclose(jax.grad(total)(0.1), (total(0.10001) - total(0.09999)) / 2e-5, rtol=1e-5)


@pytest.mark.slow
def test_relaxed_paths_refit_their_columns():
    X, y = sample(p=6)
    lasso, relaxed, half = (
        pgem.fit_path(X, y, n_lams=5, min_ratio=0.1, relax=r) for r in (0, True, 0.5)
    )
    used = np.asarray(lasso.coef[2] != 0)
    refit = pgem.fit(X[:, used], y)
    assert 0 < used.sum() < 6 and not relaxed.coef[2][~used].any()
    assert_allclose(relaxed.coef[2][used], refit.coef, atol=1e-6)
    assert_allclose(relaxed.log_likelihood[2], refit.log_likelihood)
    assert_allclose(half.coef, (lasso.coef + relaxed.coef) / 2, atol=1e-12)


@pytest.mark.slow
def test_cross_validation_chooses_the_blend():
    (X, y), options = sample(p=6), {"key": 0, "folds": 3, "n_lams": 6}
    chosen, plain = (pgem.cross_validate(X, y, relax=r, **options) for r in (True, False))
    assert_allclose(chosen.relaxed_means[0], plain.mean)
    assert chosen.mean[chosen.best_index] == chosen.relaxed_means.min()
    assert pickle.loads(pickle.dumps(chosen)).relax in (0, 0.25, 0.5, 0.75, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": pgem.GroupLasso(1, [0, 1])}, "groups has shape"),
        ({"penalty": pgem.GroupLasso(1, [0, 0, 1, 1]), "lower": 0}, "cannot take lower"),
        ({"penalty": pgem.Firth(), "upper": 0}, "cannot take lower"),
        ({"lower": 0, "solver": pgem.EM()}, "default solver"),
        ({"lower": [0, 1]}, "lower has shape"),
        ({"lower": [0, 2, 0, 0], "upper": 1}, "column 1: it cannot be above upper"),
        ({"penalty": pgem.SCAD(1, 2)}, "above 2"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        pgem.fit(*sample(), **options)


@pytest.mark.slow
def test_a_concave_fit_in_a_grid_takes_the_steps_of_its_own_call():
    rng = np.random.default_rng(4)
    X = rng.standard_normal((350, 35)) + rng.standard_normal((350, 1))
    y = rng.logistic(X[:, :6] @ np.resize([1.0, -1.0], 6)) > 0
    lams = np.geomspace(60, 2, 40)
    grid = jax.vmap(lambda lam: pgem.fit(X, y, penalty=pgem.SCAD(lam)))(lams)
    alone = [pgem.fit(X, y, penalty=pgem.SCAD(lam)).coef for lam in lams]
    assert_allclose(grid.coef, alone, atol=1e-4)
