"""Where the precision of the random effects is not zero, and the order in which it is eliminated.

A chain of groupings, each nested in the next, goes first and causes no fill. The others are crossed
with it, and their effects make up one dense matrix. A cell is a level of the chain and a crossed
effect that share a row. Each pair of cells in one level adds to that matrix.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.mixed.groupings import Grouping
from pgem.numerics import is_traced, matmul, sum_of
from pgem.numerics.pytree import Pytree, static

# The dense matrix then takes 0.5 GiB in float64, and its derivatives several times that.
MOST_CROSSED = 8192
_MOST_STORED = 2**27
# A pair of cells takes as long as this many entries of a dense product.
_PAIR_COST = 40


def take(values: Array, places: Array) -> Array:
    """Along the last axis."""
    return values.at[..., places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def sums(values: Array, places: Array, size: int) -> Array:
    """The transpose of `take`, onto an axis of this size."""
    zeros = jnp.zeros((*values.shape[: values.ndim - places.ndim], size), values.dtype)
    return zeros.at[..., places].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


class Cells(Pytree):
    """Every cell, level by level."""

    levels: int = static()
    crossed: int = static()

    @property
    def count(self) -> int:
        return self.levels * self.crossed

    def of_level(self, values: Array) -> Array:
        """For each cell, from `values` for each level."""
        return jnp.repeat(values, self.crossed, axis=-1)

    def by_effect(self, values: Array) -> Array:
        """The sums over the cells of each crossed effect."""
        return values.reshape(self.levels, self.crossed).sum(axis=0)

    def in_level(self, values: Array, level: Array) -> Array:
        """The cells of one level, as a dense row."""
        return values.reshape(self.levels, self.crossed)[level]

    def half_gram(self, values: Array) -> Array:
        """U, flat, such that U + Uᵀ sums the outer products of all such rows of `values`."""
        rows = values.reshape(-1, self.crossed)
        return matmul(rows.T, rows).ravel() / 2


class FewCells(Cells):
    """Only those that hold a row, in the same order."""

    level: Any
    effect: Any
    pairs: Any  # (3, pairs) the two cells, and their place in the flat matrix

    @property
    def count(self) -> int:
        return len(self.level)

    def of_level(self, values: Array) -> Array:
        return take(values, self.level)

    def by_effect(self, values: Array) -> Array:
        return sums(values, self.effect, self.crossed)

    def in_level(self, values: Array, level: Array) -> Array:
        first = jnp.searchsorted(self.level, level)
        window = first + jnp.arange(self.crossed, dtype=first.dtype)
        places = jnp.minimum(window, self.count - 1)
        inside = (places == window) & (take(self.level, places) == level)
        return sums(jnp.where(inside, take(values, places), 0), self.effect[places], self.crossed)

    def half_gram(self, values: Array) -> Array:
        first, second, places = self.pairs
        upper = sums(
            sum_of(take(v, first) * take(v, second) for v in values), places, self.crossed**2
        )
        return upper.at[self.effect * (self.crossed + 1)].add(jnp.sum(values**2, axis=0) / 2)


class Link(Pytree):
    """A grouping of the chain. Below the first are the rows, and below each other the last."""

    size: int = static()
    width: int = static()
    level_of: Array  # for each row or level below
    cells: Cells | None  # if anything is crossed
    cell_of: Any  # for each cell below, or (crossed columns, n) for the rows


class Pattern(Pytree):
    """The effects are one vector: grouping by grouping, and in each column by column."""

    order: tuple[int, ...] = static()  # of the user's groupings
    shapes: tuple[tuple[int, int], ...] = static()  # the width and size of each, in that order
    chain: tuple[Link, ...]
    places: Array  # (columns, n) of each row's effects

    @property
    def size(self) -> int:
        return sum(width * size for width, size in self.shapes)

    @property
    def crossed(self) -> int:
        return self.size - sum(link.width * link.size for link in self.chain)

    def split(self, effects: Array) -> list[Array]:
        """(width, size) for each grouping."""
        ends = np.cumsum([width * size for width, size in self.shapes])
        parts = jnp.split(effects, ends[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def without_rows(self) -> "Pattern":
        """What a finished factor needs."""

        def bare(i: int, link: Link) -> Link:
            cells = link.cells
            cells = cells.replace(pairs=None) if isinstance(cells, FewCells) else cells
            return link.replace(level_of=link.level_of if i else None, cells=cells, cell_of=None)

        return self.replace(chain=tuple(map(bare, range(len(self.chain)), self.chain)), places=None)


def places_of(groupings: Sequence[Grouping], xp: Any) -> Array:
    """(columns, n) where each row's effects are, among those of these groupings."""
    columns = [grouping for grouping in groupings for _ in range(grouping.width)]
    starts = np.cumsum([0, *(grouping.size for grouping in columns)]).tolist()
    return xp.stack([own.levels + start for own, start in zip(columns, starts, strict=False)])


def analyse(groupings: Sequence[Grouping], live: np.ndarray | slice) -> Pattern:
    """Traced indices show no nesting and no empty cells. Only the `live` rows count for nesting."""
    traced = is_traced([grouping.index for grouping in groupings])
    xp: Any = jnp if traced else np
    chained, maps = _longest_chain(groupings, None if traced else live)
    order = (*chained, *(i for i in range(len(groupings)) if i not in chained))
    ordered = [groupings[i] for i in order]
    crossed = sum(grouping.width * grouping.size for grouping in ordered[len(chained) :])
    remedy = " Nesting is not seen in a traced index: close over the groupings." * traced
    if crossed > MOST_CROSSED:
        raise ValueError(
            f"The groupings that are crossed with the largest have {crossed:,} random effects, and "
            f"the limit is {MOST_CROSSED:,}. Merge rare levels, or leave out a grouping.{remedy}"
        )

    chain: list[Link] = []
    effect = places_of(ordered[len(chained) :], xp) if crossed else None
    level: Any = slice(None)
    for grouping, level_of in zip(ordered, maps, strict=False):
        cells = cell_of = None
        if crossed:
            cells, cell_of = _cells(level_of[level], effect, grouping.size, crossed, traced)
        if crossed and len(chain) + 1 < len(chained):
            level, effect = _coordinates(cells)
        chain.append(Link(grouping.size, grouping.width, level_of, cells, cell_of))
    shapes = tuple((grouping.width, grouping.size) for grouping in ordered)
    return Pattern(order, shapes, tuple(chain), places_of(ordered, xp))


def _longest_chain(
    groupings: Sequence[Grouping], live: np.ndarray | slice | None
) -> tuple[tuple[int, ...], list[Any]]:
    """The nested groupings with the most effects, and for each its `Link.level_of`."""
    levels = [grouping.levels for grouping in groupings]

    def effects(chain: tuple[tuple[int, ...], list[Any]]) -> int:
        return sum(groupings[i].width * groupings[i].size for i in chain[0])

    best: dict[int, tuple[tuple[int, ...], list[Any]]] = {}
    for inner in sorted(range(len(groupings)), key=lambda i: groupings[i].size):
        found: list[tuple[tuple[int, ...], list[Any]]] = [((inner,), [])]
        for outer in best if live is not None else ():
            parent = np.zeros(groupings[inner].size, np.int32)
            parent[levels[inner][live]] = levels[outer][live]
            if np.array_equal(parent[levels[inner][live]], levels[outer][live]):
                found.append(((inner, *best[outer][0]), [parent, *best[outer][1]]))
        best[inner] = max(found, key=effects)
    chain, parents = max(best.values(), key=effects)
    return chain, [levels[chain[0]], *parents]


def _cells(level: Any, effect: Any, levels: int, crossed: int, traced: bool) -> tuple[Cells, Any]:
    """The cells that these entries fall in, and the place of each among them."""
    every = Cells(levels, crossed)
    pairs = np.inf
    if not traced:
        keys, cell_of = np.unique(level * np.int64(crossed) + effect, return_inverse=True)
        own_level, own_effect = (part.astype(np.int32) for part in np.divmod(keys, crossed))
        earlier = np.arange(len(keys)) - np.searchsorted(own_level, np.arange(levels))[own_level]
        pairs = earlier.sum()
    if min(pairs, every.count) > _MOST_STORED:
        raise ValueError(
            f"{levels:,} levels are crossed with {crossed:,} random effects, which needs more than "
            f"{_MOST_STORED:,} numbers. "
            + (
                "Close over the groupings, so that empty cells are seen." * traced
                or "Merge levels."
            )
        )
    if every.count <= _MOST_STORED and (
        pairs > _MOST_STORED or _PAIR_COST * pairs > every.count * crossed
    ):
        return every, level * np.int32(crossed) + effect
    second = np.repeat(np.arange(len(keys), dtype=np.int32), earlier)
    ends = (np.cumsum(earlier) - np.arange(len(keys))).astype(np.int32)
    first = np.arange(pairs, dtype=np.int32) - np.repeat(ends, earlier)
    places = np.repeat(own_effect * np.int32(crossed), earlier) + own_effect[first]
    few = FewCells(levels, crossed, own_level, own_effect, np.stack([first, second, places]))
    return few, cell_of.reshape(effect.shape).astype(np.int32)


def _coordinates(cells: Any) -> tuple[Any, Any]:
    """The level and the effect of each cell."""
    if isinstance(cells, FewCells):
        return cells.level, cells.effect
    return np.divmod(np.arange(cells.count, dtype=np.int32), np.int32(cells.crossed))
