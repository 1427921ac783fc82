import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pgem
from tests.compiling import quick_jit
from tests.data import FAMILIES, sample, slow_but

PENALTIES = {
    "none": lambda s: None,
    "normal": lambda s: pgem.Normal(s["mean"], s["lam"] * (jnp.diag(s["factors"]) + 0.1)),
    "elastic_net": lambda s: pgem.ElasticNet(s["lam"], s["share"], s["factors"]),
    "bridge": lambda s: pgem.Bridge(s["lam"], s["share"], s["factors"]),
    "firth": lambda s: pgem.Firth(),
}
CROSSED = [
    ("binomial", "normal"),
    ("binomial", "firth"),
    ("negbin", "bridge"),
    ("negbin_free_r", "none"),
    ("symmetric", "elastic_net"),
]


def settings(family, seed=0):
    """Everything that a fit is differentiable in, away from the bounds of each."""
    (X, y), rng = sample(family, n=60), np.random.default_rng(seed)
    shape = FAMILIES[family].class_shape
    y = 0.05 + 0.9 * (np.eye(3)[y.astype(int)] if shape else y)
    arrays = {
        "X": X,
        "y": y,
        "weights": rng.uniform(0.5, 2, 60),
        "offset": rng.normal(0, 0.2, (60, *shape)),
    }
    scalars = {
        "lam": 3.0,
        "share": 0.7,
        "r": 2.0,
        "mean": rng.normal(0, 0.3, 4),
        "factors": rng.uniform(0.5, 1.5, 4),
    }
    return jax.tree.map(np.asarray, arrays | scalars)


def direction(like, seed=1):
    rng = np.random.default_rng(seed)
    return {name: rng.standard_normal(value.shape) for name, value in like.items()}


def moved(at, along, by):
    return jax.tree.map(lambda a, b: a + by * b, at, along)


def dot(a, b):
    return sum(np.vdot(a[name], b[name]) for name in a)


def digest(fit):
    """One number that depends on every differentiable result."""
    parts = (
        fit.coef,
        fit.intercept,
        fit.objective / 10,
        fit.log_likelihood / 7,
        fit.dispersion,
        fit.std_errors,
        fit.dispersion_std_error,
    )
    return sum(jnp.sum(jnp.sin(part + 1)) for part in parts if part is not None)


def outcome(family, penalty, errors=True):
    def of(s):
        chosen = pgem.NegativeBinomial(s["r"]) if family == "negbin" else FAMILIES[family]
        covariance = {"none": "sandwich", "normal": "observed"}.get(penalty) if errors else None
        rows = {name: s[name] for name in ("X", "y", "weights", "offset")}
        fit = pgem.fit(
            **rows,
            family=chosen,
            penalty=PENALTIES[penalty](s),
            standardize=True,
            covariance=covariance,
            tol=1e-10,
        )
        return digest(fit), fit.converged

    return of


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("family", "penalty"),
    slow_but(CROSSED, ("binomial", "normal")),
)
def test_derivatives_match_finite_differences_under_jit_and_vmap(family, penalty):
    at, h = settings(family), 1e-5
    along, of = direction(at), outcome(family, penalty)

    def all_modes(s):
        value, linear, converged = jax.linearize(of, s, has_aux=True)
        return value, linear(along), jax.linear_transpose(linear, s)(1.0)[0], converged

    batch = jax.tree.map(lambda *a: np.stack(a), at, moved(at, along, h), moved(at, along, -h))
    values, forward, reverse, converged = jax.device_get(quick_jit(jax.vmap(all_modes))(batch))
    assert converged.all()
    expected = (values[1] - values[2]) / (2 * h)
    assert_allclose(forward[0], expected, 1e-5)
    assert_allclose(dot({name: g[0] for name, g in reverse.items()}, along), expected, 1e-5)


@pytest.mark.parametrize(
    ("family", "outer"),
    [("binomial", jax.grad), ("negbin_free_r", jax.jacfwd)],
)
@pytest.mark.slow
def test_second_derivatives(family, outer):
    at = settings(family)
    along, of = direction(at), outcome(family, "normal", errors=family == "binomial")
    slope = jax.grad(lambda t: of(moved(at, along, t))[0])
    both = quick_jit(outer(lambda t: (slope(t),) * 2, has_aux=True))
    assert_allclose(both(0.0)[0], (both(1e-5)[1] - both(-1e-5)[1]) / 2e-5, 1e-5)


@pytest.mark.parametrize("penalty", [pgem.Lasso, pgem.Ridge])
@pytest.mark.slow
def test_derivatives_of_a_path_include_those_of_its_grid(penalty):
    at = settings("binomial")
    along = direction(at)

    def of(s):
        path = pgem.fit_path(
            s["X"],
            s["y"],
            weights=s["weights"],
            penalty=penalty(factors=s["factors"]),
            n_lams=4,
            min_ratio=0.01,
            tol=1e-9,
        )
        return digest(path[1:]) + path.lams[0] / 100

    both = quick_jit(jax.value_and_grad(of))
    expected = (both(moved(at, along, 1e-5))[0] - both(moved(at, along, -1e-5))[0]) / 2e-5
    assert_allclose(dot(both(at)[1], along), expected, 1e-5)


def test_a_paths_likelihoods_under_grad_are_those_without_it():
    """With as many strengths as rows, predictors that came out transposed would raise nothing."""
    X, y = sample(n=12, p=2)
    lams = np.geomspace(9, 0.5, len(y))

    def total(X):
        path = pgem.fit_path(X, y, penalty=pgem.Ridge(), lams=lams, tol=1e-9)
        return path.objective.sum(), path

    slope, found = jax.grad(total, has_aux=True)(X)
    path = total(X)[1]
    assert_allclose(found.log_likelihood, path.log_likelihood)
    # By the envelope theorem, the coefficients may be held.
    residuals = np.asarray(pgem.predict(path, X)) - y
    assert_allclose(slope, residuals.T @ np.asarray(path.coef), atol=1e-7)


@pytest.mark.slow
def test_derivatives_without_a_matrix():
    X, y = sample(n=20, p=1100)
    both = quick_jit(
        jax.value_and_grad(lambda lam: digest(pgem.fit(X, y, penalty=pgem.Ridge(lam), tol=1e-10)))
    )
    assert_allclose(both(30.0)[1], (both(30.001)[0] - both(29.999)[0]) / 2e-3, 1e-5)


@pytest.mark.slow
def test_aliased_columns_zero_predictors_and_zero_weights():
    X, y = sample()
    X[:, 3], weights = X[:, 0], np.r_[0.0, 0, np.ones(118)]
    X[1] = np.nan

    def of(X, y, weights):
        fit = pgem.fit(X, y, weights=weights, covariance="observed", tol=1e-10)
        return jnp.sum(fit.coef + jnp.nan_to_num(fit.std_errors)) + fit.log_likelihood

    both = quick_jit(jax.value_and_grad(of, (0, 1, 2)))
    value, gradients = both(X, y, weights)
    chex.assert_tree_all_finite(gradients)
    assert_allclose(gradients[2][0], (both(X, y, np.r_[1e-6, weights[1:]])[0] - value) / 1e-6, 1e-4)
    chex.assert_tree_all_finite(both(X, np.full(120, 0.5), weights)[1])


def test_failed_members_have_their_own_status_and_a_zero_gradient():
    X, y = sample()
    Xs, ys = np.stack([X] * 4), np.stack([y, X[:, 0] > 0, y, y - 5])
    Xs[2, 3, 1] = np.nan

    def total(weights, members):
        fits = jax.vmap(lambda X, y: pgem.fit(X, y, weights=weights, covariance="observed"))(
            Xs[members], ys[members]
        )
        return digest(fits), fits

    gradient = quick_jit(jax.grad(lambda weights, members: total(weights, members), has_aux=True))
    Xs, ys = jnp.asarray(Xs), jnp.asarray(ys)
    mixed, fits = gradient(np.ones(120), np.arange(4))
    assert [pgem.Status(s).name for s in fits.status.tolist()] == [
        "CONVERGED",
        "SEPARATED",
        "INVALID_INPUT",
        "INVALID_INPUT",
    ]
    assert fits.n_iter.max() < 20
    assert_allclose(mixed, gradient(np.ones(120), np.zeros(4, int))[0] / 4, 1e-9)


@pytest.mark.slow
def test_nested_vmap_inside_scan_over_ragged_data():
    sets = [sample(seed=seed) for seed in range(2)]
    Xs, ys = (np.stack(arrays) for arrays in zip(*sets, strict=True))
    weights, lams = np.arange(120) < np.array([[120], [80]]), np.array([[0.1, 1.0], [3.0, 9.0]])
    Xs[1, 80:] = np.nan

    def over_sets(lam):
        return jax.vmap(lambda X, y, w: pgem.fit(X, y, weights=w, penalty=pgem.Ridge(lam)))(
            Xs, ys, weights
        )

    fits = quick_jit(
        lambda lams: jax.lax.scan(lambda _, row: (None, jax.vmap(over_sets)(row)), None, lams)[1]
    )(lams)
    assert_allclose(
        fits.coef[1, 0, 1], pgem.fit(Xs[1, :80], ys[1, :80], penalty=pgem.Ridge(3.0)).coef, 1e-7
    )
    assert pgem.predict(fits, Xs[0]).shape == (2, 2, 2, 120)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("penalty", "p"),
    [(pgem.Ridge, 100), (pgem.Lasso, 400)],
)
def test_a_shared_x_is_not_copied_for_each_member(penalty, p):
    X, members = jax.ShapeDtypeStruct((100_000, p), float), 16
    weights = jax.ShapeDtypeStruct((members, 100_000), float)

    def fits(X, weights, lams):
        return jax.vmap(lambda w, lam: pgem.fit(X, X[:, 0] > 0, weights=w, penalty=penalty(lam)))(
            weights, lams
        )

    compiled = (
        jax.jit(fits)
        .lower(X, weights, np.ones(members))
        .compile({"xla_backend_optimization_level": 0})
    )
    assert compiled.memory_analysis().temp_size_in_bytes < members * X.size * 8 / 3


def test_new_values_never_retrace():
    class Counted(pgem.NegativeBinomial):
        @chex.assert_max_traces(n=1)
        def bind(self, y, trials, weights):
            return super().bind(jnp.asarray(y), trials, weights)

    chex.clear_trace_counter()
    coefs = [
        pgem.fit(
            *sample("negbin", seed),
            family=Counted(r),
            penalty=pgem.Ridge(lam),
            tol=tol,
            max_iter=limit,
        ).coef[0]
        for seed, r, lam, tol, limit in [
            (0, 1, 1, 1e-4, 50),
            (1, 2.5, np.float32(3), 1e-6, 70),
            (2, jnp.array(4.0), 1e-3, 1e-3, 60),
        ]
    ]
    assert len(set(np.asarray(coefs))) == 3


def test_a_traced_strength_may_be_zero():
    X, y = sample("negbin", 0)
    X = np.c_[X, X[:, 0]]
    ridge = jax.jit(lambda lam: pgem.fit(X, y, family=pgem.Poisson(), penalty=pgem.Ridge(lam)))
    assert not ridge(1.0).aliased.any()
    assert ridge(0.0).aliased[-1]
    np.testing.assert_allclose(ridge(0.0).coef, pgem.fit(X, y, family=pgem.Poisson()).coef, 1e-6)


def exported_functions():
    vague = pgem.Normal(precision=0.1)
    yield lambda X, y: pgem.fit(X, y, covariance="sandwich")
    yield lambda X, y: pgem.fit(
        X, y, family=pgem.NegativeBinomial(), solver=pgem.EM(), covariance="observed"
    )
    yield lambda X, y: pgem.fit(X, y, family=pgem.Multinomial(3), solver=pgem.QNEM(), penalty=vague)
    yield lambda X, y: pgem.fit(X, y, penalty=pgem.Bridge(1.0), solver=pgem.IRLS(pgem.CG()))
    yield lambda X, y: jax.grad(lambda X: pgem.fit_path(X, y).coef.sum())(X)
    yield lambda X, y: pgem.cross_validate(X, y, key=jax.random.key(0), metric="auc")
    yield lambda X, y: pgem.fit(X, y, penalty=pgem.Firth(), covariance="complete")
    yield lambda X, y: pgem.fit_online(X, y, key=jax.random.key(0), penalty=pgem.Lasso(1.0))
    yield lambda X, y: pgem.fit_sgd(X, y, key=jax.random.key(0))
    yield lambda X, y: pgem.predict(pgem.fit(X, y, weights=2, missing="drop", tol=1e-3), X, 0.5)
    yield lambda X, y: pgem.fit_path(X, y, family=pgem.NegativeBinomial(2), lams=[1.0, 0.0])
    yield lambda X, y: pgem.fit_online(X, y, key=0, schedule=pgem.online.PowerSchedule(), burn_in=2)
    yield lambda X, y: pgem.posterior_predictive(pgem.fit(X, y, covariance="survey"), X)
    yield lambda X, y: pgem.fit_variational(X, y, penalty=vague)
    yield lambda X, y: pgem.sample_posterior(jax.random.key(0), X, y, trials=3)


EXPORTED = list(exported_functions())


@pytest.mark.exhaustive
@pytest.mark.parametrize("function", slow_but(EXPORTED, EXPORTED[0], EXPORTED[-1]))
def test_float32_programs_lower_for_accelerators_with_no_float64_though_x64_is_on(function):
    shapes = (
        jax.ShapeDtypeStruct((20_000, 400), "float32"),
        jax.ShapeDtypeStruct((20_000,), "float32"),
    )
    leaves = jax.jit(lambda X, y: jax.tree.leaves(function(X, y)))
    text = jax.export.export(leaves, platforms=["cuda", "tpu"])(*shapes).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert not re.search(r"f64|callback", text)
