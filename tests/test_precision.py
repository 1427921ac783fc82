"""At JAX's defaults, a plain call has the precision of its data."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special

import pgem
from pgem.numerics.compilation import executable
from tests.compiling import jax_defaults, quick_jit
from tests.data import sample, slow_but, stacked

X, y = sample()
MLE = sm.Logit(y, sm.add_constant(X)).fit(disp=0, tol=1e-12)
rng = np.random.default_rng(0)
SECONDS = rng.uniform(0, 300, 120)
CALLS = pd.DataFrame({"start": 1.7e9 + 1e7 * X[:, 0], "y": rng.logistic(SECONDS / 60 - 2.5) > 0})
CALLS["end"] = CALLS.start + SECONDS


@pytest.fixture(autouse=True)
def _as_users_have_it():
    with jax_defaults():
        yield


def test_host_data_give_float64_and_all_else_follows_jax():
    for given in (X, X.tolist(), pd.DataFrame(X)):
        assert_allclose(stacked(pgem.fit(given, y, tol=1e-10)), MLE.params, 1e-10)
    assert pgem.fit(X.round().astype(np.int8), y).coef.dtype == np.float64
    for given in (X.astype(np.float32), jnp.asarray(X), jnp.asarray(X.round(), int)):
        coef = pgem.fit(given, y).coef
        assert isinstance(coef, jax.Array) and coef.dtype == np.float32
    assert jnp.ones(1).dtype == np.float32


def test_a_result_keeps_its_digits_and_passes_into_transformations():
    fit = pickle.loads(pickle.dumps(pgem.fit(X, y, covariance="observed", tol=1e-10)))
    assert_allclose(pgem.predict(fit, X), MLE.predict(), 1e-10)
    assert_allclose(pgem.contrast(fit, "x0").std_error, MLE.bse[1], 1e-9)
    assert json.loads(json.dumps(round(fit.aic, 9))) == pytest.approx(MLE.aic, abs=1e-8)
    single = X.astype(np.float32)
    for found in (
        quick_jit(pgem.predict)(fit, X),
        quick_jit(lambda X: pgem.predict_intervals(fit, X).estimate)(X),
        jax.vmap(lambda row: pgem.predict(fit, row[None])[0])(X),
        pgem.predict(fit, single),
    ):
        assert found.dtype == np.float32
        assert_allclose(found, MLE.predict(), 1e-5)
    slope = jax.grad(lambda row: pgem.linear_predictor(fit, row).sum())(X[:1])
    assert_allclose(slope[0], fit.coef, 1e-6)


def test_a_pickle_made_under_x64_keeps_its_digits_without_it():
    with jax.enable_x64(True):
        saved = pickle.dumps(fit := pgem.fit(X, y))
        coef = np.asarray(fit.coef)
    assert_array_equal(pickle.loads(saved).coef, coef, strict=True)


def test_a_difference_of_timestamps_is_a_column():
    design = np.column_stack([np.ones(120), X[:, 0], SECONDS])
    peer = sm.Logit(CALLS.y.to_numpy(), design).fit(disp=0)
    fit = pgem.fit("y ~ start + end", CALLS)
    assert_allclose([fit.coef[1], fit.std_errors[1]], [peer.params[2], peer.bse[2]], 1e-4)
    assert_allclose(pgem.predict(fit, CALLS), peer.predict(), 1e-4)


@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("start + end", "end"),
        ("I(1.7e9 + end - start)", "1700000000"),
        ("t + I(t^2) + I(t^3)", "3"),
    ],
)
def test_narrowing_that_would_change_the_answer_is_refused(formula, column):
    table = CALLS.assign(t=1990 + np.arange(120) % 31)
    with pytest.raises(ValueError, match=f"column '.*{column}.*float32 rounds away"):
        jax.eval_shape(lambda: pgem.fit(f"y ~ {formula}", table))
    with pytest.raises(ValueError, match="float32 rounds away"):
        pgem.shard_rows(f"y ~ {formula}", table)


def test_harmless_narrowing_is_not_refused():
    table = CALLS.assign(t=1990 + np.arange(120) % 31, twice=2 * CALLS.start)
    assert "X" in pgem.shard_rows("y ~ start + twice + t + I(t^2)", table)
    blurred = sparse.csr_array(np.column_stack([X[:, 0] > 1, 1.7e9 + SECONDS]))
    with pytest.raises(ValueError, match="column 1 varies"):
        jax.eval_shape(lambda: pgem.fit(blurred, y))
    fit = pgem.fit("y ~ start + end", CALLS)
    with pytest.raises(ValueError, match="too much for float32"):
        jax.eval_shape(lambda: pgem.predict(fit, CALLS))


@pytest.mark.slow
def test_reports_mix_a_fit_and_rows_of_either_precision():
    single = X.astype(np.float32)
    fits = [pgem.fit(own, y, covariance="observed") for own in (X, single)]
    for report in (
        lambda fit, X: pgem.drop1(fit, X, y).statistic,
        lambda fit, X: pgem.diagnose(fit, X, y).leverage,
        lambda fit, X: pgem.profile_intervals(fit, X, y).lower,
        lambda fit, X: pgem.marginal_effects(fit, X).std_error,
        lambda fit, X: pgem.predict_intervals(fit, X).upper,
        lambda fit, X: pgem.log_prob(fit, X, y),
    ):
        assert_allclose(report(fits[0], single), report(fits[1], X), 1e-3, 1e-5)


@pytest.mark.parametrize(
    "solver", slow_but([pgem.EM(), pgem.QNEM(), pgem.AcceleratedEM()], pgem.EM())
)
def test_plain_and_traced_steps_alternate(solver):
    problem = pgem.Problem(X, y)
    state = solver.step(problem, solver.init(problem))
    assert state.params.coef.dtype == np.float64
    state = jax.lax.scan(lambda at, _: (solver.step(problem, at), None), state, length=40)[0]
    assert_allclose(solver.step(problem, state).params.stacked, MLE.params, atol=1e-3)


def test_a_stream_is_float64_and_its_users_code_is_not(tmp_path):
    seen = set()

    def batches():
        for rows in np.split(np.arange(120), 3):
            seen.add(jnp.ones(1).dtype)
            yield X[rows], y[rows]

    def save(state):
        seen.add(jnp.ones(1).dtype)
        pgem.online.save(state, tmp_path / "state")

    fit = pgem.fit_stream(batches, callback=save)
    assert seen == {np.dtype(np.float32)} and fit.coef.dtype == np.float64
    assert_array_equal(pgem.online.finalize(pgem.online.load(tmp_path / "state")).coef, fit.coef)
    for dtype in (np.float32, np.float64):
        assert pgem.online.update(pgem.online.init(4), X.astype(dtype), y).theta.dtype == dtype
    step = quick_jit(lambda X: pgem.online.update(pgem.online.load(tmp_path / "state"), X, y))
    with pytest.raises(ValueError, match="outside any transformation"):
        step(X)


@pytest.mark.slow
def test_a_posterior_of_many_trials_is_the_normal_one():
    successes = np.random.default_rng(0).binomial(10**7, special.expit(X[:, 0]))
    draws = pgem.sample_posterior(0, X, successes, trials=10**7).coef.reshape(-1, 4)
    peer = sm.GLM(np.c_[successes, 10**7 - successes], sm.add_constant(X), sm.families.Binomial())
    assert_allclose(draws.std(axis=0), peer.fit().bse[1:], 0.1)


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype")
def test_numpys_float64_and_jaxs_have_programs_of_their_own():
    with jax.enable_x64(True):
        double = jnp.ones(3)
    twice = executable()(lambda values: 2 * values)
    assert [twice(own).tolist() for own in (np.ones(3), double, np.ones(3))] == [[2, 2, 2]] * 3
