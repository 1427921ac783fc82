"""How the entry points are jitted."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from pgem.numerics import is_traced, mesh_of

# XLA's optimisation level for up to so many numbers in the largest argument. At 0 a fit takes a
# few milliseconds, and optimising it a second or two. Level 1 runs about as fast as the default
# while the data stay in cache, and compiles in two thirds of the time.
_LEVELS = {2**15: 0, 2**19: 1}

_identity = jax.jit(lambda x: x)


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        _identity.lower(0).compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _options(level: int) -> dict[str, Any]:
    """Those that this version of XLA has."""
    wanted = {"xla_backend_optimization_level": level, "xla_cpu_use_fusion_emitters": False}
    return {option: value for option, value in wanted.items() if _is_known(option, value)}


def quick_jit(
    function: Callable[..., Any], rounds: float = 1, **options: Any
) -> Callable[..., Any]:
    """`jax.jit`, minus the costly optimisations for a small call on a CPU outside any trace.

    `rounds` is about how many fits' worth of work one call does.
    """
    optimised = jax.jit(function, **options)

    @functools.cache
    def at(level: int) -> Callable[..., Any]:
        return jax.jit(function, compiler_options=_options(level), **options)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        leaves = [leaf for leaf in jax.tree.leaves(args) if hasattr(leaf, "size")]
        meshes = [mesh for leaf in leaves if (mesh := mesh_of(leaf)) is not None]
        if explicit := [mesh for mesh in meshes if mesh.explicit_axes]:
            return _with_automatic_sharding(optimised, explicit[0], args)
        work = rounds * max((leaf.size for leaf in leaves), default=0)
        levels = [level for most, level in _LEVELS.items() if work <= most and not meshes]
        # Inside jit even an operation on a constant is traced.
        alone = levels and not is_traced(args) and not is_traced(_identity(0))
        return (at(min(levels)) if alone and jax.default_backend() == "cpu" else optimised)(*args)

    return call


def _with_automatic_sharding(function: Callable[..., Any], mesh: Any, args: tuple[Any, ...]) -> Any:
    """Let the compiler place the sums over rows, which explicit axes would each want spelt out."""
    structure: Any
    leaves, structure = jax.tree.flatten(args)
    arrays: dict[int, Any] = {
        i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)
    }

    def of_arrays(arrays: dict[int, Any]) -> Any:
        return function(
            *structure.unflatten([arrays.get(i, leaf) for i, leaf in enumerate(leaves)])
        )

    automatic = jax.sharding.auto_axes(of_arrays, out_sharding=jax.sharding.PartitionSpec())
    if is_traced(args):
        with jax.sharding.use_abstract_mesh(mesh):
            return automatic(arrays)
    with jax.set_mesh(next(a.sharding.mesh for a in arrays.values() if mesh_of(a))):
        return automatic(arrays)
