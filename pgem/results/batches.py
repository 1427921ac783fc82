"""Results under `vmap`, in which every array has gained the same leading axes."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from pgem.numerics import is_traced
from pgem.numerics.arrays import rearranged
from pgem.numerics.precision import in_data_precision
from pgem.results.remarks import Remarked

B = TypeVar("B", bound="Batched")
T = TypeVar("T")


class Batched(Remarked):
    """A pytree that is indexed along those axes, and no others."""

    # A field, and how many axes it has outside a batch.
    _unbatched_axes: ClassVar[tuple[str, int]] = ("status", 0)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """() for a single result."""
        name, axes = self._unbatched_axes
        shape = np.shape(getattr(self, name))
        return shape[: len(shape) - axes]

    def require_single(self, request: str) -> None:
        if shape := self.batch_shape:
            raise ValueError(
                f"{request} needs a single {type(self).__name__}, but this is a batch of {shape}: "
                "pick a member by its index."
            )

    def __getitem__(self, index: Any) -> Self:
        """Members of a batch or a path."""
        if not (shape := self.batch_shape):
            raise TypeError(f"This {type(self).__name__} is a single one, not a batch.")
        places = index if isinstance(index, tuple) else (index,)
        places = tuple(np.asarray(at) if _is_list(at) else at for at in places)

        def members(leaf: Any) -> Any:
            return leaf[*places, *[slice(None)] * (leaf.ndim - len(shape))]

        if is_traced(places):
            return jax.tree.map(lambda leaf: members(jnp.asarray(leaf)), self)
        places = jax.device_get(places)
        try:
            np.broadcast_to(0, shape)[places]  # JAX would take the nearest member
        except IndexError as error:
            raise IndexError(f"There is no member {index} in a batch of {shape}.") from error
        picked: Self = jax.tree.map(lambda leaf: rearranged(members, leaf), self)
        return picked.remarked(**self.remarks._asdict()) if "remarks" in vars(self) else picked


def _is_list(index: object) -> bool:
    return isinstance(index, list | range) and not is_traced(index)


def for_each_member(method: Callable[[B], T]) -> Callable[[B], T]:
    """For a method that is written for a single result."""

    @functools.wraps(method)
    def mapped(self: B) -> T:
        return jax.vmap(mapped)(self) if self.batch_shape else method(self)

    return in_data_precision(mapped)
