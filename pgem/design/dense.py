"""A dense design matrix, worked through in blocks of rows so that it is never copied."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.design.base import Design
from pgem.design.subset import Subset
from pgem.numerics import einsum, matmul, mesh_of, per_row, sparing_jvp
from pgem.pytree import static

# Entries in a block: it should stay in a CPU's cache between being centred and being multiplied.
_BLOCK_ENTRIES = 2**19
# A block's product with a vector is split into this many parts, which XLA runs in parallel.
_PARTS = 4
# With so few columns, or a tiny X, a Gram matrix is one product of the weights with column pairs.
# Under vmap the pairs are shared, which turns many tiny products into one large one.
_FEW_COLUMNS = 8
# Blocks read to choose the shift. Any value is correct, so a sample will do.
_SHIFT_BLOCKS = 4


@jax.custom_batching.custom_vmap
def _live_in_any_member(X: Array, live: Array) -> Array:
    """`live`; under vmap with a shared X its union, so that centred blocks stay shared too."""
    return live


@_live_in_any_member.def_vmap
def _(size: int, batched: list[bool], X: Array, live: Array) -> tuple[Array, bool]:
    if batched[0]:
        return live, batched[1]
    return _live_in_any_member(X, jnp.any(live, axis=0)), False


def _differentiated_whole(product: Callable[..., Array]) -> Callable[..., Array]:
    """Take derivatives without the loop over blocks, whose transpose costs O(n) for each block."""

    @functools.wraps(product)
    def wrapped(design: "Dense", *arrays: Any, **options: Any) -> Array:
        if design.whole:
            return product(design, *arrays, **options)
        blocked = jax.custom_jvp(lambda *args: product(*args, **options))

        def whole(design: "Dense", *arrays: Any) -> Array:
            finite = jnp.where(jnp.isfinite(design.X), design.X, 0)
            return product(design.replace(X=finite, live=None, whole=True), *arrays)

        def jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
            return blocked(*primals), sparing_jvp(whole, primals, tangents)[1]

        blocked.defjvp(jvp, symbolic_zeros=True)
        return blocked(design, *arrays)

    return wrapped


class Dense(Design):
    X: Array
    live: Array | None = None  # rows outside it may hold anything
    whole: bool = static(default=False)  # treat all rows as one block

    @classmethod
    def of(cls, X: Any) -> Self:
        zeros: Any = np.zeros(X.shape[1], X.dtype)
        # Slicing rows out of a sharded X would gather it onto every device.
        return cls(zeros, zeros, X, whole=mesh_of(X) is not None)

    @property
    def shape(self) -> tuple[int, int]:
        return self.X.shape[0], self.X.shape[1] + 1

    def _block_rows(self, width: float = 1, at_least_blocks: int = 1, least: int = 0) -> int:
        n, d = self.shape
        if self.whole:
            return n
        rows = max(int(_BLOCK_ENTRIES / (d * width)), 256)
        rows = min(rows, max(-(-n // at_least_blocks), 32, least))
        return min(n, -(-rows // _PARTS) * _PARTS)

    def _fold(
        self,
        function: Callable[..., Any],
        *rows: Any,
        size: int,
        stride: Any = 1,
        combine: Callable[[Array, Array], Array] = jnp.add,
        identity: float = 0.0,
    ) -> Any:
        """Combine `function(centred block, *its part of rows)` over every `stride`-th block."""
        n = self.shape[0]

        def of_block(X: Array, live: Array | None, rows: Any) -> Any:
            x = X - self.shift
            if live is not None:
                x = jnp.where(live[:, None] & jnp.isfinite(x), x, 0)
            return function(x, *rows)

        if size == n:
            return of_block(self.X, self.live, rows)

        def at(block: Any) -> Any:
            # The last block is moved back to fit, and the rows it repeats are given zeros.
            start = jnp.minimum(block * size, n - size)
            new = start + jnp.arange(size) >= block * size
            X, live, part = jax.tree.map(
                lambda a: lax.dynamic_slice_in_dim(a, start, size), (self.X, self.live, rows)
            )
            return of_block(X, live, jax.tree.map(lambda a: jnp.where(per_row(new, a), a, 0), part))

        empty = jax.tree.map(lambda a: jnp.full(a.shape, identity, a.dtype), jax.eval_shape(at, 0))
        visits = -(-n // (size * stride))
        return lax.fori_loop(
            0, visits, lambda i, total: jax.tree.map(combine, total, at(i * stride)), empty
        )

    def restricted(self, live: Array | None) -> Self:
        if live is None:
            return self
        return self.replace(live=_live_in_any_member(lax.stop_gradient(self.X), live))

    def centred(self, *, shift: bool) -> Self:
        X, live = lax.stop_gradient(self.X), self.live
        counted = jnp.ones(len(X), X.dtype) if live is None else live.astype(X.dtype)

        def extremes(x: Array, counted: Array) -> tuple[Array, Array]:
            usable = (counted[:, None] > 0) & jnp.isfinite(x)
            return jnp.where(usable, -x, -jnp.inf).max(0), jnp.where(usable, x, -jnp.inf).max(0)

        size = self._block_rows(8)
        stride = max(1, len(X) // (size * _SHIFT_BLOCKS))
        minus_low, high = self.replace(X=X, live=None)._fold(
            extremes, counted, size=size, stride=stride, combine=jnp.maximum, identity=-jnp.inf
        )
        seen = high > -jnp.inf
        origin = jnp.where(seen & shift, jnp.clip(0, -minus_low, high), 0)
        extent = jnp.where(seen, jnp.maximum(high - origin, minus_low + origin), 0)
        return self.replace(shift=origin, extent=extent)

    @_differentiated_whole
    def matvec(self, theta: Array) -> Array:
        n, size = self.shape[0], self._block_rows()
        if size == n:
            return theta[0] + matmul(self.X - self.shift, theta[1:])

        def write(block: Array, out: Array) -> Array:
            start = jnp.minimum(block * size, n - size)
            x = lax.dynamic_slice_in_dim(self.X, start, size) - self.shift
            return lax.dynamic_update_slice_in_dim(out, matmul(x, theta[1:]), start, 0)

        def in_blocks() -> Array:
            return lax.fori_loop(
                0, -(-n // size), write, jnp.zeros((n, *theta.shape[1:]), theta.dtype)
            )

        direct = lambda: matmul(self.X, theta[1:])  # noqa: E731
        return theta[0] + lax.cond(jnp.any(self.shift != 0), in_blocks, direct)

    @_differentiated_whole
    def rmatvec(self, rows: Array) -> Array:
        # Written rowsᵀ·x because XLA would copy x to transpose it.
        def of_block(x: Array, r: Array) -> Array:
            if r.ndim > 1 or len(x) == len(rows):
                return matmul(r.T, x)
            parts = x.reshape(_PARTS, len(x) // _PARTS, x.shape[1])
            return einsum("bn,bnp->bp", r.reshape(_PARTS, -1), parts).sum(axis=0)

        product = self._fold(of_block, rows, size=self._block_rows())
        return jnp.concatenate([jnp.sum(rows, axis=0, keepdims=True), product.T])

    @_differentiated_whole
    def squares(self, weights: Array, centre: Array) -> Array:
        size = self._block_rows(at_least_blocks=16)
        sums = self._fold(lambda x, w: matmul(w, (x - centre[1:]) ** 2), weights, size=size)
        return jnp.concatenate([jnp.sum(weights, keepdims=True) * (1 - centre[0]) ** 2, sums])

    def gram(self, diagonal: Array, coupling: Array | None = None, **options: Any) -> Array:
        return self._gram(diagonal, coupling, options.pop("columns", None), **options)

    @_differentiated_whole
    def _gram(
        self,
        diagonal: Array,
        coupling: Array | None,
        columns: Array | None,
        *,
        stride: Any = 1,
        single: bool = False,
    ) -> Array:
        d, k = self.shape[1] if columns is None else len(columns), diagonal[0].size
        by_pairs = d <= _FEW_COLUMNS or len(self.X) * d * d <= _BLOCK_ENTRIES / 8
        dtype = jnp.float32 if single else diagonal.dtype

        def of_block(x: Array, w: Array, u: Array | None) -> tuple[Array, Array | None]:
            x = x if columns is None else x[:, columns[1:] - 1]
            z = jnp.pad(x.astype(dtype), ((0, 0), (1, 0)), constant_values=1)
            w = w.astype(dtype)
            if by_pairs:
                within = einsum("n...,nij->...ij", w, z[:, :, None] * z[:, None, :])
            elif single and w.ndim == 1:
                rooted = jnp.sqrt(w)[:, None] * z  # one copy of the block, not two
                within = einsum("ni,nj->ij", rooted, rooted)
            else:
                within = einsum(
                    "n...i,nj->...ij", w[..., None] * (z if w.ndim == 1 else z[:, None]), z
                )
            if u is None:
                return within.astype(x.dtype), None
            spread = (u.astype(dtype)[:, :, None] * z[:, None, :]).reshape(-1, k * d)
            return within.astype(x.dtype), einsum("ni,nj->ij", spread, spread).astype(x.dtype)

        # Under vmap each member weights its own copy of a block, so blocks are kept small.
        size = self._block_rows(
            2 * k * d / self.shape[1],
            at_least_blocks=1 if by_pairs else 16,
            least=2 * d * k,
        )
        within, between = self._fold(of_block, diagonal, coupling, size=size, stride=stride)
        blocks = -(-self.shape[0] // size)
        inflation = blocks / jnp.asarray(-(-blocks // stride), diagonal.dtype)
        if diagonal.ndim == 1:
            return inflation * within
        off = 0 if between is None else -between.reshape(k, d, k, d)
        full = jnp.where(jnp.eye(k, dtype=bool)[:, None, :, None], within[:, :, None, :], off)
        return inflation * full.transpose(1, 0, 3, 2).reshape(d * k, d * k)

    def take(self, columns: Array) -> Design:
        subset = Subset.of(self, columns)
        # Under vmap each member takes its own copy, so only a small one is made.
        if len(columns) > max(self.shape[1] / 64, _BLOCK_ENTRIES / 4 / len(self.X)):
            return subset
        return self.replace(X=self.X[:, columns[1:] - 1], shift=subset.shift, extent=subset.extent)

    def first_non_finite(self, live: Array | None) -> tuple[int, int] | None:
        bad = ~np.isfinite(self.X)
        if live is not None:
            bad &= np.asarray(live)[:, None]
        return divmod(int(bad.argmax()), bad.shape[1]) if bad.any() else None
