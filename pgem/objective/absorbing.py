"""Eliminating a factor's levels from a Hessian, as their block of it is diagonal.

    H = [[A, Bᵀ], [B, D]]      H⁻¹ = diag(0, D⁻¹) + V·S⁻¹·Vᵀ,   V = [I; -D⁻¹B],   S = A - BᵀD⁻¹B

Z·V is the other columns less their means within levels, and the Schur complement S is its Gram
matrix (Frisch & Waugh 1933; Lovell 1963). Time and memory are linear in the levels.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from pgem.design import Levels
from pgem.numerics import diagonal_of, einsum, highest, identity, matmul, ratio
from pgem.numerics.linalg import InverseRoot, lift_for


class Absorbed(NamedTuple):
    basis: Array  # V
    complement: Array  # S
    own: Array  # D^-½ for the levels, and 0 for the others and for an empty level
    diagonal: Array  # of H
    sizes: Array  # the diagonal of A, to which the rounding of S is proportional

    @classmethod
    def of(cls, design: Levels, weights: Array, precision: Array, free: Array) -> Self:
        """For ZᵀWZ + diag(precision), with rows of the identity for what is not `free`."""
        others = design.others
        moves = free[others]
        unit = identity(len(others), weights.dtype)
        corner = design.corner(weights) + jnp.diag(precision[others])
        corner = jnp.where(moves & moves[:, None], corner, unit)
        coupling = jnp.where(free[:, None] & moves, design.coupling(weights), 0)
        pivots = jnp.where(free, design.by_level(weights * design.value**2) + precision, 1)
        inverse = ratio(1, pivots).at[others].set(0)
        means = coupling * inverse[:, None]
        sizes = diagonal_of(corner)
        return cls(
            basis=(-means).at[others].set(unit),
            complement=corner - einsum("li,lj->ij", coupling, means),
            own=jnp.sqrt(inverse),
            diagonal=pivots.at[others].set(sizes),
            sizes=sizes,
        )

    def lifted(self, rounding: Array | float) -> Array:
        return self.complement + jnp.diag(lift_for(self.complement, rounding) * self.sizes)

    def whole(self, factor: InverseRoot, rounding: Array | float) -> InverseRoot:
        """The factor of H, from that of the `lifted` complement."""
        inflation = jnp.maximum(highest(factor.variances * self.sizes), factor.inflation)
        lift = lift_for(self.complement, rounding)
        root = matmul(self.basis, factor.root)
        return InverseRoot(root, self.diagonal, inflation, 2 * inflation * lift, lift, self.own)
