"""The columns at fault in a separated fit.

The finite part of the estimate has settled by then, so a Newton step lies along the direction in
which the rest runs off.
"""

import jax.numpy as jnp
from jax import Array

from pgem.inference import tuning
from pgem.inference.restoring import restore
from pgem.inputs import Inputs
from pgem.numerics import per_row
from pgem.numerics.compilation import executable
from pgem.results import Fit


@executable(rounds=10)
def separating_columns(fit: Fit, inputs: Inputs) -> Array:
    """(p,) Booleans; none if the Hessian is too large to form, or only the intercept runs off."""
    problem, theta, eta = restore(fit, inputs)
    if not problem.method.has_matrix:
        return jnp.zeros_like(fit.aliased)
    problem = problem.short_of_limits(eta)
    free = problem.support(theta) & per_row(problem.penalty.maybe_flat, theta)
    problem = problem.smooth().replace(free=free)
    factor = problem.hessian(problem.likelihood.curvature(eta)).factor()
    change = factor.solve(problem.gradient(theta, eta)).reshape(len(theta), -1)
    moves = jnp.abs(change).max(axis=1) * jnp.pad(problem.design.extent, (1, 0), constant_values=1)
    return moves[1:] > tuning.SEPARATING_SHARE * moves.max()
