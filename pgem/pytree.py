"""The base class of every family, penalty, solver, state and result."""

import copy
import dataclasses
from typing import Any, Self, dataclass_transform

import jax


def static(**options: Any) -> Any:
    """A field that is part of the tree's structure: changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Pytree:
    """Subclasses are frozen dataclasses, registered with JAX."""

    def __init_subclass__(cls) -> None:
        own = vars(cls)
        decorate = dataclasses.dataclass(
            frozen=True, init="__init__" not in own, repr="__repr__" not in own
        )
        fields = dataclasses.fields(decorate(cls))  # type: ignore[arg-type]
        fixed = [f.name for f in fields if f.metadata.get("static")]
        traced = [f.name for f in fields if not f.metadata.get("static")]

        def flatten(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(tree, name)) for name in traced]
            return children, tuple(getattr(tree, name) for name in fixed)

        def unflatten(structure: tuple[Any, ...], children: Any) -> Any:
            # Not through __init__: JAX rebuilds trees from placeholders, which would fail checks.
            tree = object.__new__(cls)
            vars(tree).update(zip(fixed + traced, (*structure, *children), strict=True))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        if unknown := changes.keys() - vars(self).keys():
            raise TypeError(f"{type(self).__name__} has no field {min(unknown)!r}.")
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed
