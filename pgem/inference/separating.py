"""The columns at fault in a separated fit.

The finite part of the estimate has settled by then, so a Newton step lies along the direction in
which the rest runs off.
"""

import jax.numpy as jnp
from jax import Array

from pgem.inference import tuning
from pgem.inputs import Inputs
from pgem.numerics import per_row
from pgem.numerics.compilation import executable
from pgem.objective.binding import bind_before_rank_check
from pgem.results import Params


@executable(rounds=10)
def separating_columns(inputs: Inputs, params: Params, aliased: Array, r: Array | None) -> Array:
    """(p,) Booleans; none if the Hessian is too large to form, or only the intercept runs off."""
    problem = bind_before_rank_check(inputs).without(jnp.pad(aliased, (1, 0)))
    if not problem.method.has_matrix:
        return jnp.zeros_like(aliased)
    problem = problem.at(r if problem.likelihood.estimates_dispersion else None)
    theta = problem.to_theta(params)
    eta = problem.predictor(theta)
    problem = problem.short_of_limits(eta)
    free = problem.support(theta) & per_row(problem.penalty.maybe_flat, theta)
    problem = problem.smooth().replace(free=free)
    factor = problem.hessian(problem.likelihood.curvature(eta)).factor()
    change = factor.solve(problem.gradient(theta, eta)).reshape(len(theta), -1)
    moves = jnp.abs(change).max(axis=1) * jnp.pad(problem.design.extent, (1, 0), constant_values=1)
    return moves[1:] > tuning.SEPARATING_SHARE * moves.max()
