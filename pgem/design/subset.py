"""Some columns of a design, without copying them."""

import jax.numpy as jnp
from jax import Array

from pgem.design.base import Design


class Subset(Design):
    whole: Design
    columns: Array  # of Z, beginning with 0

    @classmethod
    def of(cls, design: Design, columns: Array) -> "Subset":
        return cls(design.shift[columns[1:] - 1], design.extent[columns[1:] - 1], design, columns)

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape[0], len(self.columns)

    @property
    def nonzeros(self) -> int | None:
        return self.whole.nonzeros

    @property
    def longest_row(self) -> float:
        return self.whole.longest_row

    def _spread(self, values: Array) -> Array:
        zeros = jnp.zeros((self.whole.shape[1], *values.shape[1:]), values.dtype)
        return zeros.at[self.columns].set(values)

    def matvec(self, theta: Array) -> Array:
        return self.whole.matvec(self._spread(theta))

    def without_columns(self, theta: Array) -> Array:
        return self.whole.without_columns(self._spread(theta))

    def rmatvec(self, rows: Array) -> Array:
        return self.whole.rmatvec(rows)[self.columns]

    def magnitudes(self, theta: Array) -> Array:
        return self.whole.magnitudes(self._spread(theta))

    def squares(self, weights: Array, centre: Array) -> Array:
        return self.whole.squares(weights, self._spread(centre))[self.columns]

    def gram(
        self,
        diagonal: Array,
        coupling: Array | None = None,
        *,
        stride: Array | int = 1,
        single: bool = False,
        columns: Array | None = None,
    ) -> Array:
        chosen = self.columns if columns is None else self.columns[columns]
        return self.whole.gram(diagonal, coupling, stride=stride, single=single, columns=chosen)
