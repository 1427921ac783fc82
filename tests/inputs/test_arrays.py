import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import pgem
from pgem.numerics.arrays import new_buffer
from tests.compiling import quick_jit, single_precision
from tests.data import errors, sample, stacked

X, y = sample()
ONES = np.ones(len(y))


def spoiled(array, place, value):
    array = np.array(array, float)
    array[place] = value
    return array


def test_containers_and_dtypes_give_the_same_fit():
    whole = np.round(3 * X)
    expected = pgem.fit(whole, y)
    for data in (
        (whole.tolist(), y.tolist()),
        (jnp.asarray(whole), jnp.asarray(y, bool)),
        (pd.DataFrame(whole).astype("Int64"), pd.Series(y == 1)),
        (whole.astype(np.int8), y[:, None].astype(int)),
        (np.asfortranarray(whole), pd.DataFrame(y)),
    ):
        assert_allclose(stacked(pgem.fit(*data)), stacked(expected), 1e-12)
    chex.assert_trees_all_equal(pgem.fit(X > 0, y), pgem.fit(1.0 * (X > 0), y))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"X": spoiled(X, (5, 2), np.nan)}, "X is NaN or infinite at row 5, column 2"),
        ({"X": spoiled(X, (9, 0), -np.inf)}, "row 9, column 0"),
        ({"X": X * 1e-200}, "too large or too small"),
        ({"X": X * [1, 1e160, 1, 1], "penalty": pgem.Ridge(1.0)}, "column 1 reaches.*rescale"),
        ({"X": X * [1, 1, np.nan, 1], "weights": ONES}, "row 0, column 2"),
        (
            {"X": np.where(np.eye(4)[np.arange(120) % 4], np.inf, X), "weights": ONES},
            "row 0, column 0",
        ),
        ({"missing": "omit"}, "missing must be"),
        ({"X": X[:, 0]}, r"X\[:, None\]"),
        ({"X": X[:0], "y": y[:0]}, "no rows"),
        ({"X": [[1, 2], [3]]}, "rectangular"),
        ({"y": spoiled(y, 3, np.nan)}, "y is nan at row 3"),
        ({"y": 2 * y - 1}, r"-1/\+1 labels"),
        ({"y": spoiled(y, 7, 2)}, "y is 2 at row 7"),
        ({"y": y[1:]}, "lengths must match"),
        ({"y": ["no"] * len(y)}, "'no' at row 0"),
        ({"weights": spoiled(ONES, 4, -1)}, "weights is -1 at row 4"),
        ({"weights": 0 * ONES}, "no row is left"),
        ({"weights": ONES[1:]}, "weights has shape"),
        ({"offset": spoiled(ONES, 8, np.inf)}, "offset is inf at row 8"),
        ({"penalty": pgem.Ridge(-1.0)}, "lam is -1"),
        ({"penalty": pgem.Ridge()}, "needs a strength"),
        ({"penalty": pgem.Ridge(1.0, [1, 2])}, "factors has shape"),
        ({"penalty": pgem.Normal(precision=1.9 * np.eye(4) - 0.9)}, "indefinite"),
        ({"penalty": pgem.Lasso(1.0), "covariance": "observed"}, "refused under a sparse penalty"),
        ({"penalty": pgem.Lasso(1.0), "solver": pgem.QNEM()}, "smooth penalty"),
        ({"covariance": "robust"}, "covariance must be"),
        ({"max_iter": -1}, "max_iter"),
        ({"max_iter": np.inf}, "max_iter must be a whole number"),
        ({"max_iter": jnp.array(2.5)}, "max_iter must be a whole number"),
        ({"max_iter": jnp.array([5, 5])}, "max_iter must be a whole number"),
        ({"start": pgem.Params([1.0])}, "start's coef has shape"),
        ({"y": spoiled(y, 2, -3), "family": pgem.NegativeBinomial()}, "y is -3 at row 2"),
        ({"y": spoiled(y, 6, 3), "family": pgem.Multinomial(3)}, "row 6: labels must be"),
        ({"trials": 2, "family": pgem.Multinomial(3)}, "takes no trials"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        pgem.fit(**{"X": X, "y": y} | changes)


def test_a_traced_max_iter_is_one_number():
    traced = jax.make_jaxpr(lambda most: pgem.fit(X, y, max_iter=most).coef)
    assert traced(5).out_avals[0].shape == X.shape[1:]
    with pytest.raises(ValueError, match="max_iter must be a whole number"):
        traced(np.array([5, 5]))


def test_a_class_in_place_of_an_instance():
    with pytest.raises(TypeError, match="instance"):
        pgem.fit(X, y, family=pgem.Binomial)


@pytest.mark.parametrize("covariance", ["observed", "sandwich"])
def test_a_weight_repeats_a_row_and_zero_drops_it(covariance):
    weights = np.arange(len(y)) % 3
    options = {"penalty": pgem.Ridge(2.0), "standardize": True, "covariance": covariance}
    weighted = pgem.fit(spoiled(X, 0, np.nan), spoiled(y, 3, np.nan), weights=weights, **options)
    repeated = pgem.fit(X.repeat(weights, 0), y.repeat(weights), **options)
    for name in ("coef", "intercept", "cov", "objective", "log_likelihood"):
        assert_allclose(getattr(weighted, name), getattr(repeated, name), 1e-7)


def test_offset_trials_and_prediction_match_statsmodels():
    offset, trials = X[:, 0] ** 2, 1 + np.arange(len(y)) % 4
    successes = np.minimum(2 * y, trials)
    fit = pgem.fit(X, successes, trials=trials, offset=offset, covariance="observed")
    peer = sm.GLM(
        np.c_[successes, trials - successes], sm.add_constant(X), sm.families.Binomial(), offset
    ).fit(tol=1e-13)
    assert_allclose(stacked(fit), peer.params, 1e-6)
    assert_allclose(errors(fit), peer.bse, 1e-6)
    assert_allclose(fit.cov, peer.cov_params(), 1e-5)
    assert_allclose(fit.log_likelihood, peer.llf)
    assert_allclose(pgem.predict(fit, X, offset), peer.fittedvalues, 1e-6)
    assert_allclose(pgem.summary(fit).columns["97.5 %"], peer.conf_int()[:, 1], 1e-5)
    with pytest.raises(ValueError, match="3 columns"):
        pgem.predict(fit, X[:, :3])


def test_the_forms_of_a_prior_agree():
    precision = np.array([1.0, 2, 3, 4])
    fit = pgem.fit(X, y, penalty=pgem.Normal(0.5, precision))
    assert_allclose(X.T @ (y - pgem.predict(fit, X)), precision * (fit.coef - 0.5), atol=1e-6)
    for prior in (
        pgem.Normal(0.5, np.diag(precision)),
        pgem.Normal([0.5] * 4, covariance=np.diag(1 / precision)),
    ):
        assert_allclose(stacked(pgem.fit(X, y, penalty=prior)), stacked(fit), 1e-8)


def test_a_fresh_process_keeps_its_settings_and_imports_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import pgem
heavy = "pandas sklearn matplotlib polars formulaic narwhals scipy optax tqdm"
extras = set(heavy.split()) & set(sys.modules)
assert not extras, extras
assert pgem.fit([[0.0], [1.0], [3.0]], [0, 1, 0]).coef.dtype == "float64"
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    assert subprocess.run([sys.executable, "-W", "error", "-c", script]).returncode == 0


def test_what_float32_would_lose_is_named():
    with single_precision():
        with pytest.raises(ValueError, match=r"column 3 reaches only .* rescale"):
            pgem.fit(X * [1, 1, 1, 1e-50], y, penalty=pgem.Ridge(1.0), standardize=True)
        with pytest.raises(ValueError, match=r"column 1 varies by .* Subtract an origin"):
            pgem.fit(X + np.array([0, 1e9, 0, 0]), y)


def test_proportions_beside_trials_get_a_warning():
    with pytest.warns(UserWarning, match="proportions"):
        pgem.fit(X, 0.1 + 0.7 * y, trials=10)


@pytest.mark.slow
def test_rows_are_dropped_from_arrays_under_jit_too():
    holes = spoiled(X, (3, 1), np.nan), spoiled(y, 8, np.nan)
    expected = pgem.fit(np.delete(X, [3, 8], 0), np.delete(y, [3, 8]))
    for fit in (
        pgem.fit(*holes, missing="drop"),
        quick_jit(lambda *d: pgem.fit(*d, missing="drop"))(*holes),
    ):
        assert_allclose(stacked(fit), stacked(expected), 1e-9)
        assert (fit.n_dropped, fit.n_obs) == (2, 118)


@pytest.mark.parametrize("call", [pgem.predict, pgem.linear_predictor, None])
def test_a_buffer_may_be_refilled_as_soon_as_a_call_returns(call):
    fit, chunks = pgem.fit(X, y), np.random.default_rng(0).standard_normal((6, 2**16, 4))
    if call is None:
        call = lambda fit, X: jax.vmap(lambda s: pgem.linear_predictor(fit, X) * s)(np.ones(1))  # noqa: E731
    expected = [np.array(call(fit, chunk)) for chunk in chunks]
    buffer, results = new_buffer(chunks[0].shape, float), []
    for chunk in chunks:
        buffer[:] = chunk
        results.append(call(fit, buffer))
    assert_allclose(results, expected)
