"""What JAX's users do with any library: batches, shard_map, export, guards and threads."""

import os
import subprocess
import sys

import chex
import jax
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose
from scipy import special, stats

import pgem
from tests.calls import CALLS, RESULTS, properties
from tests.compiling import quick_jit
from tests.data import FAMILIES, sample, slow_but

X, y = sample()
YS = np.stack([y, y[::-1], 1 - y, np.roll(y, 1)])


def assert_same(found, wanted):
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    for own, other in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        assert np.shape(own) == np.shape(other)
        assert_allclose(np.asarray(own, float), np.asarray(other, float), 1e-5, 1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", slow_but(list(RESULTS), "online"))
def test_every_property_and_index_of_a_batch_is_that_of_its_members(name):
    each = jax.jit(RESULTS[name])
    members = [each(X, own) for own in YS]
    batch = quick_jit(jax.vmap(jax.vmap(each, (None, 0)), (None, 0)))(X, YS.reshape(2, 2, -1))
    assert batch.batch_shape == (2, 2, *members[0].batch_shape)
    for place, member in zip(np.ndindex(2, 2), members, strict=True):
        assert_same(batch[place], member)
        for attribute in properties(member):
            if attribute in ("n_features", "n_columns", "column_names"):  # which members share
                assert getattr(batch, attribute) == getattr(member, attribute)
                continue
            own = jax.tree.map(lambda leaf, at=place: leaf[at], getattr(batch, attribute))
            assert_same(own, getattr(member, attribute))

    last = (slice(None),) * (len(batch.batch_shape) - 1) + (1,)
    chex.assert_trees_all_equal(batch[..., 1], batch[last])
    assert_same(batch[[1, 0]][1, 1], members[1])
    assert_same(batch[np.array([[False, True], [False, False]])][0], members[1])
    assert_same(jax.jit(lambda i: batch[i, 0])(1), members[2])
    for beyond in (2, (0, -3), (0,) * (len(batch.batch_shape) + 1)):
        with pytest.raises(IndexError, match="no member"):
            batch[beyond]


@pytest.mark.parametrize("name", slow_but(["fit", "path", "folds", "draws"], "fit"))
def test_an_empty_batch(name):
    batch = quick_jit(jax.vmap(RESULTS[name], (None, 0)))(X, YS[:0])
    assert batch.batch_shape[0] == 0
    assert all(len(leaf) == 0 for leaf in jax.tree.leaves(batch))
    repr(batch)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "name", ["fit", "path", "counts", "classes", "Firth", "mixed", "variational", "evidence"]
)
def test_a_batch_that_was_jitted_before_it_is_differentiated_keeps_its_axes(name):
    """A rule that laid out the batch otherwise than its function would fail to lower."""
    batch = jax.jit(jax.vmap(CALLS[name], (None, 0)))
    both = jax.jit(lambda X: jax.jvp(lambda X: batch(X, YS[:3]), (X,), (X,))).lower(X)
    chex.assert_trees_all_equal_shapes(both.out_info[0], jax.eval_shape(batch, X, YS[:3]))


@pytest.mark.slow
def test_a_concave_member_does_not_depend_on_its_neighbours():
    wide, labels = sample(n=200, p=30, seed=3)
    lams = np.geomspace(12, 1.5, 12)

    def coef(lam):
        return pgem.fit(wide, labels, penalty=pgem.MCP(lam)).coef

    assert_allclose(quick_jit(jax.vmap(coef))(lams), [coef(lam) for lam in lams], atol=1e-4)


@pytest.mark.parametrize(
    ("penalty", "solver"),
    slow_but([(pgem.Ridge, None), (pgem.Lasso, None), (pgem.Ridge, pgem.EM())], (pgem.Ridge, None)),
)
def test_a_tolerance_below_rounding_keeps_the_gradient(penalty, solver):
    def first(lam, X, tol, max_iter):
        fit = pgem.fit(X, y, penalty=penalty(lam), solver=solver, tol=tol, max_iter=max_iter)
        return fit.coef[0], fit.status

    slope = quick_jit(jax.grad(first, has_aux=True))
    found, status = slope(np.float32(2), X.astype(np.float32), 1e-14, 300)
    above, below = (first(2 + h, X, 1e-9, 300)[0] for h in (1e-4, -1e-4))
    assert status == pgem.Status.MAX_ITER
    assert_allclose(found, (above - below) / 2e-4, 1e-3)
    assert slope(np.float32(2), X.astype(np.float32), 1e-14, 0)[0] == 0


def on_each_device(function, mesh):
    def of_shard(ys):
        return jax.tree.map(lambda leaf: leaf[None], function(X, ys[0]))

    spread = jax.shard_map(of_shard, mesh=mesh, in_specs=P("fits"), out_specs=P("fits"))
    return spread, jax.device_put(YS[: mesh.shape["fits"]], jax.NamedSharding(mesh, P("fits")))


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", slow_but(list(CALLS), "folds", "gradient"))
def test_every_call_traces_inside_shard_map(name):
    """Its results vary along the axis that its arguments do, and no other."""
    spread, ys = on_each_device(CALLS[name], jax.make_mesh((2, 2), ("fits", "idle")))
    assert "stablehlo.while" in jax.jit(spread).lower(ys).as_text()


@pytest.mark.parametrize("mapped", slow_but([True, False], True))
def test_a_grid_and_its_gradient_spread_over_devices(mapped):
    def total(lams):
        coef = jax.vmap(lambda lam: pgem.fit(X, y, penalty=pgem.Ridge(lam)).coef)
        return coef(lams) if mapped else jax.lax.map(lambda lam: coef(lam[None])[0], lams)

    mesh, lams = jax.make_mesh((4,), "grid"), np.geomspace(0.1, 100, 8)
    spread = jax.shard_map(total, mesh=mesh, in_specs=P("grid"), out_specs=P("grid"))
    with jax.set_mesh(mesh):
        both = quick_jit(lambda lams: jax.jvp(spread, (lams,), (lams,)))
        coef, slopes = both(jax.device_put(lams, P("grid")))

    def alone(lam):
        return np.asarray(pgem.fit(X, y, penalty=pgem.Ridge(lam), tol=1e-10).coef)

    assert_allclose(coef, list(map(alone, lams)), atol=1e-5)
    wanted = [(alone(lam * 1.0001) - alone(lam * 0.9999)) / 2e-4 for lam in lams]
    assert_allclose(slopes, wanted, atol=1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", slow_but([*RESULTS, "mixed", "predictive"], "fit", "folds"))
def test_every_result_serialises(name):
    exported = jax.export.export(jax.jit(CALLS[name]))(X, y)
    assert jax.export.deserialize(exported.serialize()).out_tree == exported.out_tree


def test_an_exported_fit_runs_and_keeps_its_names():
    def fit(X, y):
        return pgem.fit(X, y, covariance="observed").replace(names=tuple("abcd"))

    saved = jax.export.export(jax.jit(fit))(X, y).serialize()
    assert_same(quick_jit(jax.export.deserialize(saved).call)(X, y), fit(X, y))


@pytest.mark.parametrize(
    "family", slow_but(["binomial", "negbin_free_r", "multinomial"], "binomial")
)
def test_predictions_export_for_any_number_of_rows(family):
    X, y = sample(family)
    fit = pgem.fit(X, y, family=FAMILIES[family])

    def predictions(X, y):
        weighted = pgem.log_prob(fit, X, y, weights=y + 1, offset=0.1)
        linear = pgem.linear_predictor(fit, X, 0.5)
        return linear, pgem.predict(fit, X), pgem.log_prob(fit, X, y), weighted

    shapes = jax.export.symbolic_args_specs((X, y), ("n, _", "n"))
    saved = jax.export.export(jax.jit(predictions))(*shapes).serialize()
    for n in (1, 50):
        found = jax.export.deserialize(saved).call(X[:n], y[:n])
        assert_same(found, predictions(X[:n], y[:n]))
    if family == "binomial":
        chances = special.expit(X[:50] @ np.asarray(fit.coef) + float(fit.intercept))
        assert_allclose(found[2], stats.bernoulli.logpmf(y[:50], chances))


@pytest.mark.slow
def test_fits_work_in_threads_and_at_exit():
    program = """
import atexit, threading, time, pgem
def fit(*more): print(pgem.fit([[0.0], [1.0], [2.0]], [0, 1, 0], **dict(more)).converged)
atexit.register(fit, ("covariance", "observed"))
for _ in range(2):
    threading.Thread(target=lambda: (time.sleep(0.5), fit())).start()
"""
    environment = os.environ | {"PGEM_CACHE_DIR": "", "JAX_COMPILATION_CACHE_DIR": ""}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True)
    assert (done.stdout.count(b"True"), done.stderr) == (3, b"")
