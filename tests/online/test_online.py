import json
import os
import stat
from pathlib import Path

import chex
import jax
import numpy as np
import optax
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import pgem
from pgem import online
from tests.compiling import quick_jit, single_precision
from tests.data import FAMILIES, errors, sample, slow_but, stacked

KEY = jax.random.key(0)
X, y = sample(n=6000)
BATCHES = [(X[i : i + 200], y[i : i + 200]) for i in range(0, 6000, 200)]


def absorbed(state, batches):
    for batch in batches:
        state = online.update(state, *batch)
    return state


@pytest.mark.parametrize(
    "family", slow_but(["poisson", pgem.NegativeBinomial(50.0)], "poisson"), ids=repr
)
@pytest.mark.parametrize("slope", [0.05, 0.3, 1.0])
def test_a_large_first_batch_does_not_shrink_a_weak_effect(family, slope):
    x = X[:2000].astype(np.float32)
    counts = np.random.default_rng(0).poisson(20 * np.exp(slope * x[:, 0]))
    exact = pgem.fit(x, counts, family=family, covariance="observed")
    once = pgem.fit_stream([(x, counts)], family=family, covariance="observed")
    assert np.all(np.abs(stacked(once) - stacked(exact)) < 0.2 * errors(exact))
    assert_allclose(errors(once), errors(exact), 0.03)


@pytest.mark.parametrize(
    ("family", "penalty"),
    [
        ("binomial", None),
        pytest.param("binomial", pgem.Normal(1.0, 300.0), marks=pytest.mark.slow),
        pytest.param("binomial", pgem.Bridge(60.0, 0.5), marks=pytest.mark.slow),
        ("negbin", pgem.Lasso(200.0)),
        pytest.param("multinomial", pgem.ElasticNet(100.0, 0.5), marks=pytest.mark.slow),
        ("symmetric", pgem.Ridge(50.0)),
    ],
)
def test_three_passes_reach_the_batch_fit(family, penalty):
    (X, y), smooth = sample(family, n=6001), not isinstance(penalty, pgem.penalties.SparsePenalty)
    X[:, 0] += 2000
    options = {
        "family": FAMILIES[family],
        "penalty": penalty,
        "covariance": "observed" if smooth else None,
    }
    fit, batch = (
        pgem.fit_online(X, y, key=KEY, batch_size=100, **options),
        pgem.fit(X, y, **options),
    )
    assert fit.status == pgem.Status.UNCHECKED and not fit.converged and fit.n_obs == 6001
    assert -1e-6 < fit.objective - batch.objective < 0.3
    assert np.array_equal(fit.coef == 0, batch.coef == 0)
    if smooth:
        assert_allclose(errors(fit), errors(batch), 0.02)


@pytest.mark.parametrize(
    "schedule", [online.PowerSchedule(0.6, 2.0), optax.linear_schedule(1.0, 0.1, 20)]
)
def test_a_schedule_gives_algorithm_2_exactly(schedule):
    S, d, beta, iterates = np.zeros((4, 4)), np.zeros(4), np.full(4, 0.1), []
    for t, (x, labels) in enumerate(BATCHES):
        step, psi = float(schedule(np.int32(t))), x @ beta
        S = (1 - step) * S + step * x.T * (np.tanh(psi / 2) / (2 * psi)) @ x
        d = (1 - step) * d + step * x.T @ (labels - 0.5)
        iterates.append(beta := np.linalg.solve(S, d))
    start = online.init(
        4, intercept=False, schedule=schedule, burn_in=10, start=pgem.Params(np.full(4, 0.1))
    )
    scan = quick_jit(
        lambda state, *data: jax.lax.scan(lambda s, b: (online.update(s, *b), None), state, data)[0]
    )
    state = scan(start, X.reshape(30, 200, 4), y.reshape(30, 200))
    assert_allclose(state.params.coef, beta, 1e-6)
    assert_allclose(online.finalize(state).coef, np.mean(iterates[10:], axis=0), 1e-6)


def test_poor_early_batches_do_no_lasting_harm():
    late = X.copy()
    late[:3000, 2] = 0
    late[:, 3] = late[:, 1]
    early = [(late[:2], y[:2]), (late[:0], y[:0]), (late[:40][y[:40] == 1], y[:40][y[:40] == 1])]
    batches = early + [(late[i : i + 200], y[i : i + 200]) for i in range(40, 6000, 200)]
    fit = pgem.fit_stream(batches, passes=2, covariance="observed")
    batch = pgem.fit(
        *(np.concatenate(parts) for parts in zip(*batches, strict=True)), covariance="observed"
    )
    assert fit.aliased.tolist() == [False, False, False, True] and fit.n_obs == batch.n_obs
    assert np.nanmax(np.abs(stacked(fit) - stacked(batch)) / errors(batch)) < 0.5


def test_every_kind_of_batch_gives_the_same_fit(tmp_path, capsys):
    expected = pgem.fit_stream(BATCHES)
    frame = pd.DataFrame(X, columns=list("abcd")).assign(label=y)
    frame.to_csv(tmp_path / "rows.csv", index=False)
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    shuffled_columns = [frame[:200]] + [
        frame[i : i + 200].iloc[:, ::-1] for i in range(200, 6000, 200)
    ]
    with pd.read_csv(tmp_path / "rows.csv", chunksize=200) as chunks:
        for source in (
            chunks,
            shuffled_columns,
            pa.Table.from_pandas(frame).to_batches(200),
            lambda: ({"X": mapped[i : i + 200], "y": y[i : i + 200]} for i in range(0, 6000, 200)),
            [(sparse.csr_array(x), labels) for x, labels in BATCHES],
        ):
            assert_allclose(
                stacked(pgem.fit_stream(source, y="label")), stacked(expected), atol=1e-6
            )
    assert capsys.readouterr().err == ""
    assert pgem.fit_stream(shuffled_columns, y="label", progress=True).names == tuple("abcd")
    assert "6.00k rows" in capsys.readouterr().err


@pytest.mark.slow
def test_uneven_batches_share_a_few_compilations():
    class Counted(pgem.Binomial):
        @chex.assert_max_traces(n=3)
        def bind(self, y, trials, weights):
            return super().bind(y, trials, weights)

    chex.clear_trace_counter()
    edges = np.cumsum([0, 1, 7, 30, 250, 300, 333, 700, 901, 2500])
    fit = pgem.fit_stream(
        list(zip(np.split(X, edges), np.split(y, edges), strict=True)), family=Counted()
    )
    assert fit.n_obs == 6000


def test_a_bad_batch_is_named_and_the_state_survives():
    bad = X[:3000].copy()
    bad[2500, 1] = np.nan
    with pytest.raises(
        online.BatchError, match=r"Batch 5: X is NaN .* row 2500, column 1"
    ) as caught:
        pgem.fit_stream([*BATCHES[:5], (bad, y[:3000]), *BATCHES[5:]])
    chex.assert_trees_all_equal(
        pgem.fit_stream(BATCHES[5:], state=caught.value.state).coef, pgem.fit_stream(BATCHES).coef
    )

    def failing():
        yield from BATCHES[:2]
        raise OSError("disk")

    with pytest.raises(online.BatchError, match=r"Batch 2: OSError") as caught:
        pgem.fit_stream(failing)
    assert caught.value.state.n_rows == 400
    with pytest.raises(ValueError, match="only once"):
        pgem.fit_stream(iter(BATCHES), passes=2)


def test_under_jit_a_bad_batch_is_counted():
    state = absorbed(online.init(4), BATCHES[:3])
    with pytest.raises(ValueError, match="y is 3 at row 0"):
        online.update(state, X[:200], 3 + 0 * y[:200])
    after = quick_jit(online.update)(state, X[:200], 3 + 0 * y[:200])
    chex.assert_trees_all_equal(after.replace(n_rejected=state.n_rejected), state)
    with pytest.warns(pgem.ConvergenceWarning, match="INVALID_INPUT"):
        online.finalize(after)


@pytest.mark.parametrize("labels", [y, np.arange(6000) < 20, np.arange(6000) >= 20])
def test_rows_sorted_by_label_are_refused_however_rare_one_is(labels):
    order = np.argsort(labels).reshape(30, 200)
    with pytest.raises(online.BatchError, match="sorted") as refusal:
        pgem.fit_stream([(X[rows], labels[rows]) for rows in order])
    assert refusal.value.state.n_rows == 6000
    shuffled = np.random.default_rng(0).permutation(order.ravel()).reshape(30, 200)
    assert pgem.fit_stream([(X[rows], labels[rows]) for rows in shuffled]).n_obs == 6000


def test_a_resumed_stream_keeps_its_weights(tmp_path):
    table = pd.DataFrame(X, columns=list("abcd")).assign(y=y, w=np.where(y, 1, 3))
    first, second = table[:200], table[200:400]
    whole = pgem.fit_stream("y ~ .", [first, second], weights="w")
    pgem.fit_stream(
        "y ~ .", [first], weights="w", callback=lambda s: online.save(s, tmp_path / "s")
    )
    state = online.load(tmp_path / "s")
    assert_allclose(pgem.fit_stream([second], state=state).coef, whole.coef)
    assert online.update(state, "y ~ .", second).n_rows == whole.n_obs


def test_a_small_damaged_checkpoint_asks_for_no_large_matrix(tmp_path, monkeypatch):
    online.save(online.init(3), path := tmp_path / "state.npz")
    np.savez(path, **dict(np.load(path)) | {"shift": np.zeros(9000)})
    monkeypatch.setattr(online.storage, "init", lambda *_, **__: pytest.fail("It was made."))
    with pytest.raises(ValueError, match="damaged"):
        online.load(path)


def fixture_state():
    options = {
        "penalty": pgem.ElasticNet(3.0, 0.5, [0, 1, 1, 1]),
        "schedule": online.PowerSchedule(),
        "burn_in": 2,
    }
    return absorbed(online.init(4, **options), BATCHES[:5])


def test_resuming_equals_not_having_stopped(tmp_path):
    state = fixture_state()
    online.save(state, tmp_path / "state")
    assert [path.name for path in tmp_path.iterdir()] == ["state"]
    chex.assert_trees_all_equal(
        absorbed(online.load(tmp_path / "state"), BATCHES[5:]), absorbed(state, BATCHES[5:])
    )

    schedule = optax.constant_schedule(0.1)
    state = online.init(
        2, family=pgem.Multinomial(3, False), penalty=pgem.Normal(covariance=2.0), schedule=schedule
    )
    online.save(state, tmp_path / "state")
    chex.assert_trees_all_equal(online.load(tmp_path / "state", schedule), state)
    with pytest.raises(ValueError, match="optax schedule"):
        online.load(tmp_path / "state")


def test_a_file_of_format_version_1_opens():
    state = online.load(Path(__file__).parents[1] / "released" / "online_state_v1.npz")
    assert (state.n_rows, state.n_batches, state.burn_in) == (1000, 5, 2)
    resumed, fresh = (absorbed(own, BATCHES[5:]) for own in (state, fixture_state()))
    chex.assert_trees_all_close(resumed.params, fresh.params, atol=1e-6)
    # The file's quadratics were taken about the schedule's iterates, and not the default's.
    gap = stacked(online.finalize(resumed)) - stacked(online.finalize(fresh))
    assert (np.abs(gap) < 0.15 * errors(pgem.fit(X, y, covariance="observed"))).all()


def test_damaged_and_newer_files_are_refused_and_a_failed_save_loses_nothing(tmp_path, monkeypatch):
    path = tmp_path / "state.npz"
    online.save(online.init(4), path)
    whole = path.read_bytes()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("os.fsync", lambda _: 1 / 0)
        online.save(online.init(9), path)
    assert path.read_bytes() == whole and len(list(tmp_path.iterdir())) == 1
    with single_precision(), pytest.raises(ValueError, match="which JAX would round"):
        online.load(path)
    for length in (0, 10, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            online.load(path)
    np.savez(path, header=json.dumps({"format": "pgem online state", "version": 4}))
    with pytest.raises(ValueError, match=r"version 4.*upgrade"):
        online.load(path)


@pytest.mark.slow
def test_sgd_approaches_the_optimum_and_reports_divergence():
    options = {"key": KEY, "penalty": pgem.Ridge(100.0), "passes": 20}
    assert (
        pgem.fit_sgd(X, y, **options).objective
        < pgem.fit(X, y, penalty=pgem.Ridge(100.0)).objective + 0.1
    )
    with pytest.warns(pgem.ConvergenceWarning, match="NUMERICAL_FAILURE"):
        pgem.fit_sgd(X, y, optimizer=optax.sgd(1e3), **options)


@pytest.mark.parametrize(("strength", "intercept"), [(3.0, 0.0), (1.0, -4.0)])
def test_one_pass_gives_the_batch_fits_errors(strength, intercept):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((20_000, 4))
    y = rng.logistic(strength * X @ [0.5, -0.5, 0.5, 0.5] + intercept) > 0
    fit = pgem.fit_stream(zip(np.split(X, 20), np.split(y, 20), strict=True), covariance="observed")
    assert_allclose(errors(fit), errors(pgem.fit(X, y, covariance="observed")), 0.025)


FRAME = pd.DataFrame(
    {"y": np.where(y, "yes", "no"), "x": X[:, 0], "g": list("abc") * 2000, "o": X[:, 1]}
)
FORMULA = "y ~ poly(x, 2) + factor(g) + offset(o)"
CHUNKS = [FRAME[i : i + 200] for i in range(0, 6000, 200)]


def test_a_formula_is_fixed_once_and_survives_a_new_level_and_a_checkpoint(tmp_path):
    whole = pgem.fit_stream(FORMULA, CHUNKS)
    assert_allclose(
        pgem.predict(whole, FRAME[:9]), pgem.predict(pgem.fit(FORMULA, FRAME), FRAME[:9]), atol=0.01
    )
    for changes in ({"g": "new"}, {"y": "new"}):
        with pytest.raises(online.BatchError, match=r"Batch 4: .*'new'.*not seen") as caught:
            pgem.fit_stream([*CHUNKS[:4], CHUNKS[4].assign(**changes)], formula=FORMULA)
    online.save(caught.value.state, tmp_path / "state")
    resumed = pgem.fit_stream(FORMULA, CHUNKS[4:], state=online.load(tmp_path / "state"))
    chex.assert_trees_all_equal(pgem.predict(resumed, FRAME[:9]), pgem.predict(whole, FRAME[:9]))
    assert resumed.classes == ("no", "yes")


def test_categories_name_the_levels_that_come_later():
    late = FRAME.assign(g=pd.Categorical(np.where(FRAME.index < 200, "a", FRAME["g"])))
    late.loc[[7, 900], "x"] = np.nan
    fit = pgem.fit_stream("y ~ x + g", [late[:200], late[200:]], missing="drop", passes=2)
    assert fit.names == ("x", "g[T.b]", "g[T.c]") and (fit.n_dropped, fit.n_obs) == (2, 5998)


def test_a_stream_ignores_nothing_in_silence():
    with pytest.warns(UserWarning, match="not used: 'o'"):
        pgem.fit_stream([CHUNKS[0][["y", "x"]], CHUNKS[1][["y", "x", "o"]]], y="y")
    with pytest.raises(online.BatchError, match="weights='w'"):
        pgem.fit_stream(BATCHES, weights="w")
    with pytest.raises(ValueError, match="weights= is the name of a column"):
        pgem.fit_stream(BATCHES, weights=np.ones(200))
    fit = pgem.fit_stream([chunk[["y", "x", "o"]] for chunk in CHUNKS], y="y", offset="o")
    assert_allclose(
        pgem.linear_predictor(fit, FRAME),
        fit.intercept + fit.coef[0] * X[:, 0] + X[:, 1],
        atol=1e-12,
    )


def test_a_stream_computes_on_the_default_device():
    with jax.default_device(jax.devices()[2]):
        assert pgem.fit_stream(BATCHES[:2]).coef.devices() == {jax.devices()[2]}


def test_a_checkpoint_keeps_its_permissions_syncs_its_folder_and_takes_any_name(
    tmp_path, monkeypatch
):
    path, synced = tmp_path / ("s" * 255), []
    online.save(online.init(4), path)
    path.chmod(0o640)
    monkeypatch.setattr(
        "os.fsync", lambda file: synced.append(stat.S_ISDIR(os.fstat(file).st_mode))
    )
    online.save(online.init(4), path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o640 and synced == [False, True]


def test_no_flipped_byte_gives_another_state_or_a_raw_error(tmp_path):
    path, state = tmp_path / "state.npz", fixture_state()
    online.save(state, path)
    whole = path.read_bytes()
    for place in range(0, len(whole), 37):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0xFF]) + whole[place + 1 :])
        try:
            chex.assert_trees_all_equal(online.load(path), state)
        except ValueError as error:
            assert "state.npz" in str(error)


def test_a_state_that_names_no_columns_resumes_only_when_told_what_they_are(tmp_path):
    table = pd.DataFrame(X, columns=list("abcd")).assign(y=y, w=np.where(y, 1, 3))[:400]
    states = []
    whole = pgem.fit_stream([table[:200], table[200:]], y="y", weights="w", callback=states.append)
    online.save(states[0].replace(role_columns=()), tmp_path / "s")  # as release 0.1 wrote it
    state = online.load(tmp_path / "s")
    with pytest.raises(ValueError, match="what the columns 'w' are for"):
        pgem.fit_stream([table[200:]], y="y", state=state)
    assert_allclose(
        pgem.fit_stream([table[200:]], y="y", weights="w", state=state).coef, whole.coef
    )
