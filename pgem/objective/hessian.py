"""ZᵀWZ + precision on the free parameters, as a product, a matrix or a factor."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from pgem.design import Design
from pgem.families import RowCurvature
from pgem.numerics import TROUBLE, diagonal_of, eps, inner, matmul, when
from pgem.numerics.control import is_plain
from pgem.numerics.differentiation import constant
from pgem.numerics.linalg import WORST_ROUNDINGS, InverseRoot, inverse_root, refine
from pgem.numerics.pytree import Pytree
from pgem.objective.costs import Costs
from pgem.penalties import PenaltyTerms
from pgem.penalties.terms import Bend


class Hessian(Pytree):
    """With W = omega it is the paper's S + Σ⁻¹; with the observed W, the objective's Hessian.

    Parameters that are not `free` get rows of the identity, so that solves leave them at 0.
    """

    design: Design
    rows: RowCurvature
    penalty: PenaltyTerms
    free: Array
    extra: Bend | None = None
    stiffness: Array | None = None  # (d,) added against moving all classes together

    def __call__(self, change: Array) -> Array:
        moved = jnp.where(self.free, change, 0)
        product = self.design.rmatvec(self.rows(self._eta_change(moved))) + self._rest(moved)
        return jnp.where(self.free, product, change)

    def _eta_change(self, change: Array) -> Array:
        eta = self.design.matvec(change)
        return jnp.where(jnp.isfinite(eta), eta, 0)  # rows of weight 0 may hold anything

    def _rest(self, change: Array) -> Array:
        """The product with all but ZᵀWZ."""
        product = self.penalty.times(change)
        product = product if self.extra is None else product + self.extra.times(change)
        if self.stiffness is not None:
            product += (self.stiffness * jnp.mean(change, axis=1))[:, None]
        return product

    def flat(self, change: Array) -> Array:
        return self(change.reshape(self.free.shape)).ravel()

    def along(self, change: Array, eta_change: Array) -> Array:
        """changeᵀ·H·change, with no pass over X."""
        return inner(eta_change, self.rows(eta_change)) + inner(change, self._rest(change))

    @property
    def costs(self) -> Costs:
        return Costs.of(self.design, self.free.size // len(self.free))

    def matrix(self, *, stride: Array | int = 1, single: bool = False) -> Array:
        gram = self.design.gram(
            self.rows.diagonal, self.rows.coupling, stride=stride, single=single
        )
        free = self.free.ravel()
        unit = jnp.eye(free.size, dtype=gram.dtype)
        gram = gram if self.extra is None else gram + self.extra.matrix
        if self.stiffness is not None:
            k = self.free.shape[1]
            gram += jnp.kron(jnp.diag(self.stiffness), jnp.full((k, k), 1 / k, gram.dtype))
        return jnp.where(free & free[:, None], gram + self.penalty.matrix, unit)

    def take(self, rows: Array) -> Self:
        """The part for these rows of theta."""
        return self.replace(
            design=self.design.take(rows), penalty=self.penalty.take(rows), free=self.free[rows]
        )

    def factor(self, *, stride: Array | int = 1, rough: bool = False) -> tuple[InverseRoot, Array]:
        """The inverse root and the diagonal, with more work only where conditioning asks for it.

        `rough` allows an error of a few percent. With `stride` > 1 nothing is promised.
        """

        def from_matrix(stride: Array | int, single: bool) -> tuple[InverseRoot, Array]:
            matrix = self.matrix(stride=stride, single=single)
            diagonal = diagonal_of(matrix)
            limits = jnp.finfo(np.float32 if single else matrix.dtype)
            root, error = inverse_root(matrix, float(limits.eps))
            if single:
                error = jnp.where(jnp.min(diagonal) > limits.tiny**0.5, error, jnp.inf)
            factor, diagonal = InverseRoot(root, error), diagonal.reshape(self.free.shape)
            if self.design.shape[0] < WORST_ROUNDINGS / 4:
                return factor, diagonal
            in_doubt = factor.inflation(diagonal) * WORST_ROUNDINGS * float(limits.eps) > 0.25
            in_doubt &= factor.accurate & (stride == 1)
            checked = when(in_doubt, lambda _: self._checked(factor, diagonal), factor, TROUBLE)
            return checked, diagonal

        single = rough and self.costs.costly and eps(self.rows.diagonal) < 1e-10
        factor, diagonal = from_matrix(stride, single)
        whole = jnp.asarray(stride == 1)
        if single:
            factor, diagonal = when(
                whole & ~factor.accurate,
                lambda _: from_matrix(1, False),
                (factor, diagonal),
                rare="beyond float32",
            )
        return refine(factor, self.flat, self.costs.products_at_once, whole), diagonal

    def inverse_root(self) -> Array:
        """The triangular T with T·Tᵀ the inverse, differentiable to any order."""
        root = constant(self).factor()[0].root
        if is_plain():
            return root
        # In that basis the matrix is the identity, so it matters only by its derivatives.
        whitened = matmul(root.T, matmul(self.matrix(), root))
        whitened = jnp.eye(len(root), dtype=root.dtype) + (whitened - constant(whitened))
        return solve_triangular(jnp.linalg.cholesky(whitened), root.T, lower=True).T

    def free_root(self) -> Array:
        """`inverse_root` with 0 for the parameters that are not free."""
        return self.inverse_root() * self.free.reshape(-1, 1)

    def log_determinant(self) -> Array:
        return -2 * jnp.sum(jnp.log(diagonal_of(self.inverse_root())), where=self.free.ravel())

    def _checked(self, factor: InverseRoot, diagonal: Array) -> InverseRoot:
        """`factor` with the error that one product with X shows in its weakest direction."""
        pull = factor.weakest_pull(diagonal, self.free)
        change = factor.solve(pull)
        bend = self.along(change, self._eta_change(change))
        return factor._replace(
            error=jnp.fmax(factor.error, jnp.abs(bend / inner(pull, change) - 1))
        )
