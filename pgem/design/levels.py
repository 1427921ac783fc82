"""A design with a block of columns of which no row has two, such as a factor's levels."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from pgem.design.base import Design
from pgem.design.dense import Dense
from pgem.numerics import einsum, per_row
from pgem.numerics.segments import UNCHECKED, sums, take


class Levels(Design):
    """The intercept and the `others` are the columns of `rest`, which may be `Levels` in turn.

    It is for one predictor. Its entries are finite, and the block's are never shifted.
    """

    rest: Design
    others: Array  # their places in theta, beginning with 0
    level: Array  # (n,) the place in theta of each row's entry in the block; 0 if it has none
    value: Array  # (n,) that entry

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.level), len(self.shift) + 1

    @property
    def n_levels(self) -> int:
        return self.shape[1] - self.rest.shape[1]

    @property
    def longest_row(self) -> float:
        return 1 + self.rest.longest_row

    @property
    def nonzeros(self) -> int:
        return int(self.shape[0] * self.longest_row)

    @property
    def shows_nan(self) -> bool:
        return self.rest.shows_nan

    def finite_rows(self) -> Array:
        return self.rest.finite_rows()

    def by_level(self, rows: Array) -> Array:
        """Shaped as theta: the sums of `rows` within the levels, and 0 for the others."""
        return sums(rows, self.level, self.shape[1]).at[0].set(0)

    def _beside(self, of_levels: Array, of_others: Array) -> Array:
        return of_levels.at[self.others].set(of_others)

    def _with_rest(self, rest: Design) -> Self:
        shift = self._spread(self.shift, rest.shift)
        return self.replace(rest=rest, shift=shift, extent=self._spread(self.extent, rest.extent))

    def _spread(self, by_column: Array, of_rest: Array) -> Array:
        return jnp.asarray(by_column).at[self.others[1:] - 1].set(of_rest)

    def shifted(self, shift: Array) -> Self:
        return self._with_rest(self.rest.shifted(shift[self.others[1:] - 1]))

    def restricted(self, live: Array | None) -> Self:
        return self.replace(rest=self.rest.restricted(live))

    def centred(self, *, shift: bool) -> Self:
        largest = jnp.zeros(self.shape[1], self.value.dtype)
        largest = largest.at[self.level].max(jnp.abs(self.value), **UNCHECKED)
        return self.replace(extent=largest[1:])._with_rest(self.rest.centred(shift=shift))

    def matvec(self, theta: Array) -> Array:
        own = take(theta.T, self.level).T
        return self.rest.matvec(theta[self.others]) + per_row(self.value, own) * own

    def rmatvec(self, rows: Array) -> Array:
        return self._beside(self.by_level(self.value * rows), self.rest.rmatvec(rows))

    def magnitudes(self, theta: Array) -> Array:
        own = jnp.abs(self.value * take(theta, self.level))
        return self.rest.magnitudes(theta[self.others]) + own

    def squares(self, weights: Array, centre: Array) -> Array:
        inside = self.by_level(weights * (self.value - take(centre, self.level)) ** 2)
        outside = (jnp.sum(weights) - self.by_level(weights)) * centre**2
        return self._beside(inside + outside, self.rest.squares(weights, centre[self.others]))

    def corner(self, weights: Array) -> Array:
        """The Gram matrix of the rest."""
        if not isinstance(self.rest, Dense):
            return self.rest.gram(weights)
        z = _rows_of(self.rest)
        return einsum("ni,nj->ij", weights[:, None] * z, z)

    def coupling(self, weights: Array) -> Array:
        """(p + 1, others): the Gram matrix between the levels and the rest, and 0 in other rows."""
        return _group_sums(self.rest, weights * self.value, self.level, self.shape[1]).at[0].set(0)

    def gram(
        self,
        diagonal: Array,
        coupling: Array | None = None,
        *,
        stride: Array | int = 1,
        single: bool = False,
        columns: Array | None = None,
    ) -> Array:
        between = self.coupling(diagonal)
        gram = jnp.diag(self.by_level(diagonal * self.value**2)).at[self.others].add(between.T)
        gram = gram.at[:, self.others].add(self._beside(between, self.corner(diagonal)))
        return gram if columns is None else gram[columns][:, columns]

    def group_sums(self, rows: Array, groups: Array, count: int) -> Array:
        cells = jnp.zeros((count, self.shape[1]), rows.dtype)
        cells = cells.at[groups, self.level].add(self.value * rows, **UNCHECKED)
        return cells.at[:, self.others].set(_group_sums(self.rest, rows, groups, count))


def _rows_of(design: Dense) -> Array:
    """The dense rest of a `Levels` is narrow, so one pass takes all its columns."""
    return jnp.pad(design.X - design.shift[None], ((0, 0), (1, 0)), constant_values=1)


def _group_sums(design: Design, rows: Array, groups: Array, count: int) -> Array:
    if not isinstance(design, Dense):
        return design.group_sums(rows, groups, count)
    weighted = rows[:, None] * _rows_of(design)
    return jax.ops.segment_sum(weighted, groups, count, mode="promise_in_bounds")
