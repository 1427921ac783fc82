"""Every public call at JAX's defaults, against the float64 answer that other tests check.

Each side costs a compilation, so the second also takes an accelerator's route, and neither may
transfer an array implicitly.
"""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pgem
from tests.calls import CALLS, properties
from tests.compiling import jax_defaults
from tests.data import sample, slow_but

# Their random numbers, or the steps from which they learn, differ between precisions.
ROUGH = {"draws", "drawn counts", "PG", "predict", "log_prob", "simulate", "passes", "QN-EM"}
NAMES = [name for name in CALLS if name != "rows"]  # which are separated
# These describe the run and not its answer.
OF_THE_RUN = (".n_iter", ".residual", ".memory", ".ess")


def answer(name):
    rows = jax.device_put(sample())
    is_pgems_alone = "gradient" not in name and name != "PG"
    with jax.transfer_guard("disallow" if is_pgems_alone else "allow"):
        result = CALLS[name](*rows)
        for attribute in properties(result) if isinstance(result, pgem.Fit) else ():
            getattr(result, attribute)
    leaves = jax.tree.leaves_with_path(result)
    named = {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in leaves}
    return {key: leaf for key, leaf in named.items() if not any(w in key for w in OF_THE_RUN)}


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:The least effective sample", "ignore:Rounding in float32 left")
@pytest.mark.parametrize("name", slow_but(NAMES, "fit", "path", "diagnose", "estimates"))
def test_float32_gives_the_answer_of_float64(name, monkeypatch):
    with jax_defaults():
        single = answer(name)
    assert not any(leaf.dtype == np.float64 for leaf in single.values())
    monkeypatch.setenv("PGEM_ROUTE", "accelerator")
    double = answer(name)
    assert single.keys() == double.keys()
    for key, leaf in double.items():
        if name in ROUGH:
            means = [np.arcsinh(1.0 * own).mean() for own in (single[key], leaf)]
            assert_allclose(*means, 0.1, 0.2, err_msg=key)
        else:
            scale = np.abs(leaf[np.isfinite(leaf)], dtype=float).max(initial=0)
            assert_allclose(single[key], leaf, 2e-3, 2e-3 * scale + 1e-6, err_msg=key)
