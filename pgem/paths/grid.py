"""The strengths of a path."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from pgem.inference.derivatives import Solution, differentiable
from pgem.numerics import is_traced, ratio
from pgem.numerics.arrays import as_argument, as_float, on_host, require_count
from pgem.numerics.differentiation import constant
from pgem.numerics.pytree import Pytree, static
from pgem.objective.problem import Problem
from pgem.paths import tuning
from pgem.results import Status
from pgem.solvers.pilot import Pilot
from pgem.solvers.stages import NOT_PILOTED


class Grid(Pytree):
    """The user's strengths, or how to choose some."""

    lams: Array | None
    min_ratio: Array | None
    count: int = static()
    may_hold_zero: bool = static()
    depth: Array | None = None  # how many times its usual range an automatic grid spans

    def unchosen(self, dtype: DTypeLike) -> Array:
        """The user's strengths, or NaN for those that are still to be chosen."""
        return as_argument(np.full(self.count, np.nan), dtype) if self.lams is None else self.lams

    def filled(self, lams: Array, problem: Problem, pilot: Pilot) -> Array:
        """`lams`, with a choice for those that are NaN, given the problem at lam = 1."""
        problem = problem.without(pilot.aliased)
        selects = problem.penalty.selects
        largest, least = _for_sparse(problem, pilot) if selects else _for_ridge(problem)
        least = least if self.min_ratio is None else self.min_ratio
        least = least if self.depth is None else least ** self.depth.astype(largest.dtype)
        largest = jnp.where(jnp.isfinite(largest) & (largest > 0), largest, 1)
        chosen = largest * least ** jnp.linspace(0, 1, self.count, dtype=largest.dtype)
        return jnp.where(jnp.isnan(lams), chosen, lams)


def _for_ridge(problem: Problem) -> tuple[Array, Array | float]:
    weights = problem.likelihood.curvature(problem.null_eta(problem.null_theta())).sizes
    weights = weights.reshape(len(weights), -1).mean(axis=1)
    curvature = problem.design.moments(weights)[1] * jnp.sum(weights)
    return 100 * jnp.max(ratio(curvature, problem.penalty.diagonal)), 1e-7


def _for_sparse(problem: Problem, pilot: Pilot) -> tuple[Array, Array | float]:
    eta = constant(problem).predictor(pilot.theta)
    found = Solution(pilot.theta, problem.adjustment.estimate(problem, eta), eta)
    finite = (pilot.status == Status.CONVERGED) | (pilot.status == NOT_PILOTED)
    _, solution = differentiable(problem.unpenalised_part(), found, finite)
    gradient = problem.at(solution.dispersion).gradient(solution.theta, solution.eta)
    penalty = problem.penalty
    assert penalty.sparse is not None
    least = tuning.LEAST_L1_RATIO * penalty.diagonal / penalty.sparse.scale
    if penalty.bounds is not None:  # a pull against a bound at zero needs no penalty to resist it
        blocked = jnp.where(gradient > 0, penalty.bounds.lower >= 0, penalty.bounds.upper <= 0)
        gradient = jnp.where(blocked, 0, gradient)
    largest = penalty.sparse.zeroing_factor(gradient, least)
    rows = jnp.maximum(jnp.sum(problem.weights), jnp.sum(problem.weights > 0, dtype=largest.dtype))
    columns = jnp.sum(problem.free.reshape(len(least), -1)[1:, -1] | problem.aliased[1:])
    return largest, jnp.where(rows < columns, 1e-2, 1e-4).astype(largest.dtype)


def as_grid(
    lams: ArrayLike | None, n_lams: int, min_ratio: ArrayLike | None, dtype: DTypeLike
) -> Grid:
    require_count("n_lams", n_lams)
    least = as_float("min_ratio", min_ratio, dtype)
    given = as_float("lams", lams, dtype)
    if not (least is None or is_traced(least) or (least.ndim == 0 and 0 < on_host(least) <= 1)):
        raise ValueError(f"min_ratio must lie in (0, 1], not {min_ratio}.")
    if given is None:
        return Grid(None, least, int(n_lams), False)
    if given.ndim != 1 or len(given) == 0:
        raise ValueError(f"lams must be a non-empty vector, not of shape {given.shape}.")
    if is_traced(given):
        return Grid(given, None, len(given), True)
    known = on_host(given)
    if (bad := ~(np.isfinite(known) & (known >= 0))).any():
        place = int(bad.argmax())
        raise ValueError(
            f"lams is {known[place]:g} at {place}: it must be finite and not negative."
        )
    return Grid(given, None, len(given), bool((known == 0).any()))
