"""A sparse penalty as a scale mixture of normals: appendix B of Scott & Sun (2013).

Its E-step replaces lam·|b|^alpha by a ridge of precision lam·alpha·|b|^(alpha - 2).
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from pgem.numerics import inner, ratio
from pgem.objective.hessian import Hessian
from pgem.objective.preconditioner import preconditioner
from pgem.penalties.terms import PenaltyCurvature, soft_threshold


def mixture_step(
    solve: Callable[[Hessian, Array], Array], theta: Array, gradient: Array, hessian: Hessian
) -> Array:
    """Impute each coefficient's prior precision, lam·alpha·|b|^(alpha - 2), and `solve` the ridge.

    That alone never leaves zero and never reaches it, so two more moves follow, each downhill.
    """
    slopes = hessian.penalty.slopes(theta)
    moving = hessian.free & ((theta != 0) | (slopes == 0))
    precision = jnp.minimum(ratio(slopes, jnp.abs(theta)), jnp.finfo(theta.dtype).max ** 0.5)
    ridge = hessian.replace(free=moving, extra=PenaltyCurvature(precision))
    change = solve(ridge, jnp.where(moving, -gradient - slopes * jnp.sign(theta), 0))
    at = theta + change
    gradient = gradient + hessian(change)

    # Toward each coordinate's own minimum, which restarts zeros that break the KKT conditions.
    slopes = hessian.penalty.slopes(at)
    diagonal = preconditioner(hessian).diagonal
    target = ratio(soft_threshold(diagonal * at - gradient, slopes), diagonal)
    toward = jnp.where(hessian.free, target - at, 0)
    pushed = hessian(toward)
    fall = -jnp.sum(gradient * toward + slopes * (jnp.abs(at + toward) - jnp.abs(at)))
    length = jnp.clip(ratio(fall, inner(toward, pushed)), 0, 1)
    at = at + length * toward
    gradient = gradient + length * pushed

    # The rest of the way for those whose own minimum is zero.
    drop = jnp.where((target == 0) & (slopes > 0), -at, 0)
    rise = jnp.sum(drop * (gradient + hessian(drop) / 2) - slopes * jnp.abs(drop))
    return jnp.where(rise <= 0, at + drop, at) - theta
