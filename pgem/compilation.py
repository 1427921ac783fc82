"""Compiling small programs quickly."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from pgem.numerics import is_traced

# Below this many numbers in the largest argument a fit takes a millisecond or two, and optimising
# it a second or two: more than a thousand calls would win back.
_SMALL = 2**15
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}

_identity = jax.jit(lambda x: x)


@functools.cache
def _known_options() -> dict[str, Any]:
    """Those of `_UNOPTIMISED` that this version of XLA has."""

    def known(name: str) -> bool:
        try:
            _identity.lower(0).compile({name: _UNOPTIMISED[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _UNOPTIMISED.items() if known(name)}


def quick_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, minus the costly optimisations for a small call on a CPU outside any trace."""
    optimised = jax.jit(function, **options)
    quick = functools.cache(lambda: jax.jit(function, compiler_options=_known_options(), **options))

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        small = all(getattr(leaf, "size", 0) <= _SMALL for leaf in jax.tree.leaves(args))
        # Inside jit even an operation on a constant is traced.
        alone = small and not is_traced(args) and not is_traced(_identity(0))
        return (quick() if alone and jax.default_backend() == "cpu" else optimised)(*args)

    return call
