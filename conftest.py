import os

import jax
import pytest

import pgem
from pgem.numerics.settings import usual_promotion

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("PGEM_CACHE_DIR", "")  # tests leave nothing in the home folder
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture(autouse=True)
def _names_for_doctests(doctest_namespace):
    doctest_namespace.update(pgem=pgem, jax=jax)


@pytest.fixture
def default_promotion():
    """For code that only pgem's compiled functions call, and for other libraries that need it."""
    with usual_promotion():
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each holds memory maps, of which Linux gives a process about 65,000."""
    yield
    jax.clear_caches()
