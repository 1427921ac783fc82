"""The strengths of a path."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.arrays import as_float
from pgem.implicit import Solution, differentiable
from pgem.inputs import require_count
from pgem.numerics import is_traced, per_row, ratio
from pgem.problem import Problem
from pgem.pytree import Pytree, static
from pgem.results import has_converged
from pgem.solvers import State

# An elastic net's grid is that of at least this l1_ratio, as in glmnet.
_LEAST_L1_RATIO = 1e-3


class Grid(Pytree):
    """The user's strengths, or how to choose some."""

    lams: Any
    min_ratio: Array | None
    count: int = static()
    may_hold_zero: bool = static()

    def strengths(self, problem: Problem, null: State | None) -> Array:
        """Given the problem at lam = 1 and, for a sparse penalty, its unpenalised part's fit."""
        if self.lams is not None:
            return self.lams
        largest, least = _for_ridge(problem) if null is None else _for_sparse(problem, null)
        least = least if self.min_ratio is None else self.min_ratio
        largest = jnp.where(jnp.isfinite(largest) & (largest > 0), largest, 1)
        return largest * least ** jnp.linspace(0, 1, self.count, dtype=largest.dtype)


def _for_ridge(problem: Problem) -> tuple[Array, Any]:
    weights = problem.likelihood.curvature(problem.null_eta(problem.null_theta())).diagonal
    weights = weights.reshape(len(weights), -1).mean(axis=1)
    curvature = problem.design.moments(weights)[1] * jnp.sum(weights)
    return 100 * jnp.max(ratio(curvature, problem.penalty.diagonal)), 1e-7


def _for_sparse(problem: Problem, null: State) -> tuple[Array, Any]:
    found = lax.stop_gradient(Solution(null.theta, null.dispersion, null.eta))
    _, solution = differentiable(problem.unpenalised_part(), found, has_converged(null.status))
    gradient = problem.at(solution.dispersion).gradient(solution.theta, solution.eta)
    penalty: Any = problem.penalty
    slopes = penalty.sparse.weights * penalty.sparse.scale
    slopes = jnp.maximum(slopes, _LEAST_L1_RATIO * penalty.diagonal / penalty.sparse.scale)
    largest = jnp.max(ratio(jnp.abs(gradient), per_row(slopes, gradient)))
    rows = jnp.maximum(jnp.sum(problem.weights), jnp.sum(problem.weights > 0, dtype=largest.dtype))
    return largest, jnp.where(rows < len(slopes) - 1, 1e-2, 1e-4).astype(largest.dtype)


def as_grid(lams: Any, n_lams: int, min_ratio: Any, dtype: Any) -> Grid:
    require_count("n_lams", n_lams)
    if min_ratio is not None and not is_traced(min_ratio) and not 0 < float(min_ratio) <= 1:
        raise ValueError(f"min_ratio must lie in (0, 1], not {min_ratio}.")
    lams = as_float("lams", lams, dtype)
    if lams is None:
        return Grid(None, as_float("min_ratio", min_ratio, dtype), int(n_lams), False)
    if lams.ndim != 1 or len(lams) == 0:
        raise ValueError(f"lams must be a non-empty vector, not of shape {lams.shape}.")
    if is_traced(lams):
        return Grid(lams, None, len(lams), True)
    known = np.asarray(lams)
    if (bad := ~(np.isfinite(known) & (known >= 0))).any():
        place = int(bad.argmax())
        raise ValueError(
            f"lams is {known[place]:g} at {place}: it must be finite and not negative."
        )
    return Grid(lams, None, len(lams), bool((known == 0).any()))
