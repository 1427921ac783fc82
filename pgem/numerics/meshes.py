"""Arrays that are spread over several devices.

The compiler places the sums over rows, which explicit axes would each want spelt out. So pgem's
code runs with a mesh's axes made automatic.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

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


def _on_explicit_axes(tree: object) -> Any:
    """The first leaf that is, or None."""
    leaves = jax.tree.leaves(tree)
    return next((leaf for leaf in leaves if (mesh := mesh_of(leaf)) and mesh.explicit_axes), None)


def with_automatic_axes(function: Callable[..., T], args: Sequence[object]) -> T:
    """`function(*args)`, for a call on concrete values."""
    if jax.device_count() == 1 or (first := _on_explicit_axes(args)) is None:
        return function(*args)
    mesh = first.sharding.mesh
    automatic = mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))
    with jax.set_mesh(automatic):
        result = function(*_typed_by(automatic, args))
    return _typed_by(mesh, result)


def _typed_by(mesh: Mesh, tree: T) -> T:
    """No number moves."""

    def typed(leaf: Any) -> Any:
        spec = leaf.sharding.spec if mesh_of(leaf) else None
        return leaf if spec is None else jax.device_put(leaf, NamedSharding(mesh, spec))

    return jax.tree.map(typed, tree)


def traced_with_automatic_axes(function: Callable[..., T], leaves: Sequence[object]) -> T:
    """`function(*leaves)` under a transformation. Every device gets the whole result."""
    if (first := _on_explicit_axes(leaves)) is None:
        return function(*leaves)
    arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, Array)}

    def of_arrays(arrays: dict[int, Array]) -> T:
        return function(*(arrays.get(i, leaf) for i, leaf in enumerate(leaves)))

    automatic = jax.sharding.auto_axes(of_arrays, out_sharding=PartitionSpec())
    if is_traced(leaves):
        with jax.sharding.use_abstract_mesh(jax.typeof(first).sharding.mesh):
            return automatic(arrays)
    with jax.set_mesh(first.sharding.mesh):
        return automatic(arrays)
