"""Each kind of fit in float32 on the device, judged in float64 on the host."""

import contextlib
import os
from unittest import mock

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special

import pgem
from tests import data
from tests.certificate import Case
from tests.mixed import oracle

pytestmark = [pytest.mark.accelerator, pytest.mark.slow, pytest.mark.exhaustive]

# Enough columns for the members of a grid to share a matrix.
TALL, WIDE = (900, 70), (60, 300)
LAMS = np.geomspace(30, 1, 6, dtype=np.float32)
FAMILIES = data.FAMILIES | {"poisson": pgem.Poisson()}


def sample(family="binomial", shape=TALL):
    X, y = data.sample(family.replace("poisson", "negbin"), 0, *shape)
    return X.astype(np.float32), y.astype(np.float32)


def members(fits):
    assert {device.platform for device in fits.coef.devices()} == {jax.default_backend()}
    fits = jax.device_get(fits)
    assert fits.coef.dtype == np.float32 and fits.converged.all()
    return [fits[i] for i in range(len(fits.status))]


def grid(X, y, penalty, **options):
    def fits(X, y, lams):
        return jax.vmap(lambda lam: pgem.fit(X, y, penalty=penalty(lam), **options))(lams)

    return members(jax.jit(fits)(X, y, LAMS))


@contextlib.contextmanager
def on_the_host():
    host = jax.default_device(jax.devices("cpu")[0])
    with host, jax.enable_x64(True), mock.patch.dict(os.environ, PGEM_ROUTE=""):
        yield


@pytest.mark.parametrize(
    ("family", "share", "shape"),
    [
        ("binomial", 1, TALL),
        ("binomial", 0, WIDE),
        ("poisson", 0.5, WIDE),
        ("negbin", 0, TALL),
        ("negbin_free_r", 0, TALL),
        ("multinomial", 0, TALL),
        ("symmetric", 1, TALL),
    ],
)
def test_a_grid_in_each_family(family, share, shape):
    X, y = sample(family, shape)
    penalty = (lambda lam: pgem.ElasticNet(lam, share)) if share else pgem.Ridge
    for lam, fit in zip(LAMS, grid(X, y, penalty, family=FAMILIES[family]), strict=True):
        case = Case(X, y, **data.described(family), l1=share * lam, l2=(1 - share) * lam)
        assert case.violation(fit) < 1e-3 * lam if share else case.decrement(fit) < 1e-3


GROUPS = np.arange(8) // 2
# The penalty, the fit's other options, and the terms of a `Case` at a strength.
KINDS = {
    "groups": (
        lambda lam: pgem.GroupLasso(lam, GROUPS),
        {},
        lambda lam: {"groups": GROUPS, "group_weights": lam},
    ),
    "bridge": (pgem.Bridge, {}, lambda lam: {"l1": lam, "alpha": 0.5}),
    "MCP": (pgem.MCP, {}, lambda lam: {"l1": lam, "levelling": ("mcp", 3)}),
    "bounds": (pgem.Ridge, {"lower": 0.0}, lambda lam: {"l2": lam, "lower": 0.0}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_grid_under_each_other_kind_of_penalty(kind):
    X, y = sample(shape=(300, 8))
    penalty, options, terms = KINDS[kind]
    for lam, fit in zip(LAMS, grid(X, y, penalty, **options), strict=True):
        assert Case(X, y, **terms(lam)).decrement(fit) < 1e-3


def test_firth_adds_a_half_to_each_cell_of_a_table():
    fit = pgem.fit([[0], [1]], [0, 7], trials=[5, 9], penalty=pgem.Firth())
    assert_allclose(fit.coef, np.log(7.5 / 2.5 * 5.5 / 0.5), 1e-3)


def test_many_responses_with_their_errors():
    X, y = sample(shape=(200, 4))
    ys = np.random.default_rng(0).permuted(np.tile(y, (20, 1)), axis=1)
    fits = jax.jit(jax.vmap(lambda y: pgem.fit(X, y, covariance="observed")))(ys)
    Z = np.column_stack([np.ones(len(X)), X])
    for own, fit in zip(ys, members(fits), strict=True):
        case = Case(X, own)
        assert case.decrement(fit) < 1e-3
        covariance = np.linalg.inv(Z.T @ (case.rows(fit)[2][:, 0] * Z))
        assert_allclose(data.errors(fit), np.sqrt(np.diag(covariance)), 1e-3)


def test_a_path_on_a_sparse_x():
    X, y = sample()
    X[np.abs(X) < 1.5] = 0
    path = pgem.fit_path(sparse.csr_array(X), y, n_lams=8, min_ratio=0.02)
    fits = members(path)
    assert not fits[0].coef.any() and fits[1].coef.any()
    for fit in fits:
        assert Case(X, y, l1=fit.lams).violation(fit) < 1.1e-3 * fit.lams


def test_folds_score_as_on_the_host():
    X, y = sample()
    options = {"folds": np.arange(len(y)) % 3, "n_lams": 6, "min_ratio": 0.02, "tol": 1e-4}
    found = pgem.cross_validate(X, y, **options)
    with on_the_host():
        wanted = jax.device_get(pgem.cross_validate(X.astype(float), y, **options))
    assert_allclose(found.lams, wanted.lams, 1e-5)
    assert_allclose(found.scores, wanted.scores, 1e-4)
    assert found.best_index == wanted.best_index


def test_the_gradient_of_a_grid_is_that_of_the_implicit_function():
    X, y = sample()

    def first(lam):
        fit = pgem.fit(X, y, penalty=pgem.Ridge(lam))
        return fit.coef[0], fit

    slopes, fits = jax.jit(jax.vmap(jax.grad(first, has_aux=True)))(LAMS)
    for lam, slope, fit in zip(LAMS, slopes, members(fits), strict=True):
        case = Case(X, y, l2=lam)
        hessian = case.Z.T @ (case.rows(fit)[2][:, 0] * case.Z) + np.diag(case.l2[:, 0])
        assert_allclose(slope, -np.linalg.solve(hessian, np.r_[0, fit.coef])[1], 1e-3, 1e-7)


def test_an_online_scan_ends_as_on_the_host():
    X, y = sample(shape=(4000, 5))

    def scanned(X, y):
        def step(state, batch):
            return pgem.online.update(state, *batch), None

        batches = X.reshape(20, -1, 5), y.reshape(20, -1)
        state = jax.lax.scan(step, pgem.online.init(5, dtype=X.dtype), batches)[0]
        return pgem.online.finalize(state, "observed")

    found = jax.jit(scanned)(X, y)
    with on_the_host():
        wanted = jax.device_get(jax.jit(scanned)(X.astype(float), y.astype(float)))
    assert_allclose(data.stacked(found), data.stacked(wanted), atol=1e-4)
    assert_allclose(data.errors(found), data.errors(wanted), 1e-3)


def test_a_mixed_fit_is_at_the_top_of_laplaces_approximation():
    rng = np.random.default_rng(0)
    X, site = rng.standard_normal((300, 2)).astype(np.float32), np.arange(300) % 15
    y = rng.binomial(1, special.expit(X[:, 0] + rng.standard_normal(15)[site]))
    fit = pgem.fit_mixed(X, y, random={"site": pgem.Grouping(site, 15)})
    ones = np.ones((300, 1))
    case = oracle.Case("binomial", np.hstack([ones, X]), y, [(site, 15, ones)])
    beta, (cov,), _ = oracle.parameters(fit)
    top = case.laplace(beta, [cov])
    assert fit.converged
    assert_allclose(fit.log_likelihood, top, atol=1e-3)
    for move in 0.01 * np.vstack([np.eye(4), -np.eye(4)]):
        assert case.laplace(beta + move[:3], [cov + move[3]]) < top
