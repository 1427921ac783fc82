"""The quadratic that an E-step builds and an M-step minimises."""

from typing import ClassVar

from jax import Array

from pgem.hessian import Hessian
from pgem.pytree import Pytree


class Surrogate(Pytree):
    """gradientᵀ·step + stepᵀ·hessian·step / 2, about `theta`.

    The paper solves (S + Σ⁻¹)·beta = Xᵀkappa + Σ⁻¹mu. Subtracting (S + Σ⁻¹)·theta from both sides
    leaves the same equations for the step, with minus the objective's gradient on the right. In
    that form an inexact solve slows the iteration but cannot move its fixed point.
    """

    theta: Array
    gradient: Array
    hessian: Hessian

    @property
    def omega(self) -> Array:
        """The rows' weights."""
        return self.hessian.rows.diagonal


class MStep(Pytree):
    """A method of lowering a `Surrogate`."""

    matrix_free: ClassVar[bool] = False

    def minimise(self, surrogate: Surrogate) -> Array:
        """The step from `surrogate.theta`. It never raises the surrogate."""
        raise NotImplementedError
