"""The design of a few predictors to a row, which share a main one."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from pgem.design.base import Design
from pgem.design.subset import Subset
from pgem.numerics import matmul, sum_of
from pgem.numerics.pytree import static


class Joined(Design):
    """It takes a flat theta to (n, K): loadings[k]·main + blocks[k]·auxiliary.

    theta is that of the `main` design, and then the auxiliary parameters. A block is dense, and
    covers those from its place in `firsts` on.
    """

    main: Design
    blocks: dict[int, Array]  # by predictor
    firsts: tuple[int, ...] = static()
    loadings: tuple[int, ...] = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.main.shape[0], len(self.shift) + 1

    @property
    def nonzeros(self) -> int | None:
        return self.main.nonzeros

    @property
    def longest_row(self) -> float:
        return self.main.longest_row

    @property
    def shows_nan(self) -> bool:
        return self.main.shows_nan

    def finite_rows(self) -> Array:
        return self.main.finite_rows()

    def with_fast_sums(self) -> Self:
        return self.replace(main=self.main.with_fast_sums())

    def _place(self, k: int) -> slice:
        """Of a block's parameters, in theta."""
        first = self.main.shape[1] + self.firsts[k]
        return slice(first, first + self.blocks[k].shape[1])

    @property
    def owners(self) -> Array:
        """For each parameter, the last predictor whose block covers it, or 0."""
        owners = jnp.zeros(self.shape[1], jnp.int32)
        for k in self.blocks:
            owners = owners.at[self._place(k)].set(k)
        return owners

    def _widened(self, k: int, values: Array, axis: int = -1) -> Array:
        """`values` for a block's parameters, along an axis for all the auxiliary ones."""
        added = [(0, 0)] * values.ndim
        added[axis] = self.firsts[k], self.shape[1] - self._place(k).stop
        return jnp.pad(values, added)

    def of_blocks(self, auxiliary: Array) -> tuple[Array | None, ...]:
        """What these parameters add to each predictor that has a block."""
        return tuple(
            matmul(self.blocks[k], auxiliary[first : first + self.blocks[k].shape[1]])
            if k in self.blocks
            else None
            for k, first in enumerate(self.firsts)
        )

    def _beside(self, main: Array, theta: Array) -> Array:
        def predictor(loading: int, own: Array | None) -> Array:
            if own is None:
                return loading * main
            return own + loading * main if loading else own

        rest = self.of_blocks(theta[self.main.shape[1] :])
        return jnp.stack(list(map(predictor, self.loadings, rest)), axis=1)

    def _loaded(self, of: Callable[[int], Array]) -> Array:
        return sum_of(loading * of(k) for k, loading in enumerate(self.loadings) if loading)

    def matvec(self, theta: Array) -> Array:
        return self._beside(self.main.matvec(theta[: self.main.shape[1]]), theta)

    def without_columns(self, theta: Array) -> Array:
        return self._beside(self.main.without_columns(theta), theta)

    def magnitudes(self, theta: Array) -> Array:
        sizes = self.replace(
            blocks=jax.tree.map(jnp.abs, self.blocks), loadings=tuple(map(abs, self.loadings))
        )
        return sizes._beside(self.main.magnitudes(theta[: self.main.shape[1]]), jnp.abs(theta))

    def _by_block(self, of: Callable[[int, Array], Array]) -> Array:
        return sum_of(self._widened(k, of(k, block)) for k, block in self.blocks.items())

    def rmatvec(self, rows: Array) -> Array:
        auxiliary = self._by_block(lambda k, block: jnp.sum(rows[:, k, None] * block, axis=0))
        return jnp.concatenate([self.main.rmatvec(self._loaded(lambda k: rows[:, k])), auxiliary])

    def group_sums(self, rows: Array, groups: Array, count: int) -> Array:
        main = self.main.group_sums(self._loaded(lambda k: rows[:, k]), groups, count)
        by_row = self._by_block(lambda k, block: rows[:, k, None] * block)
        return jnp.hstack([main, jax.ops.segment_sum(by_row, groups, count)])

    def _for_each(self, weights: Array) -> Array:
        shape = len(weights), len(self.loadings)
        return weights if weights.ndim == 2 else jnp.broadcast_to(weights[:, None], shape)

    def squares(self, weights: Array, centre: Array) -> Array:
        """`weights` may be (n, K). The blocks are not centred."""
        weights = self._for_each(weights)
        of_main = self._loaded(lambda k: self.loadings[k] * weights[:, k])
        auxiliary = self._by_block(lambda k, block: jnp.sum(weights[:, k, None] * block**2, axis=0))
        return jnp.concatenate(
            [self.main.squares(of_main, centre[: self.main.shape[1]]), auxiliary]
        )

    def least_variances(self, weights: Array) -> Array:
        return jnp.pad(self.main.least_variances(weights), (0, self.shape[1] - self.main.shape[1]))

    def moments(self, weights: Array) -> tuple[Array, Array]:
        """Of the main design's columns, and 0 for the others."""
        added = 0, self.shape[1] - self.main.shape[1]
        mean, variance = self.main.moments(weights)
        return jnp.pad(mean, added), jnp.pad(variance, added)

    def gram(
        self, diagonal: Array, coupling: Any = None, *, columns: Array | None = None, **_: object
    ) -> Array:
        """`coupling` may also be a dict of the entries above the diagonal, by their places."""
        diagonal = self._for_each(diagonal)

        def entry(k: int, j: int) -> Array:
            if k == j or coupling is None:
                return diagonal[:, k] if k == j else jnp.zeros_like(diagonal[:, k])
            if isinstance(coupling, dict):
                return coupling[min(k, j), max(k, j)]
            return -coupling[:, k] * coupling[:, j]

        def with_main(k: int) -> Array:
            return self._loaded(lambda j: entry(k, j))

        def with_block(k: int, block: Array) -> Array:
            return self._by_block(lambda j, other: matmul((entry(k, j)[:, None] * block).T, other))

        d = self.main.shape[1]
        across = self.main.rmatvec(self._by_block(lambda k, block: with_main(k)[:, None] * block))
        corner = sum_of(self._widened(k, with_block(k, own), 0) for k, own in self.blocks.items())
        if columns is None:
            main = self.main.gram(self._loaded(with_main))
            return jnp.block([[main, across], [across.T, corner]])
        is_main = columns < d
        main = self.main.gram(self._loaded(with_main), columns=jnp.where(is_main, columns, 0))
        edge = jnp.vstack([across, corner])[columns][:, jnp.maximum(columns - d, 0)]
        return jnp.where(is_main[None], jnp.where(is_main[:, None], main, edge.T), edge)

    def take(self, columns: Array) -> Design:
        return Subset.of(self, columns)
