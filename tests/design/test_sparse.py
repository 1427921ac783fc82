import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from scipy import sparse

import pgem
from pgem.design import Sparse
from tests.compiling import quick_jit
from tests.data import FAMILIES, sample, slow_but, stacked


def holey(family="binomial", p=12):
    X, y = sample(family, p=p)
    X *= np.random.default_rng(0).random(X.shape) < 0.4
    X[:, 1], X[:, 2], X[:, 3] = 0, 3.7, 50 + X[:, 3]
    return X, y


@pytest.mark.parametrize(
    ("family", "p", "options"),
    slow_but(
        [
            ("binomial", 12, {"covariance": "sandwich"}),
            ("negbin_free_r", 90, {"penalty": pgem.Ridge(2.0), "standardize": True}),
            ("multinomial", 12, {"penalty": pgem.Ridge(1.0), "covariance": "observed"}),
            ("symmetric", 90, {"penalty": pgem.ElasticNet(3.0, 0.8)}),
        ],
        ("binomial", 12, {"covariance": "sandwich"}),
        ("symmetric", 90, {"penalty": pgem.ElasticNet(3.0, 0.8)}),
    ),
)
def test_results_equal_the_dense_ones(family, p, options):
    X, y = holey(family, p)
    X[0, 0], weights = np.nan, np.arange(120) % 4
    dense, fit = (
        pgem.fit(data, y, weights=weights, family=FAMILIES[family], tol=1e-9, **options)
        for data in (X, sparse.csr_array(X))
    )
    assert_allclose(stacked(fit), stacked(dense), atol=1e-4)
    assert_allclose(pgem.predict(fit, sparse.csc_array(X[1:])), pgem.predict(dense, X[1:]), 1e-4)
    if "covariance" in options:
        assert_allclose(fit.cov, dense.cov, atol=1e-6)


@pytest.mark.slow
def test_every_format_with_repeated_entries_and_under_jit():
    X, y = holey()
    halves = sparse.coo_array(X / 2)
    doubled = sparse.coo_matrix((np.tile(halves.data, 2), np.tile(halves.coords, 2)), X.shape)

    def coef(X):
        return pgem.fit(X, y, penalty=pgem.Ridge(1.0), standardize=True).coef

    bcoo = BCOO((doubled.data, np.column_stack(doubled.coords)), shape=X.shape)
    padded = BCOO.fromdense(X, nse=bcoo.nse)
    for got in (
        *map(coef, (doubled, doubled.tocsc(), padded)),
        *map(quick_jit(coef), (bcoo, padded)),
    ):
        assert_allclose(got, coef(X), atol=1e-7)
    assert doubled.nnz == 2 * halves.nnz
    X[7, 5] = np.inf
    with pytest.raises(ValueError, match="row 7, column 5"):
        coef(sparse.csr_array(X))


@pytest.mark.slow
def test_cross_validation_equals_the_dense_one():
    X, y = holey()
    options = {"folds": np.arange(120) % 2, "n_lams": 5, "min_ratio": 0.1, "tol": 1e-7}
    dense, cv = (pgem.cross_validate(data, y, **options) for data in (X, sparse.csr_array(X)))
    assert_allclose(cv.scores, dense.scores, 1e-5)
    assert_allclose(cv.path.coef, dense.path.coef, atol=1e-5)


@pytest.mark.slow
def test_memory_follows_the_nonzeros_even_with_a_full_row_and_column():
    n = 30_000
    X = sparse.lil_array(sparse.eye_array(n))
    X[0], X[:, 0] = 1, 2
    y = np.arange(n) % 2
    compiled = (
        jax.jit(lambda X: pgem.fit(X, y, penalty=pgem.Ridge(1.0)))
        .lower(bcoo := BCOO.from_scipy_sparse(X))
        .compile()
    )
    assert compiled.memory_analysis().temp_size_in_bytes < 200 * X.nnz
    fit = compiled(bcoo)
    assert_allclose(X.T @ (y - np.asarray(pgem.predict(fit, X))), fit.coef, atol=1e-4)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("lengths", "run", "one_each"),
    [
        ([3, 2, 0, 3], 3, True),
        ([30, 28, 31], 32, True),
        ([0] * 30 + [1] * 9 + [7], 2, False),
        ([45, 47, 70, 0], 24, False),
    ],
)
def test_every_layout_of_runs_gives_the_dense_products(lengths, run, one_each, dtype):
    rng = np.random.default_rng(0)
    X = np.zeros((len(lengths), 80), dtype)
    for row, length in zip(X, lengths, strict=True):
        row[rng.choice(80, length, replace=False)] = rng.normal(size=length)
    design = Sparse.of_scipy(sparse.csr_array(X), dtype)
    assert (design.by_row.values.shape[1], design.by_row.one_each) == (run, one_each)

    Z = np.column_stack([np.ones(len(X)), X])
    theta, rows = (jax.numpy.asarray(rng.normal(size=(n, 3)), dtype) for n in Z.shape[::-1])
    w = rows[:, 0] ** 2

    def products(design):
        with jax.numpy_rank_promotion("allow"):  # as in a fit
            classes = design.matvec(theta), design.rmatvec(rows)
        one = design.matvec(theta[:, 0]), design.rmatvec(w)
        return *classes, *one, design.gram(w), design.squares(w, 0 * theta[:, 0])

    found = quick_jit(products)(design)
    theta, rows, w = map(np.asarray, (theta, rows, w))
    right = Z @ theta, Z.T @ rows, Z @ theta[:, 0], w @ Z, Z.T * w @ Z, w @ Z**2
    for own, dense in zip(found, right, strict=True):
        assert_allclose(own, dense, atol=200 * np.finfo(dtype).eps)
