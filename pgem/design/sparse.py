"""A sparse design matrix, held by rows and by columns in memory proportional to its nonzeros."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from pgem.design import tuning
from pgem.design.base import Design
from pgem.design.subset import Subset
from pgem.numerics import count, matmul, per_row
from pgem.numerics.arrays import new_buffer, to_bits
from pgem.numerics.differentiation import sparing_jvp
from pgem.numerics.elementary import sum_of
from pgem.numerics.platforms import by_platform
from pgem.numerics.pytree import Pytree, static

SparseMatrix = Any  # of SciPy or `jax.experimental.sparse`, neither of which is imported for it


def _best_length(lengths: np.ndarray) -> int:
    lines = np.bincount(lengths)  # of each length

    def cost(length: int) -> int:
        if len(lines) <= length + 1:
            return len(lengths) * length
        return int(lines @ -(-np.arange(len(lines)) // length)) * (length + tuning.SCATTER_COST)

    return min(tuning.RUN_LENGTHS, key=cost)


class Runs(Pytree):
    """The lines (rows or columns) of a matrix, cut into runs of one length and padded with 0."""

    values: Array  # (runs, length)
    index: Array  # (runs, length) each entry's place in its line
    line: Array  # (runs,)
    lines: int = static()
    one_each: bool = static(default=False)  # whether run i is all of line i

    @classmethod
    def of_compressed(cls, matrix: SparseMatrix, least_runs: int) -> Self:
        """From SciPy's CSR or CSC form. With `least_runs`, the lines do not decide the shape."""
        lengths = np.diff(matrix.indptr)
        length = 1 if least_runs else _best_length(lengths)
        one_each = not least_runs and bool(np.all(lengths <= length))
        runs = np.maximum(-(-lengths // length), one_each)
        total = used = int(runs.sum())
        if not one_each:  # rounded up, so that matrices with about as many entries share a program
            total = max(to_bits(-(-used // 8) * 8, 4), least_runs, 1)
        room = np.column_stack([lengths, runs * length - lengths]).ravel()
        filled = np.repeat(np.tile([True, False], len(lengths)), room)

        def laid_out(entries: np.ndarray, dtype: DTypeLike) -> Any:
            buffer = new_buffer((total * length,), dtype)
            buffer[: len(filled)][filled] = entries
            return buffer.reshape(total, length)

        line: Any = new_buffer((total,), np.int32)
        line[:used] = np.repeat(np.arange(len(runs), dtype=np.int32), runs)
        # Empty runs are spread over the lines: on a GPU, additions to one place go in turn.
        line[used:] = np.arange(total - used) % max(len(runs), 1)
        values = laid_out(matrix.data, matrix.dtype)
        return cls(values, laid_out(matrix.indices, np.int32), line, len(lengths), one_each)

    def _by_line(self, sums: Array) -> Array:
        return sums if self.one_each else jax.ops.segment_sum(sums, self.line, self.lines)

    def total(self, entries: Array) -> Array:
        """Each line's sum of `entries`, which are laid out as `values`."""
        return self._by_line(jnp.sum(entries, axis=1))

    def times(self, vector: Array) -> Array:
        runs, length = self.values.shape
        part = min(length, tuning.RUN_PART)
        values, index = (a.reshape(-1, part) for a in (self.values, self.index))

        # Term by term: XLA then fuses the gather, and stores nothing of the matrix's size.
        def term(k: int) -> Array:
            at = jnp.asarray(vector).at[index[:, k]]
            found = at.get(mode="promise_in_bounds", wrap_negative_indices=False)
            return per_row(values[:, k], found) * found

        sums = sum_of(map(term, range(part)))
        parts = length // part
        if vector.ndim > 1 and parts > 1:  # a scatter moves all the classes at once
            return jax.ops.segment_sum(sums, jnp.repeat(self.line, parts), self.lines)
        by_run = sums.reshape(runs, parts, *sums.shape[1:])
        return self._by_line(sum_of(by_run[:, k] for k in range(parts)))

    def pairs(self, weights: Array, places: Array, size: int) -> Array:
        """The weighted sum of each line's outer product, with entry j at `places[j]` if in range.

        Round r pairs each entry with the one that is stored r later, if that is in the same line.
        """
        values = self.values.ravel()
        line = jnp.repeat(self.line, self.values.shape[1])
        place = places[self.index.ravel()]
        weighted = weights[line] * values
        at = jnp.arange(len(values), dtype=jnp.int32)
        first = (
            jnp.full(self.lines, len(at), jnp.int32)
            .at[line]
            .min(jnp.where(values != 0, at, len(at)))
        )
        longest = jnp.max(jnp.where(values != 0, at - first[line], 0))
        doubled = [jnp.tile(a, 2) for a in (values, line, place)]

        def add(lag: Array, total: Array) -> Array:
            value, own, other = (lax.dynamic_slice_in_dim(a, lag, len(at)) for a in doubled)
            paired = (own == line) & (at + lag < len(at)) & (place < size) & (other < size)
            product = jnp.where(paired, weighted * value / jnp.where(lag == 0, 2, 1), 0)
            # A CPU has one place in its cache, but on a GPU additions to it would go in turn.
            idle = by_platform(lambda: jnp.zeros_like(at), lambda: at % size**2)
            return total.at[jnp.where(paired, place * size + other, idle)].add(
                product, mode="promise_in_bounds", wrap_negative_indices=False
            )

        half = count(0, longest + 1, add, jnp.zeros(size**2, values.dtype)).reshape(size, size)
        return half + half.T


class Sparse(Design):
    by_row: Runs
    by_column: Runs
    flaws: Array | None = None  # (n,) NaN for a row whose non-finite entries were replaced by 0

    @classmethod
    def of_scipy(cls, X: SparseMatrix, dtype: DTypeLike, least_entries: int = 0) -> Self:
        rows = X.astype(dtype).tocsr()  # a copy, so the caller's is not reordered
        rows.sum_duplicates()
        zeros: Any = np.zeros(X.shape[1], dtype)
        by_row, by_column = (Runs.of_compressed(m, least_entries) for m in (rows, rows.tocsc()))
        return cls(zeros, zeros, by_row, by_column)

    @classmethod
    def of_traced(cls, X: SparseMatrix, dtype: DTypeLike) -> Self:
        """From a BCOO matrix whose pattern is not known yet."""
        X = X if X.unique_indices else X.sum_duplicates(nse=X.nse)
        X = X if X.indices_sorted else X.sort_indices()
        n, p = X.shape
        row, column = X.indices.T
        stored = (row < n) & (column < p)  # BCOO pads with indices out of range
        values = jnp.where(stored, X.data, 0).astype(dtype)[:, None]
        spread = jnp.arange(len(row), dtype=row.dtype)
        row = jnp.where(stored, row, spread % n)
        column = jnp.where(stored, column, spread % p)
        by_row = Runs(values, column[:, None], row, n)
        by_column = Runs(values, row[:, None], column, p)
        return cls(jnp.zeros(p, dtype), jnp.zeros(p, dtype), by_row, by_column)

    @property
    def shape(self) -> tuple[int, int]:
        return self.by_row.lines, self.by_column.lines + 1

    @property
    def nonzeros(self) -> int:
        return self.by_row.values.size

    @property
    def longest_row(self) -> float:
        """Unless it is known, as if the rows' lengths were Poisson counts."""
        mean = self.nonzeros / self.shape[0]
        return mean if self.by_row.one_each else 1 + mean + 4 * mean**0.5

    def restricted(self, live: Array | None) -> Self:
        flaws = self.by_row.total(
            jnp.where(jnp.isfinite(self.by_row.values), 0, jnp.nan).astype(self.shift.dtype)
        )
        by_row, by_column = (
            runs.replace(values=jnp.where(jnp.isfinite(runs.values), runs.values, 0))
            for runs in (self.by_row, self.by_column)
        )
        return self.replace(by_row=by_row, by_column=by_column, flaws=flaws)

    def centred(self, *, shift: bool) -> Self:
        # No shift: in a column that holds a zero, that is the value nearest to zero.
        largest = jnp.max(jnp.abs(lax.stop_gradient(self.by_column.values)), axis=1)
        return self.replace(extent=jnp.zeros_like(self.shift).at[self.by_column.line].max(largest))

    def _product(self, theta: Array) -> Array:
        return theta[0] - matmul(self.shift, theta[1:]) + self.by_row.times(theta[1:])

    def matvec(self, theta: Array) -> Array:
        product = self._product(theta)
        return product if self.flaws is None else product + per_row(self.flaws, product)

    def rmatvec(self, rows: Array) -> Array:
        total = jnp.sum(rows, axis=0, keepdims=True)
        product = self.by_column.times(rows)
        return jnp.concatenate([total, product - per_row(self.shift, product) * total])

    def magnitudes(self, theta: Array) -> Array:
        size = jnp.abs(theta)
        runs = self.by_row.replace(values=jnp.abs(self.by_row.values))
        return size[0] + matmul(jnp.abs(self.shift), size[1:]) + runs.times(size[1:])

    def squares(self, weights: Array, centre: Array) -> Array:
        runs = self.by_column
        origin = centre[1:] + self.shift
        total = jnp.sum(weights)
        stored = jnp.where(runs.values != 0, weights[runs.index], 0)
        sums = runs.total(stored * (runs.values - origin[runs.line, None]) ** 2)
        # Counted, because a difference of sums would give a constant column some variance.
        full = runs.total((stored != 0).astype(jnp.int32)) == jnp.sum(weights != 0)
        of_zeros = jnp.where(full, 0, total - runs.total(stored)) * origin**2
        return jnp.concatenate([(total * (1 - centre[0]) ** 2)[None], sums + of_zeros])

    def gram(
        self,
        diagonal: Array,
        coupling: Array | None = None,
        *,
        stride: Array | int = 1,
        single: bool = False,
        columns: Array | None = None,
    ) -> Array:
        chosen = jnp.arange(self.shape[1]) if columns is None else columns
        return _gram(self, diagonal, coupling, chosen)

    def _gram_by_pairs(self, diagonal: Array, coupling: Array | None, chosen: Array) -> Array:
        d = len(chosen)
        k = diagonal[0].size
        places = (
            jnp.full(self.shape[1], d, jnp.int32).at[chosen].set(jnp.arange(d, dtype=jnp.int32))
        )
        shift = jnp.pad(self.shift, (1, 0))[chosen]

        def weighted(weights: Array) -> Array:
            sums = jnp.pad(self.by_column.times(weights), (1, 0))[chosen]
            matrix = self.by_row.pairs(weights, places[1:], d)
            sums = sums.at[0].set(jnp.sum(weights))
            matrix = matrix.at[0].set(sums).at[:, 0].set(sums)
            return matrix - jnp.outer(sums, shift) - jnp.outer(shift, sums - sums[0] * shift)

        def of_classes(pair: Array) -> Array:
            one = pair // k
            other = pair % k
            off = 0 if coupling is None else -coupling[:, one] * coupling[:, other]
            return weighted(jnp.where(one == other, diagonal[:, one], off))

        if diagonal.ndim == 1:
            return weighted(diagonal)
        blocks = lax.map(of_classes, jnp.arange(k * k)).reshape(k, k, d, d)
        return blocks.transpose(2, 0, 3, 1).reshape(d * k, d * k)

    def _gram_by_products(self, diagonal: Array, coupling: Array | None, chosen: Array) -> Array:
        d = self.shape[1]
        k = diagonal[0].size

        def line(at: Array) -> Array:
            z = self._product((jnp.arange(d) == chosen[at // k]).astype(diagonal.dtype))
            weights = diagonal
            if diagonal.ndim == 2:
                off = 0 if coupling is None else -coupling * coupling[:, at % k, None]
                weights = jnp.where(jnp.arange(k) == at % k, diagonal, off)
            return self.rmatvec(per_row(z, weights) * weights)[chosen].ravel()

        return lax.map(line, jnp.arange(len(chosen) * k), batch_size=max(tuning.RUN_PART // k, 1))

    def take(self, columns: Array) -> Design:
        return Subset.of(self, columns)


@jax.custom_jvp
def _gram(design: Sparse, diagonal: Array, coupling: Array | None, chosen: Array) -> Array:
    return design._gram_by_pairs(diagonal, coupling, chosen)


def _gram_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """Reverse mode cannot cross the loop over pairs, whose length depends on the rows."""
    return _gram(*primals), sparing_jvp(Sparse._gram_by_products, primals, tangents)[1]


_gram.defjvp(_gram_jvp, symbolic_zeros=True)
