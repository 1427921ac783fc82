"""What users wrote and saved with release 0.1, which made the files in released/."""

import importlib
import inspect
import json
import pickle
import pickletools
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pgem
from tests.data import sample

FOLDER = Path(__file__).with_name("released")
RECORD = json.loads((FOLDER / "record.json").read_text())
DID_NOTHING = {"pgem.fit_sgd": "tol", "pgem.fit_online": "expected_rows"}
X, y = sample()
TABLE = pd.DataFrame(
    {"x": X[:, 0], "z": X[:, 1], "g": list("abc") * 40, "k": [1, 2] * 60, "o": X[:, 3]}
)


def released():
    return pickle.loads((FOLDER / "objects.pkl").read_bytes())


def test_every_released_name_keeps_its_arguments():
    for name, (positional, keywords) in RECORD["signatures"].items():
        module, _, attribute = name.rpartition(".")
        member = getattr(importlib.import_module(module), attribute)
        if positional or keywords:
            now = list(inspect.signature(member).parameters)
            assert now[: len(positional.split())] == positional.split(), name
            assert set(keywords.split()) - {DID_NOTHING.get(name)} <= set(now), name


def test_a_mixed_fits_own_arguments_keep_their_places():
    names = list(inspect.signature(pgem.MixedFit).parameters)
    assert names[names.index("n_clusters") + 1] == "random"


def test_the_released_hooks_import():
    from pgem.families import Family, Likelihood
    from pgem.numerics.arrays import Check
    from pgem.penalties import Penalty, PenaltyTerms
    from pgem.solvers.base import Solver, advance, decrement_along
    from pgem.solvers.em import expectation

    hooks = Check, Family, Likelihood, Penalty, PenaltyTerms, Solver, advance, decrement_along
    assert all(map(callable, (*hooks, expectation)))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("saved_again", [False, True])
def test_released_pickles_predict_as_they_did(saved_again):
    saved = pickle.loads(pickle.dumps(released())) if saved_again else released()
    found = {name: pgem.predict(saved[name], X[:3]) for name in ("fit", "counts", "classes", "cv")}
    found |= {
        "formula": pgem.predict(saved["formula"], TABLE[:3]),
        "posterior": pgem.posterior_predictive(saved["posterior"], X[:3]).mean,
        "state": pgem.predict(pgem.online.finalize(saved["state"]), X[:3]),
        "estimator": saved["estimator"].predict_proba(X[:3]),
        "cv_estimator": saved["cv_estimator"].predict_proba(X[:3]),
        "count_estimator": saved["count_estimator"].predict(X[:3]),
    }
    for name, expected in RECORD["predictions"].items():
        assert_allclose(found[name], expected, 1e-9, err_msg=name)
    assert saved["classes"].classes == (0, 1, 2) and saved["cv_estimator"].get_params()["refit"]
    assert_allclose(saved["summary"].columns["Estimate"], saved["fit"].params.stacked)
    assert saved["settings"][0] == pgem.Firth() and saved["settings"][-1] is pgem.Status.SEPARATED
    assert jax.tree.structure(saved["fit"]) == jax.tree.structure(
        pgem.fit(X, y, penalty=pgem.Ridge(1.0), covariance="observed")
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_new_pickles_name_no_inner_module():
    saved = released(), pgem.fit("y ~ np.exp(x) + ns(z, 2)", TABLE.assign(y=y), context={"np": np})
    texts = {
        value for _, value, _ in pickletools.genops(pickle.dumps(saved)) if isinstance(value, str)
    }
    assert {text for text in texts if text.startswith(("pgem", "formulaic"))} == {"pgem"}
