"""A shifted copy of a dense X, for many members on an accelerator: each product is one kernel."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem.design.base import Design
from pgem.design.gram import Blocks, assembled, blocks_of
from pgem.design.row_blocks import SHORT_SUM
from pgem.numerics import einsum, finite_or_zero, matmul
from pgem.numerics.platforms import PARTS_OF_X
from pgem.numerics.pytree import static


class Tiles(Design):
    """Sums over the rows are taken tile by tile, which limits how their rounding adds up."""

    Z: Array  # (tiles, rows of each, p + 1), with 0 for NaN, infinity and the rows that fill it up
    n: int = static()

    @classmethod
    def of(cls, X: Array, shift: Array, extent: Array, *, whole: bool) -> Self:
        n, p = X.shape
        # With as many rows as columns in a tile, its sums take no more memory than eta does.
        tiles = 1 if whole else max(n // max(p, SHORT_SUM), 1)
        Z = jnp.pad(finite_or_zero(X - shift), ((0, 0), (1, 0)), constant_values=1)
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

    def matvec(self, theta: Array) -> Array:
        return matmul(self._rows, theta)[: self.n]

    def rmatvec(self, rows: Array) -> Array:
        return einsum("tn...,tnp->tp...", _tiled(rows, len(self.Z)), self.Z).sum(axis=0)

    def magnitudes(self, theta: Array) -> Array:
        return self.replace(Z=jnp.abs(self.Z)).matvec(jnp.abs(theta))

    def gram(self, diagonal: Array, coupling: Array | None = None, **_: object) -> Array:
        def of_rows(z: Array, w: Array, u: Array | None) -> Blocks:
            return blocks_of(z, w, u, single=False, by_pairs=False)

        # Each class weights its own copy of the rows, so they go in as many parts, or more.
        parts = min(PARTS_OF_X, 1 if coupling is None else 2 * coupling.shape[1])
        rows = jax.tree.map(lambda a: _tiled(a, parts), (self._rows[: self.n], diagonal, coupling))
        return assembled(*jax.tree.map(lambda a: a.sum(0), lax.map(lambda a: of_rows(*a), rows)))

    def squares(self, weights: Array, centre: Array) -> Array:
        return matmul(_tiled(weights, len(self.Z)).ravel(), (self._rows - centre) ** 2)

    def centred_gram(self, diagonal: Array, coupling: Array | None, centre: Array) -> Array:
        return self.replace(Z=self.Z - centre).gram(diagonal, coupling)

    def row_products(self, weights: Array, centre: Array) -> Array:
        """(n, n): (Z - centre)·diag(weights)·(Z - centre)ᵀ."""
        rooted = (self._rows[: self.n] - centre) * jnp.sqrt(weights)
        return matmul(rooted, rooted.T)


def _tiled(rows: Array, tiles: int) -> Array:
    added = [(0, -len(rows) % tiles)] + [(0, 0)] * (rows.ndim - 1)
    return jnp.pad(rows, added).reshape(tiles, -1, *rows.shape[1:])
