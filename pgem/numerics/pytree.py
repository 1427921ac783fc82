"""The base class of every family, penalty, solver, state and result."""

import dataclasses
from collections.abc import Iterable
from typing import Any, ClassVar, Self, dataclass_transform

import jax


def static(**options: Any) -> Any:
    """A field that is part of the tree's structure: changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Pytree:
    """Subclasses are frozen dataclasses, registered with JAX."""

    keeps_repr: ClassVar[bool] = False  # whether subclasses print as this class does

    def __init_subclass__(cls) -> None:
        own_init = "__init__" in vars(cls)
        own_repr = "__repr__" in vars(cls) or cls.keeps_repr
        dataclasses.dataclass(frozen=True, init=not own_init, repr=not own_repr)(cls)
        if own_init or hasattr(cls, "__post_init__"):
            _register_unchecked(cls)
        else:
            jax.tree_util.register_dataclass(cls)

    def replace(self, **changes: object) -> Self:
        """A copy with some fields changed."""
        if unknown := changes.keys() - vars(type(self))["__dataclass_fields__"].keys():
            raise TypeError(f"{type(self).__name__} has no field {min(unknown)!r}.")
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **changes)
        return changed


def _register_unchecked(cls: type) -> None:
    """`register_dataclass` rebuilds a tree by its constructor, whose checks placeholders fail."""
    fields = dataclasses.fields(cls)
    fixed = [f.name for f in fields if f.metadata.get("static")]
    traced = [f.name for f in fields if not f.metadata.get("static")]

    def flatten(tree: object) -> tuple[list[object], tuple[object, ...]]:
        return [getattr(tree, name) for name in traced], tuple([getattr(tree, n) for n in fixed])

    def with_keys(tree: object) -> tuple[list[tuple[object, object]], tuple[object, ...]]:
        children, structure = flatten(tree)
        return list(zip(map(jax.tree_util.GetAttrKey, traced), children, strict=True)), structure

    def unflatten(structure: tuple[object, ...], children: Iterable[object]) -> object:
        tree: object = object.__new__(cls)
        vars(tree).update(zip(fixed + traced, (*structure, *children), strict=True))
        return tree

    jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)
