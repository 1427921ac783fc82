"""Working through a dense X in centred blocks of rows, so that a large one is never copied."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.design import tuning
from pgem.design.base import Design
from pgem.numerics import (
    count,
    per_row,
)
from pgem.numerics.arrays import rounded_up
from pgem.numerics.control import counted
from pgem.numerics.platforms import PARTS_OF_X, by_platform, unless_mapped
from pgem.numerics.pytree import static

T = TypeVar("T")


def tile_rows(columns: int) -> int:
    """An accelerator's `SHORT_SUM`, with which the sums of all tiles are no larger than eta."""
    return rounded_up(columns, tuning.SHORT_SUM, 2)


class RowBlocks(Design):
    X: Array
    live: Array | None = None  # rows outside it may hold anything
    Z: Array | None = None  # a copy of a small one, with 0 for whatever could spoil a sum
    whole: bool = static(default=False)  # treat all rows as one block

    @property
    def shape(self) -> tuple[int, int]:
        return self.X.shape[0], self.X.shape[1] + 1

    def _block_rows(self, width: float = 1, at_least_blocks: int = 1, least: int = 0) -> int:
        n, d = self.shape
        if self.whole:
            return n
        rows = max(int(tuning.BLOCK_ENTRIES / (d * width)), 256)
        # Under vmap each member weights its own copy of a block.
        if n * d * width > tuning.BLOCK_ENTRIES:
            rows = min(rows, max(-(-n // at_least_blocks), 32, least))
        return min(n, -(-rows // tuning.PARTS) * tuning.PARTS)

    @property
    def _part_rows(self) -> int:
        rows, tile = -(-self.shape[0] // PARTS_OF_X), tile_rows(self.X.shape[1])
        return rows if rows < tile else rows + -rows % tile

    def _block(self, start: Array | np.int32, size: int) -> Array:
        """These rows of X - shift, with 0 for whatever in a dropped row could spoil a sum."""
        if self.Z is not None:
            return lax.dynamic_slice(self.Z, (start, np.int32(1)), (size, self.X.shape[1]))
        X = self.X
        live = self.live
        if size != X.shape[0]:
            X, live = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size), (X, live))
        x = X - self.shift
        return x if live is None else jnp.where(live[:, None] & jnp.isfinite(x), x, 0)

    def _fold(
        self,
        function: Callable[..., Any],
        *rows: Any,
        size: int,
        stride: Array | int = 1,
        copies: bool = False,
    ) -> Any:
        """The sum of `function(centred block, *its part of rows)`, from every `stride`-th block.

        Under vmap, a function that `copies` its block does so for each member.
        """
        n = self.shape[0]

        def at_once() -> Any:
            return function(self._block(np.int32(0), n), *rows)

        def in_turn(size: int, stride: Array | int, times: Callable[..., Any]) -> Any:
            def at(block: Array) -> Any:
                # The last block is moved back to fit, and the rows it repeats are given zeros.
                start = jnp.minimum(block * size, n - size)
                new = start + jnp.arange(size) >= block * size
                part = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size), rows)
                part = jax.tree.map(lambda a: jnp.where(per_row(new, a), a, 0), part)
                return function(self._block(start, size), *part)

            visits = -(-n // (size * stride))
            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(at, np.int32(0)))
            total = times(visits, lambda i, t: jax.tree.map(jnp.add, t, at(i * stride)), zeros)
            return jax.tree.map(lambda a: a * (-(-n // size) / jnp.asarray(visits, a.dtype)), total)

        def in_blocks() -> Any:
            even = -(-n // -(-n // size))  # so that the last block repeats few rows
            return in_turn(
                min(even + -even % tuning.SHORT_SUM, size), stride, functools.partial(count, 0)
            )

        def in_parts() -> Any:
            return in_turn(self._part_rows, 1, counted)

        def elsewhere() -> Any:
            return self._on_an_accelerator(at_once, in_parts, rows[0], copies=copies)

        if self.whole or (size == n and not copies):
            return at_once()
        return by_platform(at_once if size == n else in_blocks, elsewhere)

    def _by_blocks(
        self, function: Callable[[Array], Array], like: Array, copies: bool = False
    ) -> Array:
        """The rows that `function` makes of each centred block, shaped as those of `like`."""
        n = self.shape[0]
        size = self._block_rows(at_least_blocks=PARTS_OF_X if copies else 1)

        if size == n:
            return function(self._block(np.int32(0), n))

        def write(block: Array, out: Array) -> Array:
            start = jnp.minimum(block * size, n - size)
            return lax.dynamic_update_slice_in_dim(
                out, function(self._block(start, size)), start, 0
            )

        def in_parts() -> Array:
            rows = self._part_rows
            starts = np.arange(0, n, rows, dtype=np.int32).clip(max=n - rows)
            parts = lax.map(lambda start: function(self._block(start, rows)), starts)
            repeated = -n % rows  # by the last part, which was moved back to fit
            return jnp.concatenate([parts[:-1].reshape(-1, *like.shape[1:]), parts[-1, repeated:]])

        def at_once() -> Array:
            return function(self._block(np.int32(0), n))

        return by_platform(
            lambda: count(0, -(-n // size), write, jnp.zeros((n, *like.shape[1:]), like.dtype)),
            lambda: self._on_an_accelerator(at_once, in_parts, like, copies),
        )

    def _on_an_accelerator(
        self, at_once: Callable[[], T], in_parts: Callable[[], T], like: Array, copies: bool = False
    ) -> T:
        """XLA centres X as it reads it for a product with one vector, and otherwise stores it.

        That does no harm beside predictors which are about as large.
        """
        classes = math.prod(like.shape[1:])
        large = self.X.size > tuning.COPIED_WHOLE and (copies or 2 * classes < self.shape[1])
        if large and (copies or classes > 1):
            return in_parts()
        return unless_mapped(at_once, in_parts) if large or copies else at_once()
