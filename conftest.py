import contextlib
import gc
import os

import jax
import pytest

import pgem
from pgem.numerics.settings import usual_promotion
from tests.compiling import HAS_OLDER_EMITTERS, jax_defaults

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # so that workers can share a GPU
os.environ.setdefault("PGEM_CACHE_DIR", "")  # tests leave nothing in the home folder
if HAS_OLDER_EMITTERS:  # which compile a fifth sooner
    os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters=false {os.getenv('XLA_FLAGS', '')}"
gc.set_threshold(100_000, 20, 20)  # tracing makes millions of objects, and few cycles
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


def _only_on_the_device(config):
    return config.getoption("markexpr").split(" and ")[0] == "accelerator"


def pytest_configure(config):
    if not _only_on_the_device(config):
        jax.config.update("jax_num_cpu_devices", 4)


def pytest_ignore_collect(collection_path, config):
    """The other tests import peers and data sets, which a machine with a GPU may lack."""
    if _only_on_the_device(config) and collection_path.is_file():
        return collection_path.parent.name != "accelerator"
    return None


@pytest.fixture(autouse=True)
def _doctests_as_users_run_them(request, doctest_namespace):
    doctest_namespace.update(pgem=pgem, jax=jax)
    is_doctest = isinstance(request.node, pytest.DoctestItem)
    with jax_defaults() if is_doctest else contextlib.nullcontext():
        yield


@pytest.fixture
def default_promotion():
    """For code that only pgem's compiled functions call, and for other libraries that need it."""
    with usual_promotion():
        yield


@pytest.fixture
def optimised(monkeypatch):
    """Plain calls are compiled as they are for users: for long work, and where rounding counts."""
    monkeypatch.setenv("XLA_FLAGS", "")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each holds memory maps, of which Linux gives a process about 65,000."""
    yield
    jax.clear_caches()
