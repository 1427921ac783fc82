"""The methods that the cost model chooses for large problems, and what `vmap` does to a run."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import pgem
from pgem.numerics.settings import usual_promotion
from pgem.solvers import row_space
from tests import differential
from tests.certificate import Case
from tests.data import FAMILIES, covering, described, sample, slow_but

SHAPES = {"shared": (700, 90), "spiked": (600, 1100), "row space": (30, 1100)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "family"),
    [("shared", "multinomial"), ("shared", "symmetric"), ("spiked", "binomial")]
    + [("row space", family) for family in ("negbin_free_r", "multinomial", "symmetric")],
)
def test_each_method_reaches_the_optimum(method, family):
    X, y = sample(family, n=SHAPES[method][0], p=SHAPES[method][1])
    options = {"family": FAMILIES[family], "penalty": pgem.Ridge(2.0)}
    problem = pgem.Problem(X, y, **options)
    with usual_promotion():
        in_row_space = row_space.basis_of(problem) is not None
    assert method == ("row space" if in_row_space else problem.method.preconditioner)
    fit = pgem.fit(X, y, **options)
    assert fit.converged and Case(X, y, l2=2.0, **described(family)).violation(fit) < 2e-3


@pytest.mark.slow
def test_a_factor_of_many_levels_makes_a_sparse_design():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": np.arange(3000) % 300, "x": rng.standard_normal(3000)})
    table["y"], table.loc[5, "x"] = 1 + rng.poisson(2, 3000), np.nan
    options = {"family": pgem.Poisson(), "covariance": "observed", "missing": "drop"}
    fit = pgem.fit("y ~ x + factor(g)", table, **options)
    X = np.column_stack([table["x"], np.eye(300)[table["g"], 1:]])
    dense = pgem.fit(X, table["y"], **options)
    assert fit.encoder.is_sparse
    assert_allclose(fit.std_errors, dense.std_errors, rtol=1e-4)
    assert_allclose(pgem.predict(fit, table[:9]), pgem.predict(dense, X[:9]), rtol=1e-4)
    effect = pgem.marginal_effects(pgem.fit("y ~ x:factor(g)", table[:900], **options), table[:9])
    assert np.isfinite(effect.estimate[0])


def test_the_sparse_gram_matrix_with_ragged_rows():
    X, y = sample("multinomial", p=12)
    X *= np.arange(12) < np.arange(len(X))[:, None] % 13
    options = {"family": pgem.Multinomial(3), "covariance": "observed", "tol": 1e-10}
    assert_allclose(
        pgem.fit(sparse.csr_array(X), y, **options).cov, pgem.fit(X, y, **options).cov, atol=1e-8
    )


@pytest.mark.parametrize(
    ("penalty", "family"),
    slow_but(
        [(pgem.Lasso, "symmetric"), (pgem.Ridge, "negbin_free_r")],
        (pgem.Lasso, "symmetric"),
    ),
)
def test_a_grid_in_any_order_keeps_each_status(penalty, family):
    X, y = sample(family)
    X, lams = np.column_stack([X, X[:, 0]]), np.array([2, 0, 9, -1, 0.5, 2, np.nan, 4])

    def fit(lam):
        return pgem.fit(X, y, family=FAMILIES[family], penalty=penalty(lam))

    grid = jax.vmap(fit)(lams)
    assert_array_equal(grid.status == pgem.Status.INVALID_INPUT, ~(lams >= 0))
    for i in np.flatnonzero(lams >= 0):
        alone = fit(lams[i])
        assert_allclose(grid.objective[i], alone.objective, rtol=1e-8)
        assert_array_equal(grid.aliased[i], alone.aliased)


@pytest.mark.slow
@pytest.mark.parametrize(("other", "inner"), [("weights", 0), ("l1_ratio", 1)])
def test_a_grid_composes_with_vmap_and_grad(other, inner):
    (X, y), lams = sample(), np.array([1.0, 4.0, 2.0])
    values = np.array([0.3, 0.9]) if other == "l1_ratio" else 1 + np.eye(2, len(y))

    def size(lam, value):
        given = {"weights": None, "l1_ratio": 0.5, other: value}
        penalty = pgem.ElasticNet(lam, given["l1_ratio"])
        return jnp.sum(pgem.fit(X, y, weights=given["weights"], penalty=penalty).coef ** 2)

    axes = [(0, None), (None, 0)]
    both = jax.vmap(jax.vmap(jax.value_and_grad(size), axes[inner]), axes[1 - inner], inner ^ 1)
    one = jax.jit(jax.value_and_grad(size))
    expected = np.array([[one(lam, value) for value in values] for lam in lams])
    assert_allclose(np.stack(jax.jit(both)(lams, values), -1), expected, rtol=1e-4)


@pytest.mark.slow
def test_many_members_are_solved_in_chunks():
    X, ys = sample()[0], np.random.default_rng(0).random((131, 120)) < 0.4
    fits = jax.vmap(lambda y: pgem.fit(X, y))(ys)
    for i in (0, 70, 130):
        assert_allclose(fits.coef[i], pgem.fit(X, ys[i]).coef, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [0, 62])  # no penalty, and an elastic net of counts in float32
def test_the_accelerators_route_on_awkward_problems(kind):
    problems = (differential.draw(kind + 90 * i) for i in range(20))
    assert {differential.outcome(problem, "accelerator")[0] for problem in problems} == {"right"}


@pytest.mark.parametrize(
    ("platform", "penalty"),
    slow_but(
        covering(["tpu", "cuda"], [None, pgem.Ridge(1.0), pgem.Lasso(1.0)]),
        ("tpu", None),
    ),
)
def test_accelerators_get_no_loop_over_rows_or_columns(platform, penalty):
    def lowered(platform):
        shapes = (jax.ShapeDtypeStruct(s, np.float32) for s in ((100_003, 77), (100_003,)))
        fit = jax.jit(lambda X, y: pgem.fit(X, y, penalty=penalty).coef)
        return jax.export.export(fit, platforms=[platform])(*shapes).mlir_module()

    # Such a loop slices its operand at an index that varies.
    sliced = re.compile(r"dynamic_slice .*: \(tensor<(100003x77|156x78|64x32|192x96)x")
    assert sliced.search(lowered("cpu")) and not sliced.search(lowered(platform))
