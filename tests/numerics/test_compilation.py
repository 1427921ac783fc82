"""What compiles, how often, and what is kept."""

import collections
import contextlib
import os
import signal
import subprocess
import sys
import threading
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.model_selection import GridSearchCV

import pgem
from pgem import fitting
from pgem.numerics import compilation, disk_cache, tuning
from pgem.numerics.compilation import executable
from pgem.sklearn import LogisticRegression
from tests.compiling import quick_jit
from tests.data import FAMILIES, covering, sample, slow_but

COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **about: event.endswith("to_mlir_module_duration") and COMPILED.append(about)
)


@contextlib.contextmanager
def compiling_nothing():
    COMPILED.clear()
    yield
    assert not COMPILED


def analysis(X, y):
    fit = pgem.fit(X, y, covariance="observed")
    return fit.converged, fit.params.stacked, pgem.predict(fit, X), pgem.summary(fit)


def choice(X, y):
    cv = pgem.cross_validate(X, y, key=0, folds=3, n_lams=4, min_ratio=0.1)
    return cv.best_lam, cv.path[1:], pgem.predict(cv, X), pgem.predict(cv.path, X), repr(cv)


TASKS = {
    "numpy": analysis,
    "jax": lambda X, y: analysis(*jax.device_put((X, y))),
    "sparse": lambda X, y: analysis(sparse.csr_array(X * (np.abs(X) > 1.8)), y),
    "cross-validation": choice,
    "grid search": lambda X, y: GridSearchCV(LogisticRegression(), {"C": [0.1, 1]}, cv=7).fit(X, y),
}


@pytest.mark.parametrize("name", TASKS)
def test_neighbouring_shapes_share_their_programs(name):
    TASKS[name](*sample(n=400, p=6))
    with compiling_nothing():
        for n, p in ((177, 4), (451, 7), (390, 5)):
            TASKS[name](*sample(n=n, p=p))


def test_ragged_batches_share_their_program():
    X, y = sample(n=500)
    state = pgem.online.update(pgem.online.init(4), X, y)
    with compiling_nothing():
        for n in (130, 277, 411):
            state = pgem.online.update(state, X[:n], y[:n])
    assert state.n_rows == 1318


PENALTIES = {
    "none": None,
    "normal": pgem.Normal(np.arange(4) / 9, covariance=np.eye(4) + 0.5),
    "net": pgem.ElasticNet(2.0, 0.5, [0, 1, 2, 1]),
    "firth": pgem.Firth(),
}
CASES = [
    *covering(["binomial", "negbin_free_r", "symmetric"], ["none", "normal", "net"]),
    ("binomial", "firth"),
]


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("family", "penalty"),
    slow_but(CASES, ("binomial", "none")),
)
def test_a_padded_fit_driven_by_python_is_the_traced_one(family, penalty):
    X, y = sample(family, n=101)
    X[:, 1] += 2000

    def fit(X, y):
        return pgem.fit(
            X,
            y,
            family=FAMILIES[family],
            penalty=PENALTIES[penalty],
            standardize=True,
            covariance=None if penalty == "net" else "sandwich",
            start=pgem.Params(np.zeros((4, *FAMILIES[family].class_shape))),
        )

    def by_its_use(fit):  # a singular covariance has many roots
        if fit.cov_root is None:
            return fit
        return fit.replace(cov_root=pgem.predict_intervals(fit, X).std_error)

    driven, traced = by_its_use(fit(X, y)), by_its_use(quick_jit(fit)(X, y))
    assert jax.tree.structure(driven) == jax.tree.structure(traced)
    for own, other in zip(*map(jax.tree.leaves, (driven, traced)), strict=True):
        assert isinstance(own, jax.Array) and (own.shape, own.dtype) == (other.shape, other.dtype)
        assert_allclose(own, other, 1e-6, 1e-8)


@pytest.mark.parametrize(("n", "copied"), [(2**18 + 3, False), (2**12 + 3, True)])
def test_only_a_small_x_on_the_device_is_copied_to_pad_it(n, copied):
    X, y = jax.device_put(sample(n=n, p=5))
    with (
        mock.patch.object(fitting, "fit_inputs", side_effect=InterruptedError) as solve,
        pytest.raises(InterruptedError),
    ):
        pgem.fit(X, y)
    solved = solve.call_args.args[0].design.X
    assert (solved.shape != X.shape) == copied
    assert np.shares_memory(np.asarray(solved), np.asarray(X)) != copied


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_programs_are_let_go_but_not_the_users(monkeypatch):
    monkeypatch.setattr(tuning, "MOST_KEPT_PROGRAMS", 4)
    own, total, maps = jax.jit(jnp.cumsum), executable()(lambda x: jnp.exp(x).sum()), []
    own(np.ones(3))
    for n in range(41, 101):  # all above 32, where a sum becomes three kernels
        assert_allclose(total(np.zeros(n)), n)
        with open("/proc/self/maps") as lines:
            maps.append(len(list(lines)))
    assert maps[-1] - maps[10] < 25
    with compiling_nothing():
        own(np.ones(3))


@pytest.mark.slow
def test_long_work_shows_progress_and_stops_on_ctrl_c(capsys):
    X, y = sample()
    pgem.fit_path(X, y, n_lams=7, progress=True)
    assert "7/7" in capsys.readouterr().err
    pgem.fit(X, y, solver=pgem.EM(), tol=1e-3)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):  # it would otherwise run for days
        pgem.fit(X, y, solver=pgem.EM(), tol=0.0, max_iter=2**31 - 1)
    assert pgem.fit(X, y).converged


FIT = """
import jax, pgem
lowered = []
jax.monitoring.register_event_duration_secs_listener(lambda _, *a, **k: lowered.append(k))
fit = pgem.fit([[0], [0], [0], [1], [1], [1]], [0, 0, 1, 0, 1, 1], penalty=pgem.Lasso(0.25))
print(round(float(fit.coef[0]), 3), sum("_as_one_program" in str(k) for k in lowered) > 0)
"""


@pytest.mark.slow
def test_the_disk_cache_saves_compiling_and_a_bad_one_costs_only_that(tmp_path):
    folder = tmp_path / "cache"

    def compiles(where=folder):
        environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
        environment |= {"PGEM_CACHE_DIR": str(where)}
        command = [sys.executable, "-W", "error", "-c", FIT]
        answer, compiled = subprocess.check_output(command, env=environment, text=True).split()
        assert answer == "0.673"  # 2·log(7/5), with LAPACK called from a stored program
        return compiled == "True"

    assert compiles() and not compiles()
    assert not any(path.stat().st_mode & 0o77 for path in (folder, *folder.iterdir()))
    for path in folder.iterdir():
        path.write_bytes(path.read_bytes()[:-9] + bytes(9))
    assert compiles()
    folder.chmod(0o777)
    assert compiles()


@pytest.fixture
def disk(tmp_path, monkeypatch):
    """pgem's own cache in an empty folder, with no program in memory."""
    monkeypatch.setenv("PGEM_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compilation, "_kept", collections.OrderedDict())
    folder = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    yield tmp_path
    jax.config.update("jax_compilation_cache_dir", folder)
    compilation_cache.reset_cache()


def test_the_disk_cache_is_bounded_and_keeps_none_of_the_users_code(disk, monkeypatch):
    monkeypatch.setattr(tuning, "MOST_BYTES_ON_DISK", 30_000)
    assert executable()(lambda x: x + 1)(np.ones(2)).tolist() == [2, 2] and not list(disk.iterdir())
    for p in range(1, 6):
        pgem.online.init(70 + p)
    assert 0 < sum(path.stat().st_size for path in disk.iterdir()) <= 30_000
    monkeypatch.setenv("PGEM_CACHE_DIR", str(next(disk.iterdir()) / "not a folder"))
    assert pgem.online.init(80).theta.shape == (81,)


def test_the_disk_cache_steps_aside_for_that_of_jax(disk, tmp_path_factory):
    jax.config.update("jax_compilation_cache_dir", str(tmp_path_factory.mktemp("jax")))
    pgem.online.init(3)
    assert not list(disk.iterdir())


def test_a_stored_program_that_fails_when_run_is_replaced(disk, monkeypatch):
    pgem.online.init(3)
    stored = {path: path.stat().st_ino for path in disk.iterdir()}
    compilation._kept.clear()
    read = disk_cache.read

    def broken(*leaves):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function fusion not found")

    monkeypatch.setattr(disk_cache, "read", lambda entry: (broken, read(entry)[1]))
    assert pgem.online.init(3).theta.tolist() == [0] * 4
    assert stored and all(path.stat().st_ino != inode for path, inode in stored.items())


def test_nothing_is_stored_once_the_source_has_changed_on_disk(disk, monkeypatch):
    monkeypatch.setattr(disk_cache, "_source_digest", lambda: "of another version")
    pgem.online.init(3)
    assert not list(disk.iterdir())
