import math
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AxisType
from numpy.testing import assert_allclose

import pgem
from tests.data import sample, slow_but

X, y = sample(n=4001, p=5)
CALLS = {
    "fit": lambda **data: pgem.fit(**data, covariance="sandwich").cov,
    "path": lambda **data: pgem.fit_path(**data, n_lams=3, standardize=True).coef,
    "online": lambda **data: pgem.online.update(pgem.online.init(5), **data).params.coef,
}
COLLECTIVE = (
    r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)(?:-start)?\("
)


@pytest.mark.parametrize(
    ("name", "kind"),
    slow_but(
        [(name, AxisType.Auto) for name in CALLS] + [("fit", AxisType.Explicit)],
        ("fit", AxisType.Auto),
    ),
)
def test_shards_give_the_same_answer_and_exchange_only_small_sums(name, kind):
    data = pgem.shard_rows(X, y, mesh=jax.make_mesh((4,), ("rows",), (kind,)))
    assert data["X"].addressable_shards[0].data.shape == (1001, 5)
    compiled = jax.jit(CALLS[name]).lower(**data).compile({"xla_backend_optimization_level": 0})
    assert_allclose(compiled(**data), CALLS[name](X=X, y=y), 1e-6, 1e-12)
    moved = re.findall(r"\[([\d,]*)\]", " ".join(re.findall(COLLECTIVE, compiled.as_text())))
    assert (
        moved
        and max(math.prod(map(int, filter(None, shape.split(",")))) for shape in moved) <= 6 * 6
    )


@pytest.mark.slow
def test_a_plain_call_on_an_explicit_mesh():
    data = pgem.shard_rows(
        X, y, offset=X[:, 0], mesh=jax.make_mesh((2, 2), ("a", "b"), (AxisType.Explicit,) * 2)
    )
    fit = pgem.fit(**data)
    assert_allclose(fit.coef, pgem.fit(X, y, offset=X[:, 0]).coef, 1e-7)
    assert_allclose(
        np.asarray(pgem.linear_predictor(fit, data["X"], 0))[:4001],
        X @ np.asarray(fit.coef) + float(fit.intercept),
        1e-9,
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_two_processes_each_with_its_own_rows():
    """Run in a network namespace that holds only loopback."""
    isolated = ["unshare", "--user", "--map-root-user", "--net"]
    if (
        not shutil.which("unshare")
        or subprocess.run([*isolated, "true"], capture_output=True).returncode
    ):
        pytest.skip("needs unshare, to keep the processes off the network")
    script = Path(__file__).with_name("two_processes.py")
    result = subprocess.run(
        [*isolated, sys.executable, script], capture_output=True, text=True, timeout=240
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("agrees") == 2


@pytest.mark.parametrize("kind", slow_but(["long", "column"], "long"))
def test_cluster_labels_of_any_type_stay_apart(kind):
    ids = 2**55 + np.arange(len(y)) // 40
    ids = ids if kind == "long" else np.char.add("site ", ids.astype(str))
    table = {"y": y, "x": X[:, 0], "site": ids}
    rows = ("y ~ x", table) if kind == "column" else (X, y)
    sharded = pgem.shard_rows(*rows, clusters="site" if kind == "column" else ids)
    wanted = pgem.fit(*rows, clusters=np.arange(len(y)) // 40, covariance="sandwich")
    assert_allclose(pgem.fit(**sharded, covariance="sandwich").cov, wanted.cov, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_sharded_fit_returns_to_python_to_show_progress(kind, capsys):
    data = pgem.shard_rows(X, y, mesh=jax.make_mesh((4,), ("rows",), (kind,)))
    with jax.transfer_guard("disallow"):
        fit = pgem.fit(**data, progress=True)
    assert f"{fit.n_iter} iterations" in capsys.readouterr().err
    assert_allclose(fit.coef, pgem.fit(X, y).coef, 1e-7)
    assert fit.coef.sharding.mesh == data["X"].sharding.mesh


def test_a_sharded_table_keeps_its_names():
    rng = np.random.default_rng(0)
    table = {"a": rng.standard_normal(40), "b": rng.standard_normal(40)}
    fit = pgem.fit(**pgem.shard_rows(table, rng.logistic(table["a"]) > 0))
    assert fit.names == ("a", "b")
    assert_allclose(pgem.predict(fit, dict(reversed(table.items()))), pgem.predict(fit, table))
