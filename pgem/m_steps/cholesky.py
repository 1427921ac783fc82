"""The exact M-step."""

from jax import Array

from pgem.linalg import require_matrix_fits
from pgem.m_steps.base import MStep, Surrogate


class Cholesky(MStep):
    """Form XᵀΩX + Σ⁻¹ and factorise it: O(n·p² + p³) for each step.

    >>> solver = pgem.EM(m_step=pgem.Cholesky())
    >>> bool(pgem.fit([[0.0], [1.0], [2.0]], [0, 1, 0], solver=solver).converged)
    True
    """

    def minimise(self, surrogate: Surrogate) -> Array:
        require_matrix_fits(surrogate.theta.size, "Cholesky()", "Use CG() or the default solver.")
        factor, _ = surrogate.hessian.factor()
        return -factor.solve(surrogate.gradient)
