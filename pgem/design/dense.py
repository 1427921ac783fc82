"""The products of a dense design matrix."""

from collections.abc import Callable
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.design import tuning
from pgem.design.base import Design
from pgem.design.derivatives import Product, differentiated_whole
from pgem.design.gram import Blocks, assembled, blocks_of
from pgem.design.row_blocks import RowBlocks, tile_rows
from pgem.design.subset import Subset
from pgem.design.tiles import Tiles
from pgem.numerics import (
    all_of,
    any_of,
    count,
    einsum,
    either,
    eps,
    matmul,
    squarable,
)
from pgem.numerics.arrays import AnyArray, is_symbolic
from pgem.numerics.differentiation import constant
from pgem.numerics.meshes import mesh_of
from pgem.numerics.platforms import PARTS_OF_X, by_platform, unless_mapped
from pgem.numerics.pytree import static

_GOLDEN = (5**0.5 - 1) / 2


def _part_length(n: int, p: int) -> int | None:
    """Rows in each part of a product. It must divide n, since a slice of X would be a copy.

    Parts that stay in the cache are up to three times as fast as long ones.
    """
    longest = min(n // tuning.PARTS, max(tuning.BLOCK_ENTRIES // (2 * p), 4 * tuning.SHORTEST_PART))
    divisors = (rows for rows in range(longest, tuning.SHORTEST_PART - 1, -1) if n % rows == 0)
    return next(divisors, None)


@jax.custom_batching.custom_vmap
def _weighted_sum(rows: Array, X: Array) -> Array:
    """rowsᵀ·X where no parts divide it. For a narrow X a sum is twice as fast as a product."""
    return jnp.sum(rows[:, None] * X, axis=0) if X.shape[1] < tuning.NARROW else matmul(rows, X)


@_weighted_sum.def_vmap
def _(size: int, batched: list[bool], rows: Array, X: Array) -> tuple[Array, bool]:
    return einsum("...n,...np->...p", rows, X), True


@jax.custom_batching.custom_vmap
def _live_in_any_member(X: Array, live: Array) -> Array:
    """`live`; under vmap with a shared X its union, so that centred blocks stay shared too."""
    return live


@_live_in_any_member.def_vmap
def _(size: int, batched: list[bool], X: Array, live: Array) -> tuple[Array, bool]:
    if batched[0]:
        return live, batched[1]
    return _live_in_any_member(X, jnp.any(live, axis=0)), False


class Dense(RowBlocks):
    is_shifted: Array | None = None  # whether any column of one that is not copied is
    fast_sums: bool = static(default=False)

    @classmethod
    def of(cls, X: AnyArray) -> Self:
        zeros = cast(Array, np.zeros(X.shape[1], X.dtype))
        # Slicing rows out of a sharded X would gather it onto every device.
        whole = mesh_of(X) is not None or is_symbolic(X.shape)
        return cls(zeros, zeros, cast(Array, X), whole=whole)

    @property
    def _is_large(self) -> bool:
        return not self.whole and self.X.size > tuning.SMALL_X

    @property
    def _has_digits_to_spare(self) -> bool:
        return self._is_large and eps(self.X) < 1e-10

    @property
    def can_sample(self) -> bool:
        return not self.whole

    def with_fast_sums(self) -> Self:
        return self.replace(fast_sums=True)

    def sample(self, rows: Array) -> Self:
        X, live, Z = jax.tree.map(lambda values: values[rows], (self.X, self.live, self.Z))
        return self.replace(X=X, live=live, Z=Z)

    @property
    def shows_nan(self) -> bool:
        return self.Z is None

    def finite_rows(self) -> Array:
        X = constant(self.X)
        if self.Z is None:
            return jnp.isfinite(matmul(X, jnp.zeros_like(self.shift)))
        return jax.vmap(all_of)(self._is_usable(X - self.shift))

    @staticmethod
    def _is_usable(x: Array) -> Array:
        return jnp.abs(x) < squarable(x.dtype)[1]

    def shifted(self, shift: Array) -> Self:
        if self.whole or self.X.size > tuning.SMALL_X:
            return self.measured_from(shift)
        x = self.X - shift
        x = jnp.where(self._is_usable(x), x, 0)
        return self.replace(shift=shift, Z=jnp.pad(x, ((0, 0), (1, 0)), constant_values=1))

    def measured_from(self, origin: Array) -> Self:
        return self.replace(shift=origin, Z=None, is_shifted=any_of(origin != 0))

    def restricted(self, live: Array | None) -> Self:
        if live is None:
            return self.replace(live=None)
        return self.replace(live=_live_in_any_member(constant(self.X), live))

    def centred(self, *, shift: bool) -> Self:
        n, d = self.shape
        x, live = constant((self.X, self.live))
        if (
            not self.whole
            and (stride := n // max(tuning.SHIFT_ENTRIES // d, tuning.SHIFT_ROWS)) > 1
        ):
            # Steps of the golden ratio have no period in common with the rows.
            strata = np.arange(n // stride)
            rows = (stride * (strata + strata * _GOLDEN % 1)).astype(np.int32)
            x, live = jax.tree.map(lambda values: jnp.take(values, rows, 0, mode="clip"), (x, live))
        usable = jnp.isfinite(x) if live is None else jnp.isfinite(x) & live[:, None]
        lowest = np.array(-np.inf, x.dtype)
        # As one reduction, XLA stores neither.
        minus_low, high = lax.reduce(
            (jnp.where(usable, -x, lowest), jnp.where(usable, x, lowest)),
            (lowest, lowest),
            lambda a, b: jax.tree.map(jnp.maximum, a, b),
            (0,),
        )
        seen = high > -jnp.inf
        origin = jnp.where(seen & shift, jnp.clip(0, -minus_low, high), 0)
        if self._has_digits_to_spare:
            origin = jnp.where(jnp.abs(origin) > tuning.MILD_SHIFT * (high + minus_low), origin, 0)
        extent = jnp.where(seen, jnp.maximum(high - origin, minus_low + origin), 0)
        return self.replace(extent=extent).shifted(origin)

    def _times(self, theta: Array) -> Array:
        """Z·theta, in which a design with `live` rows takes NaN and infinity for 0."""

        def in_blocks() -> Array:
            return self._by_blocks(lambda x: matmul(x, theta[1:]), theta)

        if not self._is_large:
            return theta[0] + in_blocks()
        return theta[0] + self._in_place(lambda: matmul(self.X, theta[1:]), in_blocks)

    def magnitudes(self, theta: Array) -> Array:
        size = jnp.abs(theta)
        if self.Z is not None:
            return matmul(jnp.abs(self.Z), size)
        return size[0] + self._by_blocks(lambda x: matmul(jnp.abs(x), size[1:]), theta)

    def _rows_times(self, x: Array, rows: Array) -> Array:
        """rowsᵀ·x, so written because XLA would copy x to transpose it.

        Its split sums are kept for `workloads.tall`: see `benchmarks/routes.py`.
        """
        n, p = x.shape
        splits = rows.ndim == 1 and not self.whole
        if rows.ndim == 2 and not self.whole:
            # Fenced in, or XLA would fold a transposition into a product several times as slow.
            return lax.optimization_barrier(matmul(rows.T, x))

        def in_parts(length: int) -> Array:
            parts = jnp.pad(x, ((0, -n % length), (0, 0))).reshape(-1, length, p)
            weights = jnp.pad(rows, (0, -n % length)).reshape(-1, length)
            return einsum("bn,bnp->bp", weights, parts).sum(axis=0)

        if splits and eps(rows) > 1e-10 and n > 16 * tuning.SHORT_SUM and not self.fast_sums:
            return by_platform(
                lambda: in_parts(tuning.SHORT_SUM), lambda: in_parts(min(tile_rows(p), n))
            )
        if not (splits and self._is_large and n > p):
            return matmul(rows.T, x)
        length = _part_length(n, p)
        return in_parts(length) if length else _weighted_sum(rows, x)

    def _transposed_times(self, rows: Array) -> Array:
        def in_blocks() -> Array:
            return self._fold(self._rows_times, rows, size=self._block_rows())

        long_sums = self._has_digits_to_spare or (self.fast_sums and self._is_large)
        if long_sums and len(rows) <= tuning.LONGEST_SUM:
            product = self._in_place(lambda: self._rows_times(self.X, rows), in_blocks)
        else:
            product = in_blocks()
        # Transposed last: XLA would fold a transposed product into one that copies X.
        return jnp.concatenate([jnp.sum(rows, axis=0)[..., None], product], axis=-1).T

    def _in_place(self, of_raw: Callable[[], Array], in_blocks: Callable[[], Array]) -> Array:
        """A product with X as it stands, unless it must be shifted or has NaN to leave out.

        It is kept for a lasso path on `workloads.path(10_000, 200)`: see `benchmarks/routes.py`.
        """
        shifted = self.is_shifted is not None and self.is_shifted

        def if_it_may() -> Array:
            if self.live is None:
                return either(shifted, in_blocks, of_raw)
            raw = either(shifted, lambda: jnp.zeros_like(jax.eval_shape(of_raw)), of_raw)
            return either(shifted | ~jnp.isfinite(raw).all(), in_blocks, lambda: raw)

        return by_platform(if_it_may, in_blocks)  # an accelerator would wait at the branch

    def matvec(self, theta: Array) -> Array:
        if self.Z is not None:
            return matmul(self.Z, theta)
        return self.replace(live=None)._product(Dense._times, Dense._transposed_times, theta)

    def rmatvec(self, rows: Array) -> Array:
        if self.Z is not None:
            return self._rows_times(self.Z, rows).T
        return self._product(Dense._transposed_times, Dense._times, rows)

    def _product(self, product: Product, transposed: Product, vector: Array) -> Array:
        return differentiated_whole(product, transposed if self._is_large else None)(self, vector)

    @differentiated_whole
    def row_squares(self, root: Array) -> Array:
        def of_block(x: Array) -> Array:
            return jnp.sum((root[0] + matmul(x, root[1:])) ** 2, axis=1)

        return self.replace(live=None)._by_blocks(of_block, root[:, 0], copies=True)

    def squares(self, weights: Array, centre: Array) -> Array:
        if self.Z is None:
            return self._squares(weights, centre)
        Z = self.Z
        return by_platform(
            lambda: matmul(weights, (Z - centre) ** 2), lambda: self._squares(weights, centre)
        )

    @differentiated_whole
    def _squares(self, weights: Array, centre: Array) -> Array:
        size = self._block_rows(at_least_blocks=16)
        sums = self._fold(
            lambda x, w: matmul(w, (x - centre[1:]) ** 2), weights, size=size, copies=True
        )
        return jnp.concatenate([jnp.sum(weights, keepdims=True) * (1 - centre[0]) ** 2, sums])

    def gram(
        self,
        diagonal: Array,
        coupling: Array | None = None,
        *,
        stride: Array | int = 1,
        single: bool = False,
        columns: Array | None = None,
    ) -> Array:
        def in_blocks() -> Array:
            return self._gram(diagonal, coupling, columns, stride=stride, single=single)

        if self.Z is None or self.Z.size * diagonal[0].size > tuning.BLOCK_ENTRIES / 2:
            return in_blocks()
        z = self.Z if columns is None else self.Z[:, columns]
        return by_platform(
            lambda: assembled(*blocks_of(z, diagonal, coupling, single=single)), in_blocks
        )

    @differentiated_whole
    def _gram(
        self,
        diagonal: Array,
        coupling: Array | None,
        columns: Array | None,
        *,
        stride: Array | int = 1,
        single: bool = False,
    ) -> Array:
        d = self.shape[1] if columns is None else len(columns)
        k = diagonal[0].size

        def of_block(x: Array, w: Array, u: Array | None) -> Blocks:
            x = x if columns is None else x[:, columns[1:] - 1]
            z = jnp.pad(x, ((0, 0), (1, 0)), constant_values=1)
            return blocks_of(z, w, u, single=single)

        size = self._block_rows(2 * k * d / self.shape[1], at_least_blocks=16, least=2 * d * k)
        if not self.whole:  # adding to the matrix must not take longer than a block's product
            size = min(max(min(size, tuning.SAMPLED_ROWS), d * k), len(self.X))
        parts = self._fold(of_block, diagonal, coupling, size=size, stride=stride, copies=True)
        return assembled(*parts)

    def outer(self, weights: Array) -> Array:
        """(n, n): (X - shift)·diag(weights)·(X - shift)ᵀ, for weights that are not negative."""
        n, p = self.X.shape
        root = jnp.sqrt(weights)

        def of_columns(start: Array | int, size: int, first: Array | int = 0) -> Array:
            X, shift, scale = (
                lax.dynamic_slice_in_dim(a, start, size, a.ndim - 1)
                for a in (self.X, self.shift, root)
            )
            x = self.replace(X=X, shift=shift, Z=None)._block(np.int32(0), n)
            x *= jnp.where(start + jnp.arange(size) >= first, scale, 0)
            return einsum("ip,jp->ij", x, x)

        def in_blocks_of(size: int) -> Callable[[], Array]:
            def add(block: Array, total: Array) -> Array:
                return total + of_columns(jnp.minimum(block * size, p - size), size, block * size)

            if self.whole or size >= p:
                return lambda: of_columns(0, p)
            return lambda: count(0, -(-p // size), add, jnp.zeros((n, n), weights.dtype))

        return by_platform(
            in_blocks_of(max(tuning.BLOCK_ENTRIES // n, n)),
            lambda: unless_mapped(in_blocks_of(p), in_blocks_of(-(-p // PARTS_OF_X))),
        )

    def for_many_members(self) -> Tiles:
        return Tiles.of(self.X, self.shift, self.extent, whole=self.whole)

    def take(self, columns: Array) -> Design:
        subset = Subset.of(self, columns)
        # Under vmap each member takes its own copy, so only a small one is made.
        if len(columns) > max(self.shape[1] / 64, tuning.BLOCK_ENTRIES / 4 / len(self.X)):
            return subset
        index = jnp.broadcast_to(columns[1:] - 1, (len(self.X), len(columns) - 1))
        X = jnp.take_along_axis(self.X, index, 1, mode="promise_in_bounds")
        return self.replace(X=X, extent=subset.extent).shifted(subset.shift)
