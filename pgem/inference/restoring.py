"""Back from a `Fit` and its rows to the problem that it solved."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pgem.inputs import Inputs
from pgem.numerics import eps
from pgem.objective import Problem
from pgem.objective.binding import bind_before_rank_check
from pgem.results import Fit


class Restored(NamedTuple):
    problem: Problem  # at the fit's r
    theta: Array
    eta: Array
    valid: Array
    same_rows: Array  # whether they give the fit's log-likelihood
    same_penalty: Array  # whether it gives the fit's objective


def restore(fit: Fit, inputs: Inputs, *, shift: bool = True) -> Restored:
    problem = bind_before_rank_check(inputs, shift=shift).without(jnp.pad(fit.aliased, (1, 0)))
    if problem.likelihood.estimates_dispersion:
        problem = problem.at(jnp.asarray(fit.dispersion, inputs.y.dtype))
    theta = problem.to_theta(fit)
    eta = problem.predictor(theta)
    rounding = max(eps(eta) ** 0.6, eps(fit.coef) ** 0.6, 1e-8)

    def agree(found: Array, recorded: Array) -> Array:
        return jnp.abs(found - recorded) < rounding * (1 + jnp.abs(recorded))  # never, if infinite

    count = jnp.sum(problem.observations)
    unit = fit.n_obs / count if fit.covariance == "survey" else 1
    same_rows = agree(unit * problem.likelihood.log_likelihood(eta), fit.log_likelihood)
    same_rows &= agree(unit * count, fit.n_obs)
    same_penalty = agree(problem.value(theta, eta), fit.objective)
    return Restored(
        problem, theta, eta, problem.valid & jnp.isfinite(eta).all(), same_rows, same_penalty
    )
