"""Iteratively reweighted least squares (Nelder & Wedderburn 1972), as a baseline.

theta -= (ZᵀWZ + precision)⁻¹·gradient,  with W the observed curvature
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from pgem.m_steps import Surrogate
from pgem.numerics import eps
from pgem.objective.problem import Problem
from pgem.results import RUNNING, Status, status_of
from pgem.solvers.base import State
from pgem.solvers.em import EM


class IRLS(EM):
    """Iteratively reweighted least squares: EM's step with m·p·(1 - p) in the place of omega.

    That is Newton's method, undamped. It is fast near the answer, and from a poor start or with
    an outlying row it diverges, which it reports as NUMERICAL_FAILURE.

    >>> bool(pgem.fit([[0.0], [1.0], [3.0]], [0, 1, 0], solver=pgem.IRLS()).converged)
    True
    """

    default_max_iter: ClassVar[int] = 5000

    def surrogate(self, problem: Problem, theta: Array, eta: Array) -> Surrogate:
        hessian = problem.hessian(problem.likelihood.curvature(eta))
        return Surrogate(theta, problem.gradient(theta, eta), hessian)

    def remember(self, problem: Problem, state: State) -> Array:
        """The number of steps that went uphill, or nowhere though far from the optimum."""
        return jnp.int32(0)

    def update(self, problem: Problem, state: State) -> State:
        moved = super().update(problem, state)
        objective = problem.value(moved.theta, moved.eta)
        rose = ~(objective <= state.objective + eps(objective) ** 0.5 * jnp.abs(state.objective))
        # After a blow-up, theta can be too large for any step to change it.
        stranded = jnp.isclose(objective, state.objective, 4 * eps(objective), 0) & (
            moved.residual > 1
        )
        rises = state.memory + (rose | stranded).astype(jnp.int32)
        # Newton's method recovers from an overshoot or two; ten are a cycle or a blow-up.
        diverged = (moved.status == RUNNING) & ((rises >= 10) | ~jnp.isfinite(objective))
        status = status_of((diverged, Status.NUMERICAL_FAILURE), otherwise=moved.status)
        return moved.replace(memory=rises, status=status)
