"""The base class of every family, penalty, solver, state and result."""

import contextlib
import dataclasses
import functools
import pickle
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that is part of the tree's structure: changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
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
        _register_for_export(cls)

    def replace(self, **changes: object) -> Self:
        """A copy with some fields changed."""
        if unknown := changes.keys() - vars(type(self))["__dataclass_fields__"].keys():
            raise TypeError(f"{type(self).__name__} has no field {min(unknown)!r}.")
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **changes)
        return changed


def is_pgems(part: object) -> bool:
    """What a user's own subclass makes of its fields is not known."""
    return type(part).__module__.startswith("pgem.")


def map_leaves(function: Callable[[Any], Any], tree: T) -> T:
    """`jax.tree.map`, but a `Pytree` keeps the attributes that are not among its fields."""

    def mapped(node: Any) -> Any:
        if not isinstance(node, Pytree):
            return function(node)
        kind: type = type(node)
        names = _field_names(kind)[1]
        fields = map_leaves(function, [getattr(node, name) for name in names])
        return node.replace(**dict(zip(names, fields, strict=True)))

    return jax.tree.map(mapped, tree, is_leaf=lambda node: isinstance(node, Pytree))


@functools.cache
def _field_names(cls: type) -> tuple[list[str], list[str]]:
    """Those that are static, and the others."""
    fields = dataclasses.fields(cls)
    fixed = [f.name for f in fields if f.metadata.get("static")]
    return fixed, [f.name for f in fields if f.name not in fixed]


def _register_for_export(cls: type) -> None:
    """Fields are stored by name, so that a class which has since gained some still loads."""
    fixed, traced = _field_names(cls)

    def rebuilt(aux_data: Any, children: Iterable[object]) -> object:
        tree: object = object.__new__(cls)
        settings, names = aux_data
        vars(tree).update(settings, **dict(zip(names, children, strict=True)))
        return tree

    module = "pgem" if cls.__module__.startswith("pgem.") else cls.__module__
    with contextlib.suppress(ValueError):  # of two classes with one name, the first keeps it
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=f"{module}.{cls.__qualname__}",
            serialize_auxdata=lambda own: pickle.dumps(
                (dict(zip(fixed, own, strict=True)), traced)
            ),
            deserialize_auxdata=pickle.loads,
            from_children=rebuilt,
        )


def _register_unchecked(cls: type) -> None:
    """`register_dataclass` rebuilds a tree by its constructor, whose checks placeholders fail."""
    fixed, traced = _field_names(cls)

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
