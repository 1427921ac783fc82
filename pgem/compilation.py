"""How the entry points are jitted."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from pgem.numerics import is_traced, mesh_of

# Below this many numbers in the largest argument a fit takes a millisecond or two, and optimising
# it a second or two: more than a thousand calls would win back.
_SMALL = 2**15
_UNOPTIMISED: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
}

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


def quick_jit(
    function: Callable[..., Any], rounds: float = 1, **options: Any
) -> Callable[..., Any]:
    """`jax.jit`, minus the costly optimisations for a small call on a CPU outside any trace.

    `rounds` is about how many fits' worth of work one call does.
    """
    optimised = jax.jit(function, **options)
    quick = functools.cache(lambda: jax.jit(function, compiler_options=_known_options(), **options))

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        leaves = [leaf for leaf in jax.tree.leaves(args) if hasattr(leaf, "size")]
        meshes = [mesh for leaf in leaves if (mesh := mesh_of(leaf)) is not None]
        if explicit := [mesh for mesh in meshes if mesh.explicit_axes]:
            return _with_automatic_sharding(optimised, explicit[0], args)
        small = not meshes and all(leaf.size * rounds <= _SMALL for leaf in leaves)
        # Inside jit even an operation on a constant is traced.
        alone = small and not is_traced(args) and not is_traced(_identity(0))
        return (quick() if alone and jax.default_backend() == "cpu" else optimised)(*args)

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
