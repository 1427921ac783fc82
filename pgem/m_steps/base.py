"""The quadratic that an E-step builds and an M-step minimises."""

from typing import ClassVar

from jax import Array

from pgem.families.sites import Sites
from pgem.m_steps.mixture import mixture_step
from pgem.numerics.pytree import Pytree
from pgem.objective.hessian import Hessian
from pgem.results import Params


class Surrogate(Pytree):
    """gradientᵀ·step + stepᵀ·hessian·step / 2, about `theta`.

    The paper solves (S + Σ⁻¹)·beta = Xᵀkappa + Σ⁻¹mu. Subtracting (S + Σ⁻¹)·theta from both sides
    leaves the same equations for the step, with minus the objective's gradient on the right. In
    that form an inexact solve slows the iteration but cannot move its fixed point.

    Attributes:
        omega: (n,) or (n, K), the rows' weights in S.
        sites: from `e_step`, the likelihood's part of it. Of their constants only the sum holds.
        params: from `e_step`, where it was made.

    >>> problem = pgem.Problem([[0.0], [1.0]], [0, 1])
    >>> pgem.e_step(problem, pgem.Params([0.0], 0.0)).sites.kappa.tolist()
    [-0.5, 0.5]
    """

    theta: Array
    gradient: Array
    hessian: Hessian
    sites: Sites | None = None
    params: Params | None = None

    @property
    def omega(self) -> Array:
        """The rows' weights."""
        return self.hessian.rows.diagonal


class MStep(Pytree):
    """A method of lowering a `Surrogate`."""

    matrix_free: ClassVar[bool] = False

    def minimise(self, surrogate: Surrogate) -> Array:
        """The step from `surrogate.theta`. It never raises the surrogate plus the penalty."""
        if surrogate.hessian.penalty.sparse is None:
            return self.solve(surrogate.hessian, -surrogate.gradient)
        return mixture_step(self.solve, surrogate.theta, surrogate.gradient, surrogate.hessian)

    def solve(self, hessian: Hessian, right: Array) -> Array:
        """hessian⁻¹·right, or some way toward it."""
        raise NotImplementedError


def check_limits(owner: str, name: str, steps: int | None, tol: object) -> None:
    if steps is not None and not steps >= 1:
        raise ValueError(f"{owner}'s {name} must be at least 1, not {steps}.")
    if isinstance(tol, int | float) and not 0 <= tol < 1:
        raise ValueError(f"{owner}'s tol must lie in [0, 1), not {tol}.")
