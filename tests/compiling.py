"""JAX's settings in the tests, whose time is nearly all compilation."""

import contextlib
import functools
from unittest import mock

import jax

from pgem.numerics import precision
from pgem.numerics.settings import usual_promotion

# A flag that XLA does not know would end the process.
HAS_OLDER_EMITTERS = jax.__version_info__ < (0, 11)

DEFAULT_EMITTERS = {"xla_cpu_use_fusion_emitters": True} if HAS_OLDER_EMITTERS else {}

quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
OPTIMISED = {"xla_backend_optimization_level": 1}


@contextlib.contextmanager
def jax_defaults():
    """x64 off and the usual promotion, as users have them."""
    with jax.enable_x64(False), usual_promotion():
        yield


@contextlib.contextmanager
def single_precision():
    """As on a TPU, where even a plain call on a float64 table computes in float32."""
    with jax.enable_x64(False), mock.patch.object(precision, "_PLATFORMS_WITH_FLOAT64", ()):
        yield
