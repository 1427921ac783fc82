"""Back from a `Fit` and its rows to the problem that it solved."""

import jax.numpy as jnp
from jax import Array

from pgem.inputs import Inputs
from pgem.objective import Problem
from pgem.objective.binding import bind_before_rank_check
from pgem.results import Fit


def restore(fit: Fit, inputs: Inputs, *, shift: bool = True) -> tuple[Problem, Array, Array]:
    """The problem at the fit's r, and the fit's theta and eta."""
    problem = bind_before_rank_check(inputs, shift=shift).without(jnp.pad(fit.aliased, (1, 0)))
    if problem.likelihood.estimates_dispersion:
        problem = problem.at(jnp.asarray(fit.dispersion, inputs.y.dtype))
    theta = problem.to_theta(fit)
    return problem, theta, problem.predictor(theta)
