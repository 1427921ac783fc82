"""Compiling takes as long as a program is large, and a second copy of the solver doubles that."""

import pytest

from benchmarks import compiling
from tests.compiling import DEFAULT_EMITTERS
from tests.data import slow_but

# On JAX 0.10.2.
KERNELS = {
    "errors": 205,
    "counts": 250,
    "ridge": 255,
    "classes": 280,
    "lasso": 175,
    "path": 240,
    "grid": 230,
    "wide grid": 395,
    "traced grid": 430,
    "gradient": 275,
}
ROOM_FOR_OTHER_VERSIONS = 1.2


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", slow_but(list(KERNELS), "errors", "grid", "gradient"))
def test_programs_stay_small(name):
    assert 50 < compiling.kernels(name, DEFAULT_EMITTERS) <= ROOM_FOR_OTHER_VERSIONS * KERNELS[name]
