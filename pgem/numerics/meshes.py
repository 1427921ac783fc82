"""Arrays that are spread over several devices."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax import Array
from jax.sharding import AbstractMesh, PartitionSpec

from pgem.numerics.control import is_traced

T = TypeVar("T")


def mesh_of(array: object) -> AbstractMesh | None:
    """The abstract mesh that an array or tracer is spread over, if it has several devices."""
    mesh = jax.typeof(array).sharding.mesh if isinstance(array, Array) else None
    return mesh if mesh is not None and mesh.size > 1 and not mesh.manual_axes else None


def is_sharded(tree: object) -> bool:
    """Whether any of these concrete arrays lies on several devices."""
    return jax.device_count() > 1 and any(
        isinstance(leaf, Array) and leaf.sharding.num_devices > 1 for leaf in jax.tree.leaves(tree)
    )


def with_automatic_sharding(function: Callable[..., T], leaves: Sequence[object]) -> T:
    """Let the compiler place the sums over rows, which explicit axes would each want spelt out."""
    meshes = [mesh for leaf in leaves if (mesh := mesh_of(leaf)) and mesh.explicit_axes]
    if not meshes:
        return function(*leaves)
    arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, Array)}

    def of_arrays(arrays: dict[int, Array]) -> T:
        return function(*(arrays.get(i, leaf) for i, leaf in enumerate(leaves)))

    automatic = jax.sharding.auto_axes(of_arrays, out_sharding=PartitionSpec())
    if is_traced(leaves):
        with jax.sharding.use_abstract_mesh(meshes[0]):
            return automatic(arrays)
    concrete = next(a.sharding for a in arrays.values() if mesh_of(a))
    with jax.set_mesh(concrete.mesh):  # type: ignore[attr-defined]
        return automatic(arrays)
