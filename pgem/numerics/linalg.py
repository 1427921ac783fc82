"""Solving with a positive semi-definite matrix, given whole or as a product."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from pgem.numerics.control import TROUBLE, count, is_plain, loop, select, when
from pgem.numerics.differentiation import constant
from pgem.numerics.elementary import diagonal_of, eps, inner, matmul, ratio, tiny
from pgem.numerics.platforms import by_platform, map_in_chunks

Operator = Callable[[Array], Array]

# The largest matrix that is ever formed: 2 GiB in float64, and factorising needs several.
MATRIX_LIMIT = 16_384
# Smaller matrices are factorised with plain products. LAPACK is slow under vmap, takes 0.1 to 0.5 s
# to load, and leaves its threads spinning, which halves the speed of the next pass over X.
_LAPACK_ABOVE = 384
_PANEL = 32
_MAX_REFINEMENTS = 4
# Over identical rows a Gram matrix can gather this many rounding errors, not the usual few.
WORST_ROUNDINGS = 4096


def require_matrix_fits(size: int, request: str, instead: str) -> None:
    if size > MATRIX_LIMIT:
        raise ValueError(
            f"{request} needs a {size:,} x {size:,} matrix, and the limit is "
            f"{MATRIX_LIMIT:,} parameters. {instead}"
        )


class InverseRoot(NamedTuple):
    """T such that T·Tᵀ is the inverse of a matrix."""

    root: Array
    error: Array  # the most by which rounding may have changed any direction, relatively

    @property
    def accurate(self) -> Array:
        return self.error < 0.05

    def solve(self, vector: Array) -> Array:
        flat = matmul(self.root, matmul(vector.ravel(), self.root))
        return flat.reshape(vector.shape)

    def inflation(self, diagonal: Array) -> Array:
        """The largest variance inflation factor, given the matrix's `diagonal`."""
        return jnp.max(jnp.sum(self.root**2, axis=1) * diagonal.ravel())

    def weakest_pull(self, diagonal: Array, free: Array) -> Array:
        """The right side ±sqrt(`diagonal`) that the inverse stretches about the most."""
        root = jnp.sqrt(diagonal)
        probe = np.cos(1.0 + np.arange(root.size) ** 2).astype(root.dtype).reshape(root.shape)
        return jnp.where(free, root * jnp.sign(self.solve(jnp.where(free, root * probe, 0))), 0)


def eliminate(gram: Array, basis: Array, threshold: Array) -> tuple[Array, Array]:
    """Gram-Schmidt in order: the orthogonal basis, and the squared length of each of its vectors.

    Columns whose squared length is at most `threshold` are passed over.
    """
    given = gram, basis, threshold
    return by_platform(lambda: _by_columns(*given), lambda: _by_factorisations(*given))


def _by_factorisations(gram: Array, basis: Array, threshold: Array) -> tuple[Array, Array]:
    """Guess which columns to pass over, until the guess holds. Each mends the first mistake."""
    d, squares = len(gram), diagonal_of(gram)
    scaled, scale, _ = equilibrate(gram, eps(gram))
    unit = jnp.eye(d, dtype=gram.dtype)

    def guess(last: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        kept = last[1] > threshold
        root = scale[:, None] * _by_library(jnp.where(kept & kept[:, None], scaled, unit))
        root = jnp.where(kept & kept[:, None], root, 0)
        parts = jnp.triu(matmul(root.T, gram), 1)
        remainders = squares - jnp.sum(parts**2, axis=0)
        changed = jnp.any(kept != (remainders > threshold))
        return matmul(root, parts), remainders, changed, last[3] + 1

    start = unit, squares, jnp.array(True), jnp.int32(0)
    earlier, remainders, _, _ = loop(lambda last: last[2] & (last[3] < d), guess, start)
    return basis - matmul(basis, earlier), remainders


def _by_library(gram: Array) -> Array:
    lower = lax.linalg.cholesky(gram, symmetrize_input=False)
    return solve_triangular(lower, jnp.eye(len(gram), dtype=gram.dtype), lower=True).T


def _by_columns(gram: Array, basis: Array, threshold: Array) -> tuple[Array, Array]:
    d = len(gram)

    def column(j: Array, both: Array) -> Array:
        pivot = both[j, j]
        usable = (pivot > threshold[j]) & (jnp.arange(d) > j)
        return both - jnp.outer(both[:, j], jnp.where(usable, both[j] / pivot, 0))

    both = count(0, d, column, jnp.concatenate([gram, basis]))
    return both[d:], diagonal_of(both[:d])


def _orthonormal_basis(gram: Array) -> Array:
    """The upper triangular T with Tᵀ·gram·T = I, by elimination on panels of columns."""
    d = len(gram)
    if d <= _PANEL:
        basis, squares = _by_columns(gram, jnp.eye(d, dtype=gram.dtype), jnp.zeros(d, gram.dtype))
        return basis * lax.rsqrt(squares)
    size = -(-d // _PANEL) * _PANEL
    unit = jnp.eye(size, dtype=gram.dtype)

    def panel(i: Array, both: Array) -> Array:
        first = i * _PANEL
        columns = lax.dynamic_slice_in_dim(both, first, _PANEL, axis=1)
        columns = matmul(
            columns, _orthonormal_basis(lax.dynamic_slice_in_dim(columns, first, _PANEL))
        )
        later = jnp.where((jnp.arange(size) >= first + _PANEL)[:, None], columns[:size], 0)
        return lax.dynamic_update_slice_in_dim(both - matmul(columns, later.T), columns, first, 1)

    both = jnp.concatenate([unit.at[:d, :d].set(gram), unit])
    return count(0, size // _PANEL, panel, both)[size : size + d, :d]


def equilibrate(matrix: Array, rounding: float | Array) -> tuple[Array, Array, Array]:
    """The matrix with a unit diagonal, so that units do not matter, then raised by just what a
    relative error of `rounding` could have taken away. Also the scale, and that lift."""
    scale = lax.rsqrt(jnp.maximum(diagonal_of(matrix), tiny(matrix)))
    lift = jnp.asarray(8 * math.sqrt(len(matrix)) * rounding, matrix.dtype)
    on_diagonal = jnp.eye(len(matrix), dtype=bool)
    return jnp.where(on_diagonal, 1 + lift, matrix * scale * scale[:, None]), scale, lift


def inverse_root(matrix: Array, rounding: float | Array) -> InverseRoot:
    """Cholesky, on a matrix whose entries have relative error `rounding`.

    If that fails, only the scaling is returned.
    """
    unit = jnp.eye(len(matrix), dtype=matrix.dtype)
    scaled, scale, lift = equilibrate(matrix, rounding)
    if len(matrix) <= _LAPACK_ABOVE:
        root = by_platform(lambda: _orthonormal_basis(scaled), lambda: _by_library(scaled))
    else:
        root = _by_library(scaled)
    # The diagonal of the inverse: by how much each variable amplifies an error.
    inflation = jnp.max(jnp.sum(root**2, axis=1))
    root = jnp.where(jnp.isfinite(inflation), root, unit)
    return InverseRoot(scale[:, None] * root, inflation * lift)


def _raised_cholesky(scaled: Array, lift: Array) -> Array:
    """Where rounding has made an equilibrated matrix indefinite, its diagonal is raised."""

    def attempt(last: tuple[Array, Array]) -> tuple[Array, Array]:
        raised = scaled + last[0] * jnp.eye(len(scaled), dtype=scaled.dtype)
        return 16 * (last[0] + lift), lax.linalg.cholesky(raised, symmetrize_input=False)

    start = jnp.zeros_like(lift), jnp.full_like(scaled, jnp.inf)
    return loop(lambda last: (last[0] < 1) & ~jnp.isfinite(last[1][-1, -1]), attempt, start)[1]


def square_root(matrix: Array) -> Array:
    """L such that L·Lᵀ is a positive semi-definite `matrix`, to rounding."""
    scaled, scale, lift = equilibrate(matrix, eps(matrix) / 8)
    first = _raised_cholesky(*constant((scaled, lift)))
    extra = constant(jnp.sum(first[0] ** 2) - scaled[0, 0]) * jnp.eye(len(scaled), dtype=lift.dtype)
    lower = first if is_plain() else jnp.linalg.cholesky(scaled + extra)
    return jnp.where(diagonal_of(matrix)[:, None] > 0, lower / scale[:, None], 0)


def solve_principal(matrix: Array, chosen: Array, right: Array) -> Array:
    """Solve with the `chosen` rows and columns of a matrix, leaving 0 in the rest.

    Where they are singular the answer is long in the flat direction, and always points downhill.
    """
    scaled, scale, lift = equilibrate(matrix, eps(matrix))
    flat, unit = chosen.ravel(), jnp.eye(len(matrix), dtype=matrix.dtype)
    scaled_right = jnp.where(flat, scale * right.ravel(), 0)
    lower = _raised_cholesky(jnp.where(flat & flat[:, None], scaled, unit), lift)
    solution = cho_solve((lower, True), scaled_right)
    solution = jnp.where(jnp.isfinite(solution).all(), solution, scaled_right)
    return (scale * solution).reshape(right.shape)


def in_basis(apply: Operator, basis: Array, chunk: int) -> Array:
    """basisᵀ·A·basis from products with A, `chunk` columns at a time.

    For A = ZᵀWZ its error grows with the condition number of Z, not with its square.
    """
    return matmul(map_in_chunks(apply, basis.T, chunk), basis)


def refine(factor: InverseRoot, apply: Operator, chunk: int, wanted: Array) -> InverseRoot:
    """Make an inaccurate factor as good as one from QR, by factorising again in its own basis."""

    unit = eps(factor.root)

    def again(carry: tuple[InverseRoot, Array, Array]) -> tuple[InverseRoot, Array, Array]:
        factor, rounding, left = carry
        matrix = in_basis(apply, factor.root, chunk)
        second = inverse_root(matrix, rounding)
        refined = InverseRoot(matmul(factor.root, second.root), second.error)
        refined = select(jnp.min(diagonal_of(matrix)) > 0, refined, factor)
        # The products may have gathered far more rounding, so only a benign matrix is trusted,
        # and one that proves indefinite is raised by that much.
        benign = second.inflation(diagonal_of(matrix)) * WORST_ROUNDINGS * unit < 0.25
        worst = jnp.where(jnp.isfinite(second.error), 4, WORST_ROUNDINGS / 8)
        return (
            refined,
            unit * worst.astype(matrix.dtype),
            jnp.where(second.accurate & benign, 0, left - 1),
        )

    def refined(factor: InverseRoot) -> InverseRoot:
        passes = jnp.where(needed, _MAX_REFINEMENTS, 0).astype(jnp.int32)
        start = (factor, jnp.asarray(4 * unit, factor.root.dtype), passes)
        return loop(lambda carry: carry[2] > 0, again, start)[0]

    needed = wanted & ~factor.accurate
    return when(needed, refined, factor, rare=TROUBLE)


class _Iterate(NamedTuple):
    solution: Array
    remainder: Array
    search: Array
    size: Array  # the remainder's squared norm in the preconditioner's metric
    longest: Array  # of the steps: about the inverse of the smallest eigenvalue that was met
    steps: Array


class Solved(NamedTuple):
    solution: Array
    remainder: Array
    solved: Array  # whether the remainder shrank by the factor that was asked for
    left: Array  # an estimate of the error over the solution, both in the norm of A


def iterate_to_solution(
    apply: Operator,
    right: Array,
    precondition: Operator,
    tol: float | Array,
    max_steps: int | Array,
    enough: Callable[[Solved], Array] | None = None,
) -> Solved:
    """Solve A·x = right by conjugate gradients from 0, lowering xᵀAx/2 - rightᵀx at every step."""
    first = precondition(right)
    initial = inner(right, first)
    goal = tol**2 * initial

    def step(at: _Iterate) -> _Iterate:
        pushed = apply(at.search)
        length = ratio(at.size, inner(at.search, pushed))
        remainder = at.remainder - length * pushed
        preconditioned = precondition(remainder)
        size = inner(remainder, preconditioned)
        search = preconditioned + size / at.size * at.search
        steps = jnp.where(length > 0, at.steps + 1, max_steps)
        solution, longest = at.solution + length * at.search, jnp.maximum(at.longest, length)
        return _Iterate(solution, remainder, search, size, longest, steps)

    zero = jnp.zeros_like(initial)
    start = _Iterate(jnp.zeros_like(right), right, first, initial, zero, jnp.int32(0))

    def report(at: _Iterate) -> Solved:
        left = jnp.sqrt(jnp.abs(at.size) * at.longest / inner(right, at.solution))
        return Solved(at.solution, at.remainder, at.size <= goal, left)

    def unfinished(at: _Iterate) -> Array:
        running = (at.size > goal) & (at.steps < max_steps)
        return running if enough is None else running & ~enough(report(at))

    return report(loop(unfinished, step, start))


def conjugate_gradient(
    apply: Operator,
    right: Array,
    precondition: Operator,
    tol: float | Array,
    max_steps: int | Array,
) -> tuple[Array, Array]:
    end = iterate_to_solution(apply, right, precondition, tol, max_steps)
    return end.solution, end.solved
