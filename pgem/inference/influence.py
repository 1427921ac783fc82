"""What each row does to a fit, by one Newton step and with no n x n matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pgem.design import Design
from pgem.families import RowCurvature
from pgem.inference import tuning
from pgem.numerics import einsum, finite_or_zero
from pgem.numerics.blocks import BlockRoot
from pgem.numerics.settings import varying
from pgem.objective import Problem


class Influence(NamedTuple):
    leverage: Array  # (n,)
    move: Array  # shaped as eta: how a row's predictor changes when it is left out
    distance: Array  # (n,) the squared change in theta, in the Hessian's metric

    @classmethod
    def of(cls, gradient: Array, curvature: Array, spread: Array) -> "Influence":
        """Of rows with one predictor, whose variance is `spread`."""
        leverage = curvature * spread
        pull = gradient / jnp.maximum(1 - leverage, 0)
        return cls(leverage, spread * pull, spread * pull**2)


def row_covariances(design: Design, root: Array | BlockRoot, predictors: tuple[int, ...]) -> Array:
    """Of each row's `predictors`, () or (K,), if root·rootᵀ is that of theta: (n,) or (n, K, K)."""
    if isinstance(root, BlockRoot) or not predictors:
        return design.row_variances(root)
    d, (k,) = design.shape[1], predictors
    n = design.shape[0]
    root = jnp.pad(root, ((0, 0), (0, -root.shape[1] % tuning.COLUMNS_AT_ONCE)))

    def add(total: Array, part: Array) -> tuple[Array, None]:
        moves = design.matvec(part.reshape(d, -1)).reshape(n, k, -1)
        return total + einsum("nkm,nlm->nkl", moves, moves), None

    parts = root.reshape(len(root), -1, tuning.COLUMNS_AT_ONCE).swapaxes(0, 1)
    return lax.scan(add, varying(jnp.zeros((n, k, k), root.dtype)), parts)[0]


def influence(problem: Problem, theta: Array, eta: Array, rows: RowCurvature) -> Influence:
    """Under a sparse penalty, the zeros stay zero."""
    hessian = problem.short_of_limits(eta).hessian_on_support(rows, theta)
    spread = finite_or_zero(
        row_covariances(problem.design, hessian.covariance_root(), eta.shape[1:])
    )
    gradient = problem.likelihood.gradient(eta)
    if eta.ndim == 1:
        return Influence.of(gradient, rows.diagonal, spread)
    unit = jnp.eye(eta.shape[1], dtype=eta.dtype)
    hat = einsum("nkl,nlm->nkm", rows.matrices, spread)
    pull = jnp.linalg.solve(unit - hat, gradient[:, :, None])[:, :, 0]
    move = einsum("nkl,nl->nk", spread, pull)
    return Influence(jnp.trace(hat, axis1=1, axis2=2), move, jnp.sum(move * pull, axis=1))
