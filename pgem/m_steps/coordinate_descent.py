"""The M-step of glmnet (Friedman, Hastie & Tibshirani 2010): one coefficient at a time.

theta_j = soft_threshold(theta_j - g_j / H_jj, slope_j / H_jj)
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from pgem.m_steps import tuning
from pgem.m_steps.base import MStep, Surrogate, check_limits
from pgem.m_steps.derivatives import as_minimum
from pgem.numerics import count, diagonal_of, loop, ratio, root_of, top_rows
from pgem.numerics.arrays import Setting
from pgem.numerics.differentiation import constant
from pgem.numerics.pytree import static
from pgem.objective.preconditioner import preconditioner
from pgem.penalties.terms import excess_slope, soft_threshold


class CoordinateDescent(MStep):
    """Soft-threshold the coefficients of the active set in turn, at O(p) for each update.

    The active set is the nonzero coefficients and those that break the KKT conditions. Sweeps end
    when the largest violation has shrunk by the factor `tol`, or after `max_sweeps`.

    >>> solver, lasso = pgem.EM(m_step=pgem.CoordinateDescent()), pgem.Lasso(0.5)
    >>> fit = pgem.fit([[-1.0], [1.0]], [0, 1], penalty=lasso, solver=solver)
    >>> round(float(fit.coef[0]), 3)  # log(3)
    1.099
    """

    max_sweeps: int = static(default=1000)
    tol: Setting = 1e-2
    matrix_free: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_limits("CoordinateDescent", "max_sweeps", self.max_sweeps, self.tol)

    def minimise(self, surrogate: Surrogate) -> Array:
        change = constant(self)._change(constant(surrogate))
        return as_minimum(change, surrogate.theta, surrogate.gradient, surrogate.hessian)

    def _change(self, surrogate: Surrogate) -> Array:
        theta = surrogate.theta
        gradient = surrogate.gradient
        hessian = surrogate.hessian
        slopes = hessian.penalty.slopes(theta)
        if len(theta) <= tuning.MAX_COLUMNS:
            return self._descend(hessian.matrix(), theta, gradient, slopes)
        violations = ratio(
            excess_slope(theta, gradient, slopes), root_of(preconditioner(hessian).diagonal)
        )
        rows = top_rows(violations, tuning.MAX_COLUMNS)
        change = self._descend(
            hessian.take(rows).matrix(), theta[rows], gradient[rows], slopes[rows]
        )
        return jnp.zeros_like(theta).at[rows].set(change)

    def _descend(self, matrix: Array, theta: Array, gradient: Array, slopes: Array) -> Array:
        diagonal = diagonal_of(matrix)
        slopes = slopes.ravel()
        inverse = ratio(1, diagonal)

        def distances(at: Array, gradient: Array) -> Array:
            return excess_slope(at, gradient, slopes) * jnp.sqrt(inverse)

        def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            at, gradient, sweeps = carry
            active = (at != 0) | (distances(at, gradient) > 0)
            (order,) = jnp.nonzero(active, size=len(at))

            def update(i: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
                at, gradient = pair
                j = order[i]
                new = inverse[j] * soft_threshold(diagonal[j] * at[j] - gradient[j], slopes[j])
                return at.at[j].set(new), gradient + (new - at[j]) * matrix[j]

            at, gradient = count(0, jnp.sum(active), update, (at, gradient))
            return at, gradient, sweeps + 1

        def unfinished(carry: tuple[Array, Array, Array]) -> Array:
            return (jnp.max(distances(*carry[:2])) > goal) & (carry[2] < self.max_sweeps)

        start = (theta.ravel(), gradient.ravel(), jnp.int32(0))
        goal = jnp.asarray(self.tol, theta.dtype) * jnp.maximum(jnp.max(distances(*start[:2])), 0)
        return loop(unfinished, sweep, start)[0].reshape(theta.shape) - theta
