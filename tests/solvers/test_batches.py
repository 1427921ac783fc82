"""The route of a GPU or TPU: read from the CUDA program, or run on a CPU."""

import math
import re
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pgem
from tests.compiling import quick_jit
from tests.data import FAMILIES, covering, sample, slow_but

STRENGTHS = 37


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setenv("PGEM_ROUTE", "accelerator")


def grid(penalty, **options):
    return lambda X, y, lams: jax.vmap(lambda s: pgem.fit(X, y, penalty=penalty(s), **options))(
        lams
    )


PROGRAMS = {
    "ridge": grid(pgem.Ridge),
    "lasso": grid(pgem.Lasso),
    "path": lambda X, y, lams: pgem.fit_path(X, y, lams=lams),
    "folds": lambda X, y, lams: pgem.cross_validate(X, y, lams=lams, key=0, standardize=True),
    "gradient": jax.grad(lambda *args: grid(pgem.Ridge)(*args).coef.sum(), 2),
}


SHAPED = [*covering(PROGRAMS, [(2003, 101)]), ("ridge", (203, 9001)), ("path", (203, 9001))]


@pytest.mark.parametrize(("name", "shape"), slow_but(SHAPED, ("lasso", (2003, 101))))
def test_products_carry_the_strengths_and_no_member_has_a_matrix_or_a_copy_of_x(name, shape):
    n, p = shape
    arguments = [jax.ShapeDtypeStruct(own, np.float32) for own in (shape, (n,), (STRENGTHS,))]
    text = jax.jit(PROGRAMS[name]).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()

    def sizes(text):
        return [[*map(int, own.split("x")[:-1])] for own in re.findall(r"<((?:\d+x)+)", text)]

    products = [sizes(line) for line in text.splitlines() if "dot_general" in line]
    of_x = [own for own in products if max(map(math.prod, own), default=0) >= n * p]
    assert sum(any(STRENGTHS in shape for shape in own) for own in of_x) >= 3
    members = STRENGTHS * (11 if name == "folds" else 1)
    assert max(map(math.prod, sizes(text))) < members * n * p / 6
    if name != "gradient":  # which does take each member's Hessian
        mapped = [math.prod(own) for own in sizes(text) if STRENGTHS in own]
        assert max(mapped) < members * min(n, p) ** 2


CHOICES = [("symmetric", pgem.Lasso), ("negbin_free_r", pgem.Ridge), ("binomial", pgem.MCP)]


@pytest.mark.parametrize(("family", "penalty"), CHOICES)
@pytest.mark.slow
def test_paths_and_folds_side_by_side_equal_those_in_turn(family, penalty, monkeypatch):
    X, y = sample(family)
    options = {"family": FAMILIES[family], "penalty": penalty(factors=[0, 1, 1, 2]), "tol": 1e-7}

    def validated():
        return pgem.cross_validate(X, y, key=0, folds=3, n_lams=5, min_ratio=0.03, **options)

    in_turn = validated()
    monkeypatch.setenv("PGEM_ROUTE", "accelerator")
    found = validated()
    assert_allclose(found.lams, in_turn.lams)
    assert_allclose(found.path.coef, in_turn.path.coef, atol=1e-5)
    assert_allclose(found.scores, in_turn.scores, 1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("accelerator")
def test_a_grid_of_grids_and_its_gradient():
    X, y = sample()
    lams = np.geomspace(0.1, 10, 6).reshape(2, 3)

    def first(lam, y):
        return pgem.fit(X, y, penalty=pgem.Ridge(lam), tol=1e-9).coef[0]

    each = jax.vmap(jax.vmap(jax.value_and_grad(first), (0, None)))
    values, slopes = quick_jit(each)(lams, np.stack([y, 1 - y]))
    for (i, j), lam in np.ndenumerate(lams):
        below, at, above = (first(lam + h, abs(i - y)) for h in (-1e-5, 0, 1e-5))
        assert_allclose([values[i, j], slopes[i, j]], [at, (above - below) / 2e-5], 1e-5)


PLAIN = {
    "fit": lambda X, y: pgem.fit(X, y, covariance="observed"),
    "EM": lambda X, y: pgem.fit(X, y, solver=pgem.EM(), tol=1e-9),
    "path": lambda X, y: pgem.fit_path(X, y, n_lams=25),
    "folds": lambda X, y: pgem.cross_validate(X, y, key=0, folds=4, n_lams=25),
    "predict": lambda X, y: pgem.predict(pgem.fit(X, y), X),
    "log_prob": lambda X, y: pgem.log_prob(pgem.fit(X, y), X, y),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "rows_on"),
    slow_but(
        [(name, "device") for name in PLAIN] + [("fit", "host"), ("predict", "host")],
        ("predict", "device"),
    ),
)
@pytest.mark.usefixtures("accelerator")
def test_a_plain_call_fetches_only_a_few_statuses(name, rows_on, monkeypatch):
    X, y = sample(n=3001, p=21)
    rows = jax.device_put((X, y)) if rows_on == "device" else (X, y)
    PLAIN[name](*rows)
    explicit, implicit = [], []

    def noting(function, log):
        def noted(array, *args, **options):
            own = sys._getframe(1).f_globals["__name__"].startswith("pgem.")
            if own and isinstance(array, jax.Array):
                log.append(array)
            return function(array, *args, **options)

        return noted

    monkeypatch.setattr(jax, "device_get", noting(jax.device_get, explicit))
    for reader in ("array", "asarray", "pad"):
        monkeypatch.setattr(np, reader, noting(getattr(np, reader), implicit))
    PLAIN[name](*rows)
    assert not implicit
    assert 0 < len(explicit) <= {"path": 8, "folds": 16}.get(name, 6)
    # A flag for each column, or a status for each strength and fold.
    assert max(array.size for array in explicit) <= {"path": 25, "folds": 100}.get(name, 21)
