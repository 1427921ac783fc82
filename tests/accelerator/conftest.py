import jax
import pytest

from tests.compiling import jax_defaults, single_precision


@pytest.fixture(autouse=True)
def _on_the_device_or_its_route(monkeypatch):
    if jax.default_backend() == "cpu":
        monkeypatch.setenv("PGEM_ROUTE", "accelerator")
    with jax_defaults(), single_precision():
        yield
