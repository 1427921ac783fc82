"""Working through a dense X in centred blocks of rows, so that a large one is never copied."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.design.base import Design
from pgem.numerics import (
    count,
    per_row,
)
from pgem.numerics.control import is_untransformed
from pgem.numerics.platforms import PARTS_OF_X, by_platform, unless_mapped
from pgem.numerics.pytree import static

# Entries in a block: it should stay in a CPU's cache between being centred and being multiplied.
BLOCK_ENTRIES = 2**19
# A product with a vector is split into at least this many parts, which XLA runs in parallel.
PARTS = 4
# float32 sums this many rows at a time: over sorted rows, longer sums would drown a rare column.
SHORT_SUM = 64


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
        rows = max(int(BLOCK_ENTRIES / (d * width)), 256)
        # Under vmap each member weights its own copy of a block.
        if not is_untransformed() and n * d * width > BLOCK_ENTRIES:
            rows = min(rows, max(-(-n // at_least_blocks), 32, least))
        return min(n, -(-rows // PARTS) * PARTS)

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

        def in_turn(size: int) -> Any:
            even = -(-n // -(-n // size))  # so that the last block repeats few rows
            size = min(-(-even // SHORT_SUM) * SHORT_SUM, size)

            def at(block: Array) -> Any:
                # The last block is moved back to fit, and the rows it repeats are given zeros.
                start = jnp.minimum(block * size, n - size)
                new = start + jnp.arange(size) >= block * size
                part = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size), rows)
                part = jax.tree.map(lambda a: jnp.where(per_row(new, a), a, 0), part)
                return function(self._block(start, size), *part)

            visits = -(-n // (size * stride))
            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(at, np.int32(0)))
            total = count(0, visits, lambda i, t: jax.tree.map(jnp.add, t, at(i * stride)), zeros)
            return jax.tree.map(lambda a: a * (-(-n // size) / jnp.asarray(visits, a.dtype)), total)

        def elsewhere() -> Any:
            part = -(-n // PARTS_OF_X)
            return unless_mapped(at_once, lambda: in_turn(part)) if copies else at_once()

        if self.whole or (size == n and not copies):
            return at_once()
        return by_platform(at_once if size == n else lambda: in_turn(size), elsewhere)

    def _by_blocks(self, function: Callable[[Array], Array], like: Array) -> Array:
        """The rows that `function` makes of each centred block, shaped as those of `like`."""
        n = self.shape[0]
        size = self._block_rows()

        if size == n:
            return function(self._block(np.int32(0), n))

        def write(block: Array, out: Array) -> Array:
            start = jnp.minimum(block * size, n - size)
            return lax.dynamic_update_slice_in_dim(
                out, function(self._block(start, size)), start, 0
            )

        return by_platform(
            lambda: count(0, -(-n // size), write, jnp.zeros((n, *like.shape[1:]), like.dtype)),
            lambda: function(self._block(np.int32(0), n)),
        )
