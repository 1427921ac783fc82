"""The shortcuts that only large data takes."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_digits

import pgem
from pgem.design import Dense
from tests.data import sample, stacked


@pytest.mark.parametrize(("n", "p"), [(6001, 200), (200, 6000)])
@pytest.mark.usefixtures("default_promotion")
def test_products_and_their_derivatives_match_numpy(n, p):
    rng = np.random.default_rng(0)
    theta, rows, weights = rng.standard_normal(p + 1), rng.standard_normal(n), rng.random(n)
    weights[:2] = 0

    @jax.jit
    def products(X, weights):
        design = Dense.of(X).restricted(weights > 0).centred(shift=True)
        pulled, pull_back = jax.vjp(design.rmatvec, weights * rows)
        eta, push_back = jax.vjp(design.matvec, theta)
        return design.shift, eta, pulled, pull_back(theta)[0], push_back(rows)[0]

    for origin, flaw in ((0, 1.0), (0, np.nan), (1e9, np.nan)):
        X = rng.standard_normal((n, p))
        X[:, 0] += origin
        X[1, 1] = flaw
        shift, eta, pulled, by_row, by_column = products(X, weights)
        assert np.flatnonzero(shift).tolist() == [0] * bool(origin)
        Z = np.nan_to_num(np.column_stack([np.ones(n), X - shift]))
        assert np.flatnonzero(np.isnan(eta)).tolist() == [1] * int(np.isnan(flaw))
        assert_allclose(eta[2:], Z[2:] @ theta, atol=1e-10)
        assert_allclose(pulled, (weights * rows) @ Z, atol=1e-10)
        assert_allclose(by_row, Z @ theta, atol=1e-10)
        assert_allclose(by_column, rows @ Z, atol=1e-10)


@pytest.mark.slow
def test_first_and_second_derivatives_of_a_fit():
    X, y = sample(n=6001, p=200)
    rng = np.random.default_rng(0)
    in_x, in_weights = rng.standard_normal(X.shape), rng.standard_normal(len(y))
    X, y, in_x = jax.device_put((X, y, in_x))

    def loss(s, t, X, in_x):
        options = {"penalty": pgem.Ridge(5.0), "weights": 2 + t * in_weights, "tol": 1e-10}
        return (pgem.fit(X + s * in_x, y, **options).coef ** 2).sum()

    def with_slope(*args):
        value, slope = jax.value_and_grad(loss, 1)(*args)
        return slope, value

    everything = jax.jit(jax.value_and_grad(with_slope, (0, 1), has_aux=True))
    (slope, _), seconds = everything(0.0, 0.0, X, in_x)
    for step, second in zip(1e-5 * np.eye(2), seconds, strict=True):
        up, down = (everything(*(sign * step).tolist(), X, in_x)[0] for sign in (1, -1))
        assert_allclose(second, (up[0] - down[0]) / 2e-5, 1e-5)
    assert_allclose(slope, (up[1] - down[1]) / 2e-5, 1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_many_classes_on_few_rows():
    X, y = load_digits(return_X_y=True)
    family = pgem.Multinomial(10, reference=False)
    fit = pgem.fit(X, y, family=family, penalty=pgem.Ridge(1.0))
    residuals = np.eye(10)[y] - pgem.predict(fit, X)
    assert_allclose(X.T @ residuals, fit.coef, atol=1e-4)
    with pytest.warns(pgem.ConvergenceWarning, match="SEPARATED"):
        assert np.isfinite(stacked(pgem.fit(X, y, family=family, penalty=pgem.Ridge(0.0)))).all()


@pytest.mark.slow
@pytest.mark.parametrize(("n", "dtype"), [(5000, "float64"), (2**17, "float32")])
@pytest.mark.usefixtures("optimised")
def test_a_rare_reference_level_among_many_sorted_rows(n, dtype):
    rng = np.random.default_rng(4)
    level = np.sort(rng.integers(1, 7, n))
    level[:1] = 0
    X, y = np.eye(7, dtype=dtype)[level][:, 1:], 1.0 * (rng.random(len(level)) < level / 8)
    y = y[np.lexsort((y, level))]
    with pytest.warns(pgem.ConvergenceWarning, match="SEPARATED"):
        pgem.fit(X, y)
    X[:4], y[:4] = 0, [1, 0, 0, 0]
    assert_allclose(pgem.fit(X, y).intercept, -np.log(3), atol=1e-4 if dtype == "float64" else 0.1)


@pytest.mark.parametrize("shape", [(60_000, 12), (60_013, 12), (4 * 15_013, 12), (3_000, 400)])
@pytest.mark.usefixtures("default_promotion")
def test_a_product_counts_each_row_once_however_the_rows_divide(shape):
    rng = np.random.default_rng(0)
    X, rows = rng.standard_normal(shape), rng.standard_normal(shape[0])
    found = jax.jit(lambda X, rows: Dense.of(X).rmatvec(rows))(X, rows)
    np.testing.assert_allclose(found, np.r_[rows.sum(), rows @ X], rtol=0, atol=1e-9)


@pytest.mark.usefixtures("default_promotion")
def test_a_copied_x_is_checked_in_every_row_though_its_shift_is_from_a_sample():
    X = np.random.default_rng(0).standard_normal((30_000, 30)).astype(np.float32) + 2000
    X[[7, 12_345], [3, 29]] = 1e30, np.nan
    design = jax.jit(lambda X: Dense.of(X).centred(shift=True))(X)
    assert np.flatnonzero(~design.finite_rows()).tolist() == [7, 12_345]
    assert_allclose(design.shift, 2000, atol=6)


def test_the_shift_is_found_among_live_rows_of_any_period():
    X = np.random.default_rng(0).standard_normal((60_000, 30)) + 2000
    shift = jax.jit(lambda live: Dense.of(X).restricted(live).centred(shift=True).shift)
    for period in range(2, 16):
        assert_allclose(shift(np.arange(len(X)) % period == 1), 2000, atol=6)
