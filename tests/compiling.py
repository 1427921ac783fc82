"""`jax.jit` for tests, whose time is nearly all compilation."""

import functools

import jax

quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
