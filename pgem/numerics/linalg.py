"""Factorising a positive semi-definite matrix A, whatever the units of its variables.

A is scaled to a unit diagonal, and Cholesky's method gives the triangular T with Tᵀ·A·T = I. For
A = ZᵀWZ that resolves only half the digits of Z. Where those are too few, Tᵀ·A·T is formed again
from products with Z and factorised in its turn, which is as accurate as a QR factorisation of Z
(CholeskyQR2: Fukaya, Nakatsukasa, Yanagisawa & Yamamoto 2014).
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.typing import DTypeLike

from pgem.numerics import tuning
from pgem.numerics.control import count, either, loop
from pgem.numerics.differentiation import Operator, constant, with_derivatives_of
from pgem.numerics.elementary import diagonal_of, eps, identity, matmul, tiny
from pgem.numerics.platforms import PARTS_OF_X, by_platform, in_chunks, unless_mapped
from pgem.numerics.reductions import all_of, highest, total

T = TypeVar("T")

# The largest matrix that is ever formed: 2 GiB in float64, and factorising needs several.
MATRIX_LIMIT = 16_384
# Over identical rows a Gram matrix can gather this many rounding errors, not the usual few.
WORST_ROUNDINGS = 4096


def require_matrix_fits(size: int, request: str, instead: str) -> None:
    if size > MATRIX_LIMIT:
        raise ValueError(
            f"{request} needs a {size:,} x {size:,} matrix, and the limit is "
            f"{MATRIX_LIMIT:,} parameters. {instead}"
        )


class InverseRoot(NamedTuple):
    """Of a matrix A."""

    root: Array  # the triangular T, so that T·Tᵀ is the inverse of A
    diagonal: Array  # of A
    inflation: Array  # the largest variance inflation factor
    error: Array  # the most by which rounding may have changed any direction, relatively
    lift: Array  # the share by which the diagonal was raised, to allow for that
    # If a diagonal block was eliminated, T is [root, diag(own)], and `root` has few columns.
    own: Array | None = None

    @classmethod
    def blank(cls, size: int, dtype: DTypeLike, eliminated: int = 0) -> "InverseRoot":
        zero, zeros = jnp.zeros((), dtype), jnp.zeros(size, dtype)
        if eliminated:
            return cls(jnp.zeros((size, size - eliminated), dtype), zeros, zero, zero, zero, zeros)
        return cls(identity(size, dtype), zeros, zero, zero, zero)

    @property
    def variances(self) -> Array:
        """The diagonal of the inverse."""
        return jnp.sum(self.root**2, axis=1) + (0 if self.own is None else self.own**2)

    @property
    def accurate(self) -> Array:
        return self.error < 0.05

    def solve(self, vector: Array) -> Array:
        if self.own is None:
            return through_root(self.root, vector)
        return matmul(self.root, matmul(vector, self.root)) + self.own**2 * vector

    def on(self, free: Array) -> Array:
        """The root, with 0 for the parameters that are not `free`."""
        return self.root * free.reshape(-1, 1)

    def refined_by(self, second: "InverseRoot") -> "InverseRoot":
        """Given the factor of Tᵀ·A·T, unless that has lost a direction altogether."""
        usable = all_of(second.diagonal > 0)
        root = jnp.where(usable, matmul(self.root, second.root), self.root)
        error = jnp.where(usable, second.error, self.error)
        return self._replace(root=root, error=error, lift=jnp.where(usable, 0, self.lift))

    def unlifted(self) -> Array:
        """The root without the lift, which can take 5% off a variance and still be `accurate`."""
        lift = jnp.where(self.accurate, self.lift, 0)
        lift = lift if self.own is None else jnp.where(self.own == 0, lift, 0)
        whitened = matmul(self.root.T, (lift * self.diagonal)[:, None] * self.root)
        return self.root - _change_of_root(self.root, whitened)

    def rounding_response(self, free: Array) -> Array:
        """About the largest solution for a right side within ±sqrt(diagonal), shaped as `free`."""
        response = _times(self.root, self._whitened_rounding(free)).reshape(free.shape)
        return response if self.own is None else response + self.own * free

    def response_energy(self, free: Array) -> Array:
        """xᵀ·A·x for that solution x."""
        energy = total(self._whitened_rounding(free) ** 2)
        if self.own is None:
            return energy
        return energy + jnp.sum(free & (self.own > 0), dtype=energy.dtype)

    def _whitened_rounding(self, free: Array) -> Array:
        return _times(jnp.abs(self.root.T), jnp.where(free.ravel(), jnp.sqrt(self.diagonal), 0))


@jax.custom_jvp
def as_root_of(root: Array, matrix: Array) -> Array:
    """`root`, the triangular inverse root of `matrix`, with the derivatives that this implies."""
    return lax.select(True, root, matrix)  # under vmap it is then batched wherever its tangent is


@as_root_of.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    root = as_root_of(*primals)
    whitened = matmul(root.T, matmul(tangents[1], root))
    return root, _change_of_root(root, whitened)


def _change_of_root(root: Array, whitened: Array) -> Array:
    """To first order, if the matrix changes by `whitened` in the basis `root`."""
    return -matmul(root, jnp.triu(whitened) + jnp.triu(whitened, 1)) / 2


def through_root(root: Array, vector: Array) -> Array:
    """root·rootᵀ·vector, in the shape of `vector`."""
    return _times(root, _times(root.T, vector.ravel())).reshape(vector.shape)


def _times(matrix: Array, vector: Array) -> Array:
    """A small product is a sum, which XLA fuses with its neighbours."""
    return jnp.sum(matrix * vector, axis=1) if matrix.shape[1] <= 32 else matmul(matrix, vector)


def is_benign(inflation: Array, rounding: float | Array) -> Array:
    """Whether a factor would be accurate even if its matrix had gathered the worst rounding."""
    return inflation * WORST_ROUNDINGS * rounding < 0.25


def lift_for(matrix: Array, rounding: float | Array) -> Array:
    """The share of its diagonal that a relative error of `rounding` could take from a matrix."""
    return jnp.asarray(8 * math.sqrt(len(matrix)) * rounding, matrix.dtype)


def equilibrate(matrix: Array, rounding: float | Array) -> tuple[Array, Array, Array]:
    """The matrix with a unit diagonal, then raised by its lift. Also the scale, and that lift."""
    scale = lax.rsqrt(jnp.maximum(diagonal_of(matrix), tiny(matrix)))
    lift = lift_for(matrix, rounding)
    return jnp.where(identity(len(matrix)), 1 + lift, matrix * scale * scale[:, None]), scale, lift


def inverse_root(matrix: Array, rounding: float | Array) -> InverseRoot:
    """Of a matrix whose entries have relative error `rounding`. On failure it only scales."""
    scaled, scale, lift = equilibrate(matrix, rounding)

    def by_elimination() -> Array:
        basis, squares = _eliminate_by_panels(scaled, jnp.zeros_like(scale))
        return basis * lax.rsqrt(squares)

    root = _by_size(matrix, by_elimination, lambda: _inverse_cholesky(scaled))
    inflation = highest(jnp.sum(root**2, axis=1))
    root = jnp.where(jnp.isfinite(inflation), root, identity(len(root), root.dtype))
    return InverseRoot(
        scale[:, None] * root, diagonal_of(matrix), inflation, inflation * lift, lift
    )


def eliminate(gram: Array, threshold: Array) -> tuple[Array, Array]:
    """Gram-Schmidt in order: the orthogonal basis, and the squared length of each of its vectors.

    A column whose squared length comes to at most `threshold` is taken out of no later one.
    """
    return _by_size(
        gram,
        lambda: _eliminate_by_panels(gram, threshold),
        lambda: _eliminate_by_cholesky(gram, threshold),
    )


def _by_size(matrix: Array, own: Callable[[], T], by_library: Callable[[], T]) -> T:
    large = matrix.size * matrix.dtype.itemsize > tuning.LAPACK_ABOVE
    return by_library() if large else by_platform(own, by_library)


def _eliminate_by_panels(gram: Array, threshold: Array) -> tuple[Array, Array]:
    """`_eliminate_by_columns` within each panel, and one product for all later columns."""
    size = len(gram)
    if gram.size * gram.dtype.itemsize <= tuning.CACHED_BYTES:
        return _eliminate_by_columns(gram, threshold)
    extra = -size % tuning.PANEL
    threshold = jnp.pad(threshold, (0, extra))
    place = np.arange(size + extra, dtype=np.int32)

    def panel(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, all_squares = carry
        first = number * tuning.PANEL
        rows = lax.dynamic_slice_in_dim(matrix, first, tuning.PANEL)
        least = lax.dynamic_slice_in_dim(threshold, first, tuning.PANEL)
        corner = lax.dynamic_slice_in_dim(rows, first, tuning.PANEL, 1)
        basis, squares = _eliminate_by_columns(corner, least)
        inside = place[:, None] // tuning.PANEL == number
        unit = place[:, None] - first == np.arange(tuning.PANEL, dtype=np.int32)
        columns = lax.dynamic_slice_in_dim(matrix, first, tuning.PANEL, 1)
        own = matmul(jnp.where(inside, unit, columns), basis)
        shares = matmul(basis.T, rows) * jnp.where(squares > least, 1 / squares, 0)[:, None]
        matrix = jnp.where(inside, 0, matrix) - matmul(own, jnp.where(place >= first, shares, 0))
        return (
            lax.dynamic_update_slice_in_dim(matrix, own, first, 1),
            lax.dynamic_update_slice_in_dim(all_squares, squares, first, 0),
        )

    start = jnp.pad(gram, (0, extra)), jnp.zeros_like(threshold)
    matrix, squares = count(0, len(place) // tuning.PANEL, panel, start)
    return jnp.triu(matrix[:size, :size]), squares[:size]


def _eliminate_by_columns(gram: Array, threshold: Array) -> tuple[Array, Array]:
    """In place: the Schur complement shrinks, and above it each row is -pivot times the basis's."""
    place = np.arange(len(gram), dtype=np.int32)

    def column(j: Array, matrix: Array) -> Array:
        row = lax.dynamic_index_in_dim(matrix, j, 0, keepdims=False, allow_negative_indices=False)
        own = lax.dynamic_index_in_dim(matrix, j, 1, keepdims=False, allow_negative_indices=False)
        later = (place > j) & (row[j] > threshold[j])
        # Both leave the matrix by one operation, or else XLA would copy it at every turn. The
        # update itself has no mask, which would make it several times slower.
        shares, own = jnp.stack([jnp.where(later, row / row[j], 0), jnp.where(place == j, 0, own)])
        return matrix - own[:, None] * shares

    matrix = count(0, len(gram), column, gram)
    pivots = diagonal_of(matrix)
    above = (place[:, None] < place) & (pivots > threshold)[:, None]
    return jnp.where(above, -matrix / pivots[:, None], place[:, None] == place), pivots


def _inverse_cholesky(gram: Array) -> Array:
    lower = lax.linalg.cholesky(gram, symmetrize_input=False)
    return solve_triangular(lower, jnp.eye(len(gram), dtype=gram.dtype), lower=True).T


class _Guess(NamedTuple):
    root: Array
    parts: Array
    squares: Array
    left: Array


def _eliminate_by_cholesky(gram: Array, threshold: Array) -> tuple[Array, Array]:
    """Guess which columns to pass over, until the guess holds. Each mends the first mistake."""
    scaled, scale, _ = equilibrate(gram, eps(gram))
    unit = jnp.eye(len(gram), dtype=gram.dtype)

    def guess(last: _Guess) -> _Guess:
        kept = last.squares > threshold
        pairs = kept & kept[:, None]
        root = scale[:, None] * _inverse_cholesky(jnp.where(pairs, scaled, unit))
        root = jnp.where(pairs, root, 0)
        parts = jnp.triu(matmul(root.T, gram), 1)
        squares = diagonal_of(gram) - jnp.sum(parts**2, axis=0)
        left = jnp.where(jnp.any(kept != (squares > threshold)), last.left - 1, 0)
        return _Guess(root, parts, squares, left)

    first = _Guess(unit, unit, diagonal_of(gram), jnp.int32(len(gram)))
    last = loop(lambda last: last.left > 0, guess, first)
    basis = either(
        jnp.any(last.squares <= threshold),
        lambda: unit - matmul(last.root, last.parts),
        lambda: last.root / diagonal_of(last.root),
    )
    return basis, last.squares


def in_basis(apply: Operator, basis: Array, chunk: int) -> Array:
    """basisᵀ·A·basis from products with A, about `chunk` columns at a time."""

    def products(chunk: int) -> Callable[[], Array]:
        return lambda: in_chunks(apply, basis.T, chunk)

    part = -(-len(basis) // PARTS_OF_X)
    alone, mapped = products(max(chunk, part)), products(min(chunk, part))
    pushed = by_platform(products(chunk), lambda: unless_mapped(alone, mapped))
    return matmul(pushed, basis)


def _raised_cholesky(scaled: Array, lift: Array) -> Array:
    """Where rounding has made an equilibrated matrix indefinite, its diagonal is raised."""

    def attempt(last: tuple[Array, Array]) -> tuple[Array, Array]:
        raised = scaled + last[0] * identity(len(scaled), scaled.dtype)
        return 16 * (last[0] + lift), lax.linalg.cholesky(raised, symmetrize_input=False)

    start = jnp.zeros_like(lift), jnp.full_like(scaled, jnp.inf)
    return loop(lambda last: (last[0] < 1) & ~jnp.isfinite(last[1][-1, -1]), attempt, start)[1]


def square_root(matrix: Array) -> Array:
    """L such that L·Lᵀ is a positive semi-definite `matrix`, to rounding."""
    empty = diagonal_of(matrix) == 0
    filled = matrix + jnp.diag(empty.astype(matrix.dtype))
    scaled, scale, lift = equilibrate(filled, eps(matrix) / 8)
    first = _raised_cholesky(*constant((scaled, lift)))
    extra = constant(jnp.sum(first[0] ** 2) - scaled[0, 0]) * jnp.eye(len(scaled), dtype=lift.dtype)
    lower = with_derivatives_of(first, jnp.linalg.cholesky(scaled + extra))
    return jnp.where(empty[:, None], 0, lower / scale[:, None])


def solve_principal(matrix: Array, chosen: Array, right: Array) -> Array:
    """Solve with the `chosen` rows and columns of a matrix, leaving 0 in the rest.

    Where they are singular the answer is long in the flat direction, and always points downhill.
    """
    scaled, scale, lift = equilibrate(matrix, eps(matrix))
    flat = chosen.ravel()
    unit = identity(len(matrix), matrix.dtype)
    scaled_right = jnp.where(flat, scale * right.ravel(), 0)
    lower = _raised_cholesky(jnp.where(flat & flat[:, None], scaled, unit), lift)
    solution = cho_solve((lower, True), scaled_right)
    solution = jnp.where(jnp.isfinite(lower[-1, -1]), solution, scaled_right)
    return (scale * solution).reshape(right.shape)
