"""The matrix-free M-step: H·step = -gradient, by `numerics.conjugate_gradients`."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from pgem.m_steps.base import MStep, check_limits
from pgem.m_steps.derivatives import as_solution
from pgem.numerics import eps
from pgem.numerics.arrays import Setting
from pgem.numerics.conjugate_gradients import conjugate_gradients, step_limit
from pgem.numerics.differentiation import constant
from pgem.numerics.pytree import static
from pgem.objective.hessian import Hessian
from pgem.objective.preconditioner import preconditioner


class CG(MStep):
    """Preconditioned conjugate gradients from the current coefficients: O(n·p) for each CG step.

    `CG(max_steps=1)` is the paper's one-step method and `CG(max_steps=n)` its n-step method.
    `tol` is the factor by which the residual must shrink: by default 1e-3, or with `max_steps`
    whatever the dtype allows. XᵀΩX is never formed.
    A sparse penalty enters as a normal scale mixture.

    >>> solver = pgem.EM(m_step=pgem.CG(max_steps=1))
    >>> bool(pgem.fit([[0.0], [1.0], [3.0]], [0, 1, 0], solver=solver).converged)
    True
    """

    max_steps: int | None = static(default=None)
    tol: Setting = None
    matrix_free: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_limits("CG", "max_steps", self.max_steps, self.tol)

    def solve(self, hessian: Hessian, right: Array) -> Array:
        default = 1e-3 if self.max_steps is None else 16 * eps(right)
        tol = jnp.asarray(default if self.tol is None else self.tol, right.dtype)
        if self.max_steps is not None:  # these few steps are the method, and are differentiated
            inverse = preconditioner(hessian)
            return conjugate_gradients(
                hessian, right, inverse, tol, self.max_steps, reversible=True
            ).solution
        fixed, aim, tol = constant((hessian, right, tol))
        end = conjugate_gradients(fixed, aim, preconditioner(fixed), tol, step_limit(right.size))
        return as_solution(end.solution, hessian, right)
