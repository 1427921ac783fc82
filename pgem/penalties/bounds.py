"""Bounds on the coefficients: a penalty that is 0 between them and infinite beyond."""

from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.numerics import eps, per_row
from pgem.numerics.arrays import Check, Setting
from pgem.numerics.pytree import Pytree
from pgem.penalties.labelled import Columns, as_setting, in_order


class Bounds(Pytree):
    """From the user, scalars or by column. Once `on` a problem, shaped as theta."""

    lower: Setting
    upper: Setting

    @classmethod
    def of(cls, lower: object, upper: object) -> Self | None:
        if lower is None and upper is None:
            return None
        lower = as_setting("lower", lower)
        upper = as_setting("upper", upper)
        return cls(-np.inf if lower is None else lower, np.inf if upper is None else upper)

    def matched(self, columns: Columns) -> Self:
        """With bounds that were given by name in the order of the `columns`."""
        lower = in_order("lower", self.lower, columns, lambda _: -np.inf)
        return self.replace(
            lower=lower, upper=in_order("upper", self.upper, columns, lambda _: np.inf)
        )

    def check_shapes(self, coef_shape: tuple[int, ...]) -> None:
        for name, values in vars(self).items():
            if jnp.shape(values) not in ((), coef_shape[:1], coef_shape):
                raise ValueError(
                    f"{name} has shape {jnp.shape(values)}; it must be a scalar, or "
                    f"{coef_shape[:1]} with one bound for each column."
                )

    def padded(self, extra: int) -> Self:
        def longer(values: Array, fill: float) -> object:
            added = [(0, extra)] + [(0, 0)] * (values.ndim - 1)
            return np.pad(values, added, constant_values=fill) if values.ndim else values

        return self.replace(lower=longer(self.lower, -np.inf), upper=longer(self.upper, np.inf))

    def checks(self) -> Iterator[Check]:
        axes = ("column", "class")
        yield Check("lower", self.lower, self.lower < jnp.inf, "for no bound, pass -inf.", axes)
        yield Check("upper", self.upper, self.upper > -jnp.inf, "for no bound, pass inf.", axes)
        like = jnp.asarray(max(self.lower, self.upper, key=jnp.ndim))
        lower, upper = (jnp.broadcast_to(per_row(b, like), like.shape) for b in vars(self).values())
        yield Check("lower", lower, ~(lower > upper), "it cannot be above upper.", axes)

    def on(self, movable: Array) -> Self:
        """For the `movable` entries of theta. The intercept has none."""
        movable = movable.at[0].set(False)

        def spread(values: Array, fill: float) -> Array:
            values = jnp.broadcast_to(per_row(values, movable), movable[1:].shape)
            stacked = jnp.concatenate([values[:1], values])
            return jnp.where(movable & (jnp.abs(stacked) < jnp.inf), stacked, fill)

        return self.replace(lower=spread(self.lower, -jnp.inf), upper=spread(self.upper, jnp.inf))

    def reached(self, theta: Array) -> Array:
        return (theta <= self.lower) | (theta >= self.upper)

    def snapped(self, theta: Array, change: Array, moved: Array) -> Array:
        """`moved`, exactly at the bounds that `change` took theta to but for rounding."""
        ahead = jnp.where(change > 0, self.upper, self.lower)
        rounding = 2 * eps(theta) * (jnp.abs(theta) + jnp.abs(moved))
        return jnp.where((moved != theta) & (jnp.abs(ahead - moved) <= rounding), ahead, moved)

    def lie_ahead(self, direction: Array) -> Array:
        """Where going on in `direction` would meet a bound."""
        above = jnp.isfinite(self.upper)
        below = jnp.isfinite(self.lower)
        return (above & (direction > 0)) | (below & (direction < 0))

    @property
    def two_sided(self) -> Array:
        return jnp.isfinite(self.lower) & jnp.isfinite(self.upper)

    @property
    def open_on_one_side(self) -> Array:
        """(d,) the columns in which every class may rise for ever, or every class fall."""
        return jnp.isinf(self.upper).all(axis=1) | jnp.isinf(self.lower).all(axis=1)

    @property
    def columns(self) -> Array:
        """(d,) those that have any."""
        finite = jnp.isfinite(self.lower) | jnp.isfinite(self.upper)
        return finite.reshape(len(finite), -1).any(axis=1)
