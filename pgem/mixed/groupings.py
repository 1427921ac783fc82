"""A grouping of the rows, as arrays."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from pgem.inputs import Inputs
from pgem.inputs.arrays.checked import NOT_FINITE
from pgem.inputs.arrays.padding import padded_rows
from pgem.numerics import all_of, any_of
from pgem.numerics.arrays import Check, as_numbers, namespace_of, require_instance
from pgem.numerics.pytree import Pytree, static


class Grouping(Pytree):
    """Random effects for the levels of one factor.

    Args:
        index: (n,) each row's level, from 0 to `size` - 1.
        size: the number of levels. It is static under `jit`.
        design: (n, k) the columns whose coefficients vary between levels; by default ones.
        correlated: whether those coefficients may be. Or the widths of the runs of columns within
            which they may, such as (2, 1).

    Raises:
        ValueError: if the shapes do not agree.

    >>> pgem.Grouping([0, 0, 1, 1], 2, design=[[1, 0], [1, 1], [1, 0], [1, 1]]).width
    2
    """

    index: Any
    size: int = static()
    design: Any = None
    correlated: bool | tuple[int, ...] = static(default=True)

    def __post_init__(self) -> None:
        if not isinstance(self.size, int | np.integer) or self.size < 1:
            raise ValueError(
                f"size must be a whole number above 0 (static under jit), not {self.size!r}."
            )
        try:
            index = as_numbers("index", self.index)
        except (ValueError, TypeError) as error:
            raise ValueError(
                "index must hold numbers from 0 up: code the labels by "
                "numpy.unique(labels, return_inverse=True), or use a formula."
            ) from error
        design = None if self.design is None else as_numbers("design", self.design)
        design = design[:, None] if design is not None and design.ndim == 1 else design
        if index.ndim != 1:
            raise ValueError(f"index has shape {index.shape}; it must be (n,).")
        if design is not None and (design.shape[:-1] != index.shape or not design.shape[1]):
            raise ValueError(f"design has shape {design.shape}; it must be ({len(index)}, k).")
        vars(self).update(index=index, size=int(self.size), design=design)
        if not isinstance(self.correlated, bool | np.bool_):
            widths = tuple(np.ravel(self.correlated).tolist())
            if not all(isinstance(k, int) and k > 0 for k in widths) or sum(widths) != self.width:
                raise ValueError(
                    f"correlated must be True, False, or widths that add up to {self.width}."
                )
            vars(self).update(correlated=widths)

    @property
    def width(self) -> int:
        """The number of effects for each level."""
        return 1 if self.design is None else self.design.shape[-1]

    @property
    def blocks(self) -> tuple[int, ...]:
        """The widths of the diagonal blocks of their covariance."""
        if isinstance(self.correlated, tuple):
            return self.correlated
        return (self.width,) if self.correlated else (1,) * self.width

    @property
    def known(self) -> Array:
        """(n,) the rows whose index is that of a level."""
        xp = namespace_of(self.index)
        index = xp.asarray(self.index)
        return (index >= 0) & (index < self.size) & (index == xp.round(index))

    @property
    def codes(self) -> Array:
        """(n,) the index, with 0 where it is not `known`."""
        xp = namespace_of(self.index)
        return xp.where(self.known, xp.asarray(self.index), 0).astype(np.int32)

    def columns(self, dtype: DTypeLike) -> Array:
        """(k, n) the design."""
        return jnp.ones((1, len(self.index)), dtype) if self.design is None else self.design.T

    def copied(self, dtype: DTypeLike) -> Self:
        """As compiled code receives it, with an index of -1 where that is not `known`."""
        xp = namespace_of(self.index)
        design = None if self.design is None else padded_rows(self.design, len(self.index), dtype)
        return self.replace(index=xp.where(self.known, self.codes, np.int32(-1)), design=design)

    def checks(self, name: str, inputs: Inputs) -> Iterator[Check]:
        """Conditions on its values, and on whether its variance can be estimated."""
        live = inputs.usable_weights() > 0
        remedy = f"it must be a whole number from 0 to {self.size - 1}."
        yield Check(f"The index of {name!r}", self.index, self.known | ~live, remedy)
        if self.design is not None:
            finite = jnp.isfinite(self.design) | ~live[:, None]
            yield Check(f"The design of {name!r}", self.design, finite, NOT_FINITE)
        counts = jnp.zeros(self.size, jnp.int32).at[self.codes].add(live.astype(jnp.int32))
        title = f"The grouping {name!r}"
        remedy = "has only one level, so its variance cannot be estimated. Leave it out."
        yield Check(title, None, counts.max() < counts.sum(), remedy)
        if inputs.family.has_labels:
            several = (inputs.y > 0) & (inputs.y < 1)
            several |= False if inputs.trials is None else inputs.trials > 1
            remedy = (
                "has a level for each 0/1 row or label, so its variance cannot be estimated. "
                "Leave it out."
            )
            yield Check(title, None, any_of(several & live) | ~all_of(counts <= 1), remedy)


def as_groupings(random: object, n: int | None = None) -> dict[str, Grouping]:
    """The `random=` of a call on `n` rows."""
    if not isinstance(random, Mapping) or not random:
        raise ValueError(
            'With arrays, pass random={"name": pgem.Grouping(index, size)}. A model without '
            "random effects is for pgem.fit."
        )
    for name, grouping in random.items():
        require_instance(f"random[{name!r}]", grouping, Grouping, "Grouping(index, size)")
        if n is not None and len(grouping.index) != n:
            raise ValueError(f"random[{name!r}] has {len(grouping.index)} rows, but X has {n}.")
    return dict(random)
