"""Compiling takes as long as a program is large, and a second copy of the solver doubles that."""

import pytest

from benchmarks import compiling
from tests.compiling import DEFAULT_EMITTERS
from tests.data import slow_but

# On JAX 0.10.2.
KERNELS = {
    "errors": 205,
    "counts": 250,
    "ridge": 260,
    "classes": 280,
    "lasso": 180,
    "path": 250,
    "grid": 240,
    "wide grid": 430,
    "traced grid": 430,
    "traced wide grid": 620,
    "gradient": 275,
}
ROOM_FOR_OTHER_VERSIONS = 1.2


@pytest.mark.parametrize("name", slow_but(list(KERNELS), "errors", "grid", "gradient"))
def test_programs_stay_small(name):
    assert 50 < compiling.kernels(name, DEFAULT_EMITTERS) <= ROOM_FOR_OTHER_VERSIONS * KERNELS[name]
