"""Solving with a positive semi-definite matrix, given whole or as a product."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from pgem.numerics import eps, inner, matmul, ratio, tiny

Operator = Callable[[Array], Array]

# The largest matrix that is ever formed: 2 GiB in float64, and factorising needs several.
MATRIX_LIMIT = 16_384


def require_matrix_fits(size: int, request: str, instead: str) -> None:
    if size > MATRIX_LIMIT:
        raise ValueError(
            f"{request} needs a {size:,} x {size:,} matrix, and the limit is "
            f"{MATRIX_LIMIT:,} parameters. {instead}"
        )


class InverseRoot(NamedTuple):
    """T such that T·Tᵀ is the inverse of a matrix."""

    root: Array
    accurate: Array  # False if rounding may have changed some direction by more than 5%

    def solve(self, vector: Array) -> Array:
        flat = matmul(self.root, matmul(vector.ravel(), self.root))
        return flat.reshape(vector.shape)


def inverse_root(matrix: Array, rounding: float | Array) -> InverseRoot:
    """Cholesky, on a matrix whose entries have relative error `rounding`.

    The matrix is scaled to a unit diagonal, so units do not matter, and then raised by just what
    rounding could have taken away. If it fails all the same, only the scaling is returned.
    """
    unit = jnp.eye(len(matrix), dtype=matrix.dtype)
    diagonal = jnp.diagonal(matrix)
    scale = lax.rsqrt(jnp.maximum(diagonal, tiny(matrix)))
    lift = 8 * math.sqrt(len(matrix)) * rounding
    scaled = jnp.where(unit > 0, 1 + lift, matrix * scale * scale[:, None])
    lower = lax.linalg.cholesky(scaled, symmetrize_input=False)
    root = solve_triangular(lower, unit, lower=True).T
    # The diagonal of the inverse: by how much each variable amplifies an error.
    inflation = jnp.max(jnp.sum(root**2, axis=1))
    root = jnp.where(jnp.isfinite(inflation), root, unit)
    return InverseRoot(scale[:, None] * root, inflation * lift < 0.05)


def in_basis(apply: Operator, basis: Array, chunk: int) -> Array:
    """basisᵀ·A·basis from products with A, `chunk` columns at a time.

    For A = ZᵀWZ its error grows with the condition number of Z, not with its square.
    """
    return matmul(lax.map(apply, basis.T, batch_size=chunk if chunk > 1 else None), basis)


def refine(factor: InverseRoot, apply: Operator, chunk: int, wanted: Array) -> InverseRoot:
    """Make an inaccurate factor as good as one from QR, by factorising again in its own basis."""

    def again(carry: tuple[InverseRoot, Array, Array]) -> tuple[InverseRoot, Array, Array]:
        factor, rounding, _ = carry
        second = inverse_root(in_basis(apply, factor.root, chunk), rounding)
        refined = InverseRoot(matmul(factor.root, second.root), second.accurate)
        return refined, 16 * rounding, ~second.accurate & (rounding < 32 * eps(factor.root))

    rounding = jnp.asarray(eps(factor.root), factor.root.dtype)
    return lax.while_loop(lambda c: c[2], again, (factor, 4 * rounding, wanted & ~factor.accurate))[
        0
    ]


class _Iterate(NamedTuple):
    solution: Array
    remainder: Array
    search: Array
    size: Array  # the remainder's squared norm in the preconditioner's metric
    steps: Array


def conjugate_gradient(
    apply: Operator,
    right: Array,
    precondition: Operator,
    tol: float | Array,
    max_steps: int | Array,
) -> tuple[Array, Array]:
    """Solve A·x = right from 0, lowering xᵀAx/2 - rightᵀx at every step.

    Also returns whether the remainder shrank by the factor `tol`.
    """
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
        return _Iterate(at.solution + length * at.search, remainder, search, size, steps)

    start = _Iterate(jnp.zeros_like(right), right, first, initial, jnp.int32(0))
    end = lax.while_loop(lambda at: (at.size > goal) & (at.steps < max_steps), step, start)
    return end.solution, end.size <= goal
