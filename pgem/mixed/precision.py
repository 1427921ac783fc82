"""The precision of the random effects given the data, H = I + AᵀWA, and its Cholesky factor.

Here A = Z·Λ. The columns of the chain are eliminated one at a time, in all their levels at once,
and what remains is summed into the enclosing levels. That leaves the Schur complement of the
crossed effects, which is factorised as a dense matrix.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from pgem.mixed import tuning
from pgem.mixed.pattern import Pattern
from pgem.numerics import diagonal_of, identity, matmul, per_row, sum_of
from pgem.numerics.differentiation import constant
from pgem.numerics.linalg import inverse_root
from pgem.numerics.platforms import in_chunks
from pgem.numerics.pytree import Pytree
from pgem.numerics.segments import sums, take


class Pivot(Pytree):
    """The factor's columns for one effect of the chain, in each of its levels."""

    scale: Array  # (levels,) 1 / the diagonal
    in_chain: Array  # (later columns of the chain, levels)
    in_cells: Any  # (cells,), if anything is crossed


class BlockFactor(Pytree):
    """L, where H = L·Lᵀ."""

    pattern: Pattern
    pivots: tuple[tuple[Pivot, ...], ...]  # by link
    corner: Array | None  # of the crossed effects: the triangle T = L⁻ᵀ

    def whiten(self, right: list[Array]) -> list[Array]:
        """L⁻¹·right."""
        chain = self.pattern.chain
        parts = []
        removed = []
        below = None
        for link, pivots, own in zip(chain, self.pivots, right, strict=False):
            own = jnp.pad(own, ((0, len(pivots[-1].in_chain)), (0, 0)))
            below = own if below is None else own + sums(below, link.level_of, link.size)
            found = []
            for pivot in pivots:
                found.append(below[0] * pivot.scale)
                below = below[1:] - pivot.in_chain * found[-1]
            parts.append(jnp.stack(found))
            if (cells := link.cells) is not None:
                pulls = zip(pivots, map(cells.of_level, found), strict=True)
                removed.append(cells.by_effect(sum_of(own.in_cells * by for own, by in pulls)))
        if self.corner is None:
            return parts
        rest, unflatten = ravel_pytree(right[len(chain) :])
        return parts + unflatten(matmul(rest - sum_of(removed), self.corner))

    def colour(self, noise: list[Array]) -> list[Array]:
        """L⁻ᵀ·noise, whose covariance is H⁻¹ if that of `noise` is I."""
        return jax.linear_transpose(self.whiten, noise)(noise)[0]

    def solve(self, right: list[Array]) -> list[Array]:
        return self.colour(self.whiten(right))

    def variance(self, values: Array, indices: list[Array]) -> Array:
        """aᵀ·H⁻¹·a for one row a of A, by following its own levels up the chain."""
        crossed = self.pattern.crossed
        total = jnp.zeros((), values.dtype)
        levels = jnp.zeros(0, np.int32)
        below = jnp.zeros((sum(map(len, self.pivots)), 0), values.dtype)
        rest = jnp.zeros(crossed, values.dtype)
        column = 0
        for link, pivots, index in zip(self.pattern.chain, self.pivots, indices, strict=False):
            # A new row need not be nested as the fitted ones were, so each level goes its own way.
            levels = take(link.level_of, levels) if column else levels
            levels = jnp.append(levels, index)
            own = jnp.pad(values[column : column + link.width], (0, len(below) - link.width))
            below = jnp.column_stack([below, own])
            for pivot in pivots:
                found = below[0] * take(pivot.scale, levels)
                below = below[1:] - take(pivot.in_chain, levels) * found
                total += jnp.sum(jnp.where(levels == levels[:, None], found * found[:, None], 0))
                if link.cells is not None:
                    rows = jax.vmap(link.cells.in_level, (None, 0))(pivot.in_cells, levels)
                    rest -= matmul(found, rows)
            column += link.width
        if self.corner is None:
            return total
        rest += sums(values[column:], jnp.stack(self.pattern.crossed_places(indices)), crossed)
        return total + jnp.sum(matmul(rest, self.corner) ** 2)


def row_variances(factor: BlockFactor, values: Array, indices: list[Array]) -> Array:
    """(n,) `variance` for each column of `values`."""
    return in_chunks(
        lambda row: factor.variance(values[:, row], [own[row] for own in indices]),
        jnp.arange(values.shape[1], dtype=jnp.int32),
        tuning.VARIANCES_AT_ONCE // (1 + factor.pattern.crossed),
    )


def mixed_by(matrix: Array, rows: Array) -> Array:
    """A small `matrix` times `rows`, as a sum that XLA fuses with its neighbours."""
    return sum_of(per_row(matrix[:, j], rows) * row for j, row in enumerate(rows))


def factorise(
    pattern: Pattern,
    root: Array,
    slopes: Sequence[Array],
    weights: Array,
    corner: Array | None = None,
    extra: list[Array] | None = None,
) -> tuple[BlockFactor, Array]:
    """The factor, and log det H. The corner's derivatives are only those of that determinant.

    `root` is Λ and `slopes` are the columns of Z, for one level of each grouping. The `corner` may
    be known already. `extra` is added to H: (width, width, size) for each grouping.
    """
    width = sum(link.width for link in pattern.chain)
    gram = jnp.stack([weights * slopes[a] * b for a in range(width) for b in slopes[: a + 1]])
    if pattern.crossed:
        values = mixed_by(root[width:, width:], jnp.stack(jnp.broadcast_arrays(*slopes[width:])))
        values = jnp.broadcast_to(values.reshape(len(values), -1), (len(values), len(weights)))
        coupling = jnp.stack([weights * own * values for own in slopes[:width]])
    removed = []
    pivots = []
    log_det = jnp.zeros((), weights.dtype)
    for i, link in enumerate(pattern.chain):
        gram = sums(gram, link.level_of, link.size)
        if (cells := link.cells) is not None:
            coupling = sums(coupling, link.cell_of, cells.count)
            coupling = coupling if i else mixed_by(root[:width, :width], coupling)
        if i == 0:  # Λ comes in here, where there are fewer levels than rows
            gram = mixed_by(root[:width, :width], _symmetric(gram, width))
            gram = mixed_by(root[:width, :width], gram.swapaxes(0, 1))
        if extra is not None:
            gram = gram.at[: link.width, : link.width].add(extra[i])
        own = []
        for _ in range(link.width):
            scale = lax.rsqrt(1 + gram[0, 0])
            log_det += jnp.sum(jnp.log1p(gram[0, 0]))
            in_chain = gram[1:, 0] * scale
            gram = gram[1:, 1:] - in_chain * in_chain[:, None]
            in_cells = None
            if cells is not None:
                in_cells = coupling[0] * cells.of_level(scale)
                coupling = coupling[1:] - cells.of_level(in_chain) * in_cells
            own.append(Pivot(scale, in_chain, in_cells))
        pivots.append(tuple(own))
        if cells is not None:
            # Derivatives would otherwise store several arrays with an entry for each pair.
            half_gram = jax.checkpoint(type(cells).half_gram, prevent_cse=False)
            removed.append(half_gram(cells, jnp.stack([pivot.in_cells for pivot in own])))
    if not pattern.crossed:
        return BlockFactor(pattern, tuple(pivots), None), log_det

    half = _with_crossed_rows(pattern, -sum_of(removed), values, weights)
    if extra is not None:
        half = _with_blocks(pattern.crossed, half, extra[len(pattern.chain) :])
    half = half.reshape(pattern.crossed, -1)
    corner = _inverse_root(constant(half)) if corner is None else corner
    return BlockFactor(pattern, tuple(pivots), corner), log_det + _log_det(half, corner)


def _symmetric(lower: Array, size: int) -> Array:
    """From the entries on and below the diagonal, row by row."""
    places = [
        [max(a, b) * (max(a, b) + 1) // 2 + min(a, b) for a in range(size)] for b in range(size)
    ]
    return jnp.stack([jnp.stack([lower[place] for place in row]) for row in places])


def _with_crossed_rows(pattern: Pattern, half: Array, values: Array, weights: Array) -> Array:
    places = pattern.crossed_places(pattern.indices)
    pairs = list(itertools.combinations_with_replacement(range(len(values)), 2))
    products = jnp.stack([values[a] * values[b] / (1 + (a == b)) for a, b in pairs])
    targets = jnp.stack([places[a] * pattern.crossed + places[b] for a, b in pairs])
    return half.at[targets].add(products * weights, mode="promise_in_bounds")


def _with_blocks(crossed: int, half: Array, blocks: list[Array]) -> Array:
    start = 0
    for block in blocks:
        places = start + np.arange(block[0].size, dtype=np.int32).reshape(block.shape[1:])
        half = half.at[places * crossed + places[:, None]].add(block / 2)
        start += places.size
    return half


def _inverse_root(half: Array) -> Array:
    factor = inverse_root(half + half.T + identity(len(half), half.dtype), 0.0)
    return jnp.where(jnp.isfinite(factor.inflation), factor.root, jnp.nan)


# JAX's own rules would differentiate the factorisation, at several times the cost.
@jax.custom_jvp
def _log_det(half: Array, corner: Array) -> Array:
    """Of I + half + halfᵀ, whose inverse root is `corner`."""
    return -2 * jnp.sum(jnp.log(diagonal_of(corner)))


@_log_det.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _log_det(*primals), 2 * jnp.sum(_inverse(*primals) * tangents[0])


@jax.custom_jvp
def _inverse(half: Array, corner: Array) -> Array:
    return matmul(corner, corner.T)


@_inverse.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    return inverse, -matmul(inverse, matmul(tangents[0] + tangents[0].T, inverse))
