"""Where the precision of the random effects is not zero, and the order in which it is eliminated.

A chain of groupings, each nested in the next, goes first and causes no fill. The others are crossed
with it, and their effects make up one dense matrix. A cell is a level of the chain and a crossed
effect that share a row. Each pair of cells in one level adds to that matrix.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.inputs.tables.columns import distinct
from pgem.mixed import tuning
from pgem.mixed.groupings import Grouping
from pgem.numerics import is_traced, matmul, sum_of
from pgem.numerics.pytree import Pytree, static
from pgem.numerics.segments import UNCHECKED, sums, take

# The dense matrix then takes 0.5 GiB in float64, and its derivatives several times that.
MOST_CROSSED = 8192
_MOST_STORED = 2**27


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
    """Only those that hold a row, in tiles of one level each. Cells are (tiles, `TILE`), flat.

    It is kept for `workloads.grouped`: see `benchmarks/routes.py`.
    """

    level: Any  # of each tile, in order
    effect: Any  # (tiles, tuning.TILE)
    pairs: Any  # two arrays: of tiles in one level, each pair once

    @property
    def count(self) -> int:
        return self.effect.size

    def of_level(self, values: Array) -> Array:
        return jnp.repeat(take(values, self.level), tuning.TILE, axis=-1)

    def by_effect(self, values: Array) -> Array:
        return sums(values, self.effect.ravel(), self.crossed)

    def in_level(self, values: Array, level: Array) -> Array:
        first = jnp.searchsorted(self.level, level)
        window = first + jnp.arange(-(-self.crossed // tuning.TILE), dtype=first.dtype)
        tiles = jnp.minimum(window, len(self.level) - 1)
        inside = (tiles == window) & (take(self.level, tiles) == level)
        found = jnp.where(inside[:, None], _rows(values, tiles), 0)
        return sums(found, _rows(self.effect, tiles), self.crossed)

    def half_gram(self, values: Array) -> Array:
        first, second = self.pairs
        share = jnp.where(first == second, 0.5, 1).astype(values.dtype)[:, None]
        products = sum_of(
            (share * _rows(own, first))[:, :, None] * _rows(own, second)[:, None] for own in values
        )
        places = _rows(self.effect, first)[:, :, None] * self.crossed
        return sums(products, places + _rows(self.effect, second)[:, None], self.crossed**2)


def _rows(cells: Array, tiles: Array) -> Array:
    return cells.reshape(-1, tuning.TILE).at[tiles].get(**UNCHECKED)


class Link(Pytree):
    """A grouping of the chain. Below the first are the rows, and below each other the last."""

    size: int = static()
    width: int = static()
    level_of: Array  # for each row or level below
    cells: Cells | None  # if anything is crossed
    cell_of: Any  # for each cell below, or (crossed columns, n) for the rows


class Pattern(Pytree):
    """Effects are a list with an array of (width, size) for each grouping, in this order."""

    order: tuple[int, ...] = static()  # of the user's groupings
    shapes: tuple[tuple[int, int], ...] = static()
    chain: tuple[Link, ...]
    indices: tuple[Array, ...]  # each row's level in each grouping

    @property
    def crossed(self) -> int:
        return sum(width * size for width, size in self.shapes[len(self.chain) :])

    @property
    def columns(self) -> list[slice]:
        """Of each grouping, among those of all."""
        ends = itertools.accumulate(width for width, _ in self.shapes)
        return [slice(end - width, end) for end, (width, _) in zip(ends, self.shapes, strict=True)]

    def crossed_places(self, indices: Sequence[Any]) -> list[Any]:
        return _places(self.shapes[len(self.chain) :], indices[len(self.chain) :])

    def without_rows(self) -> "Pattern":
        """What a finished factor needs."""

        def bare(i: int, link: Link) -> Link:
            cells = link.cells
            cells = cells.replace(pairs=None) if isinstance(cells, FewCells) else cells
            return link.replace(level_of=link.level_of if i else None, cells=cells, cell_of=None)

        return self.replace(chain=tuple(map(bare, range(len(self.chain)), self.chain)), indices=())


def _places(shapes: Sequence[tuple[int, int]], indices: Sequence[Any]) -> list[Any]:
    """For each column of these groupings, where the rows' effects are if all are flattened."""
    places = []
    start = 0
    for (width, size), index in zip(shapes, indices, strict=True):
        places += [index + start + column * size for column in range(width)]
        start += width * size
    return places


def analyse(groupings: Sequence[Grouping], live: np.ndarray | slice) -> Pattern:
    """Traced indices show no nesting and no empty cells. Only the `live` rows count for nesting."""
    traced = is_traced([grouping.index for grouping in groupings])
    xp: Any = jnp if traced else np
    chained, maps = _longest_chain(groupings, None if traced else live)
    order = (*chained, *(i for i in range(len(groupings)) if i not in chained))
    shapes = tuple((groupings[i].width, groupings[i].size) for i in order)
    indices = tuple(groupings[i].codes for i in order)
    crossed = sum(width * size for width, size in shapes[len(chained) :])
    remedy = " Nesting is not seen in a traced index: close over the groupings." * traced
    if crossed > MOST_CROSSED:
        raise ValueError(
            f"The groupings that are crossed with the largest have {crossed:,} random effects, and "
            f"the limit is {MOST_CROSSED:,}. Merge rare levels, or leave out a grouping.{remedy}"
        )

    chain: list[Link] = []
    places = _places(shapes[len(chained) :], indices[len(chained) :])
    effect = xp.stack(places) if crossed else None
    level: Any = None
    for (width, size), level_of in zip(shapes, maps, strict=False):
        cells = cell_of = None
        if crossed:
            cells, cell_of = _cells(level_of[level], effect, size, crossed, traced)
        if crossed and len(chain) + 1 < len(chained):
            level, effect = _coordinates(cells)
        chain.append(Link(size, width, level_of, cells, cell_of))
    return Pattern(order, shapes, tuple(chain), indices)


def enclosing_levels(inner: np.ndarray, outer: np.ndarray, size: int) -> np.ndarray | None:
    """The outer level of each of the `size` inner ones, given the rows'. None unless nested."""
    enclosing = np.zeros(size, np.int32)
    enclosing[inner] = outer
    return enclosing if np.array_equal(enclosing[inner], outer) else None


def _longest_chain(
    groupings: Sequence[Grouping], live: np.ndarray | slice | None
) -> tuple[tuple[int, ...], list[Any]]:
    """The nested groupings with the most effects, and for each its `Link.level_of`."""
    levels: list[Any] = [grouping.codes for grouping in groupings]

    def effects(chain: tuple[int, ...]) -> int:
        return sum(groupings[i].width * groupings[i].size for i in chain)

    best: dict[int, tuple[int, ...]] = {}  # the chain that starts at each grouping
    maps = {}
    for inner, grouping in sorted(enumerate(groupings), key=lambda pair: pair[1].size):
        for outer in best if live is not None else ():
            pair = levels[inner][live], levels[outer][live]
            maps[inner, outer] = enclosing_levels(*pair, grouping.size)
        above = [best[outer] for outer in best if maps.get((inner, outer)) is not None]
        best[inner] = (inner, *max(above, key=effects, default=()))
    chain = max(best.values(), key=effects)
    return chain, [levels[chain[0]], *(maps[pair] for pair in itertools.pairwise(chain))]


def _cells(level: Any, effect: Any, levels: int, crossed: int, traced: bool) -> tuple[Cells, Any]:
    """The cells that these entries fall in, and the place of each among them."""
    every = Cells(levels, crossed)
    products = np.inf
    if not traced:
        keys, cell_of = distinct(level * np.int64(crossed) + effect)
        counts = np.bincount(keys // crossed, minlength=levels)
        tiles = -(-counts // tuning.TILE)
        products = tuning.TILE**2 * np.sum(tiles * (tiles + 1) // 2)
    if min(products, every.count) > _MOST_STORED:
        remedy = "Close over the groupings, so that empty cells are seen." * traced
        raise ValueError(
            f"{levels:,} levels are crossed with {crossed:,} random effects, which needs more than "
            f"{_MOST_STORED:,} numbers. {remedy or 'Merge rare levels.'}"
        )
    dense_is_quicker = tuning.PAIR_COST * products > every.count * crossed
    if every.count <= _MOST_STORED and (dense_is_quicker or products > _MOST_STORED):
        return every, level * np.int32(crossed) + effect

    tile_level, rank = _runs(tiles)
    # The spare cells of a level's last tile repeat its last effect, and stay empty.
    slots = np.minimum(
        tuning.TILE * rank[:, None] + np.arange(tuning.TILE), counts[tile_level, None] - 1
    )
    tile_effect = keys[(np.cumsum(counts) - counts)[tile_level, None] + slots] % crossed
    second, back = _runs(rank + 1)
    cell_level, slot = _runs(counts)
    places = tuning.TILE * (np.cumsum(tiles) - tiles)[cell_level] + slot
    few = FewCells(
        levels, crossed, tile_level, tile_effect.astype(np.int32), (second - back, second)
    )
    return few, places[cell_of].reshape(effect.shape).astype(np.int32)


def _runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths end to end, each member's run and its place in that."""
    run = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    return run, (np.arange(len(run)) - (np.cumsum(lengths) - lengths)[run]).astype(np.int32)


def _coordinates(cells: Any) -> tuple[Any, Any]:
    """The level and the effect of each cell."""
    if isinstance(cells, FewCells):
        return np.repeat(cells.level, tuning.TILE), cells.effect.ravel()
    return np.divmod(np.arange(cells.count, dtype=np.int32), np.int32(cells.crossed))
