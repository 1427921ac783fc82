"""A shifted copy of a dense X, for many members on an accelerator: each product is one kernel."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from pgem.design.base import Design
from pgem.design.gram import assembled, blocks_of
from pgem.design.row_blocks import tile_rows
from pgem.numerics import einsum, matmul, squarable
from pgem.numerics.control import counted
from pgem.numerics.platforms import PARTS_OF_X
from pgem.numerics.pytree import static


class Tiles(Design):
    """Sums over the rows are taken tile by tile, which limits how their rounding adds up."""

    Z: Array  # (tiles, rows of each, p + 1), with 0 in added rows and for what could spoil a sum
    n: int = static()

    @classmethod
    def of(cls, X: Array, shift: Array, extent: Array, *, whole: bool) -> Self:
        n, p = X.shape
        tiles = 1 if whole else max(n // tile_rows(p), 1)
        x = jnp.where(jnp.abs(X - shift) < squarable(X.dtype)[1], X - shift, 0)
        Z = jnp.pad(x, ((0, 0), (1, 0)), constant_values=1)
        return cls(shift, extent, _tiled(Z, tiles), n)

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.Z.shape[2]

    @property
    def shows_nan(self) -> bool:
        return False

    @property
    def _rows(self) -> Array:
        return self.Z.reshape(-1, self.shape[1])

    def _filled_up(self, rows: Array) -> Array:
        return _tiled(rows, len(self.Z)).reshape(-1, *rows.shape[1:])

    def matvec(self, theta: Array) -> Array:
        return matmul(self._rows, theta)[: self.n]

    def rmatvec(self, rows: Array) -> Array:
        return einsum("tn...,tnp->tp...", _tiled(rows, len(self.Z)), self.Z).sum(axis=0)

    def magnitudes(self, theta: Array) -> Array:
        return self.replace(Z=jnp.abs(self.Z)).matvec(jnp.abs(theta))

    def gram(self, diagonal: Array, coupling: Array | None = None, **_: object) -> Array:
        """Of all rows and columns, in the precision of Z."""
        rows = self._rows, *jax.tree.map(self._filled_up, (diagonal, coupling))
        # Each class weights its own copy of the rows, so with classes they go in parts.
        count = 1 if coupling is None else min(2 * coupling.shape[1], PARTS_OF_X)
        parts = jax.tree.map(lambda values: _tiled(values, count), rows)

        def of_part(i: Array | int) -> Array:
            z, w, u = jax.tree.map(lambda values: values[i], parts)
            return assembled(*blocks_of(z, w, u))

        if count == 1:
            return of_part(0)
        zeros = jnp.zeros_like(jax.eval_shape(of_part, 0))
        return counted(count, lambda i, total: total + of_part(i), zeros)

    def squares(self, weights: Array, centre: Array) -> Array:
        return matmul(self._filled_up(weights), (self._rows - centre) ** 2)

    def centred_gram(self, diagonal: Array, coupling: Array | None, centre: Array) -> Array:
        return self.replace(Z=self.Z - centre).gram(diagonal, coupling)

    def row_products(self, weights: Array, centre: Array, live: Array) -> Array:
        """(n, n): (Z - centre)·diag(weights)·(Z - centre)ᵀ, between the `live` rows."""
        rooted = jnp.where(live[:, None], self._rows[: self.n] - centre, 0) * jnp.sqrt(weights)
        return matmul(rooted, rooted.T)


def _tiled(rows: Array, tiles: int) -> Array:
    added = [(0, -len(rows) % tiles)] + [(0, 0)] * (rows.ndim - 1)
    return jnp.pad(rows, added).reshape(tiles, -1, *rows.shape[1:])
