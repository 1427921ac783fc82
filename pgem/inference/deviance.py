"""How far the data lie from a fit, and from the model that has only an intercept."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pgem.inference import tuning
from pgem.numerics import eps, largest, loop, ratio
from pgem.numerics.differentiation import constant
from pgem.objective import Problem


def deviance(problem: Problem, eta: Array) -> Array | None:
    rows = problem.likelihood.deviances(eta)
    return None if rows is None else jnp.sum(rows)


def null_model_eta(problem: Problem) -> Array:
    """Of the intercept and the offset alone, with r held at the fit's, as R has it."""
    theta = constant(problem).null_theta()
    if problem.offset is not None:  # or else the family's first guess is exact
        theta = _fitted_intercept(constant(problem), theta)
    return problem.null_eta(theta)


def both_deviances(problem: Problem, eta: Array) -> tuple[Array | None, Array | None]:
    """The fit's and the null model's, in one sum."""
    own = problem.likelihood.deviances(eta)
    null = None if own is None else problem.likelihood.deviances(null_model_eta(problem))
    if own is None or null is None:
        return None, None
    sums = jnp.stack([own, null]).sum(axis=1)
    return sums[0], sums[1]


def _fitted_intercept(problem: Problem, theta: Array) -> Array:
    def step(at: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        eta = problem.null_eta(at[0])
        slope = jnp.sum(problem.likelihood.gradient(eta), axis=0)
        # Twice the diagonal bounds the curvature across classes, and a step of 1 is never uphill.
        curvature = eta.ndim * jnp.sum(problem.likelihood.curvature(eta).diagonal, axis=0)
        change = jnp.clip(-ratio(slope, curvature), -1, 1) * problem.has_intercept
        return at[0].at[0].add(change), largest(change), at[2] + 1

    start = theta, jnp.ones((), theta.dtype), jnp.int32(0)
    close = eps(theta) ** 0.6
    return loop(lambda at: (at[1] > close) & (at[2] < tuning.NULL_STEPS), step, start)[0]


class Pearson(NamedTuple):
    """Pearson's statistic, and the number of cells that are free to vary. Both add over rows."""

    statistic: Array
    cells: Array

    @classmethod
    def of(cls, problem: Problem, eta: Array) -> "Pearson":
        cells = jnp.sum(problem.observations, where=problem.likelihood.mass > 0)
        statistic = jnp.sum(problem.likelihood.pearson(eta) ** 2)
        return cls(statistic, cells * max(problem.free[0].size - 1, 1))

    def dispersion(self, n_params: Array) -> Array:
        """The statistic over its degrees of freedom; NaN if there are none."""
        left = self.cells - n_params.astype(self.statistic.dtype)
        return jnp.where(left > 0, ratio(self.statistic, left), jnp.nan)
