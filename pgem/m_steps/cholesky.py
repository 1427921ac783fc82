"""The exact M-step: H·step = -gradient, by a factor of H."""

from jax import Array

from pgem.m_steps.base import MStep
from pgem.m_steps.derivatives import as_solution
from pgem.numerics.differentiation import constant
from pgem.numerics.linalg import require_matrix_fits
from pgem.objective.hessian import Hessian


class Cholesky(MStep):
    """Form XᵀΩX + Σ⁻¹ and factorise it: O(n·p² + p³) for each step.

    A sparse penalty enters as a normal scale mixture.

    >>> solver = pgem.EM(m_step=pgem.Cholesky())
    >>> bool(pgem.fit([[0.0], [1.0], [2.0]], [0, 1, 0], solver=solver).converged)
    True
    """

    def solve(self, hessian: Hessian, right: Array) -> Array:
        require_matrix_fits(right.size, "Cholesky()", "Use CG() or the default solver.")
        factor = constant(hessian).factor()
        return as_solution(factor.solve(constant(right)), hessian, right, factor)
