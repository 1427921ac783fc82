"""From a solver's last state to a `Fit`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pgem.families import Family, JointFamily
from pgem.families.negative_binomial import POISSON
from pgem.inference import tuning
from pgem.inference.covariance import as_survey, with_errors
from pgem.inference.derivatives import Solution, differentiable
from pgem.inference.deviance import both_deviances, deviance
from pgem.inputs import Groups, Inputs
from pgem.numerics import eps, total
from pgem.numerics.differentiation import constant, constant_unless
from pgem.objective import Problem
from pgem.objective.coordinates import Coordinates
from pgem.results import Fit, Status, has_converged
from pgem.solvers import Outcome


def is_at_optimum(problem: Problem, status: Array, residual: Array) -> Array:
    """Whether a fit has converged, or fell short only of a `tol` that rounding may not allow."""
    if problem.tol is None:
        return has_converged(status)
    # In standard errors, the rounding of eta grows as the root of the number of observations.
    rounding = 64 * eps(residual) * jnp.sqrt(total(constant(problem.likelihood.mass)))
    near = residual <= jnp.maximum(rounding, tuning.NEAR_OPTIMUM)
    return has_converged(status) | ((status == Status.MAX_ITER) & near)


def estimates(
    family: Family,
    coordinates: Coordinates,
    theta: Array,
    status: Array,
    n_params: Array,
    figures: dict[str, Any],
) -> dict[str, Any]:
    """The fields of a `Fit` that describe its answer, for a plain fit, a mixed one or a stream.

    `figures` are those that the caller measured at `theta`. After bad input, all are NaN.
    """
    params = coordinates.to_params(theta)
    numbers = {"coef": params.coef, "intercept": params.intercept} | figures
    if isinstance(family, JointFamily):  # whose r is a part of theta
        numbers["dispersion"] = r = family.dispersion_of(theta)
        n_params -= family.estimates_dispersion and r == POISSON
    invalid = status == Status.INVALID_INPUT
    numbers = jax.tree.map(lambda value: jnp.where(invalid, jnp.nan, value), numbers)
    return numbers | {"status": status, "n_params": n_params}


def conclude(
    inputs: Inputs,
    problem: Problem,
    outcome: Outcome,
    eta: Array,
    covariance: str | None = None,
    clusters: Groups | None = None,
    *,
    with_derivatives: bool = True,
) -> Fit:
    """The `Fit` at the end of a run, with derivatives that are zero unless it `is_at_optimum`."""
    converged = is_at_optimum(problem, outcome.status, outcome.residual)
    theta = outcome.theta
    n_params = total(problem.support(theta).astype(jnp.int32)).astype(jnp.int32)
    vanished = problem.vanished(eta)  # None unless a zero part or its r can run to a limit
    problem = problem.short_of_limits(eta)
    if with_derivatives:
        found = Solution(theta, outcome.dispersion, eta)
        problem, (theta, _, eta) = differentiable(problem, found, converged, outcome.factor)
    likelihood = problem.likelihood
    own, null = both_deviances(problem, eta) if covariance else (deviance(problem, eta), None)
    n_params += outcome.dispersion is not None and problem.adjustment.is_finite(outcome.dispersion)
    figures = {
        "objective": problem.value(theta, eta),
        "log_likelihood": likelihood.log_likelihood(eta),
        "dispersion": likelihood.dispersion,
        "deviance": own,
        "null_deviance": null,
    }
    result = Fit(
        **estimates(inputs.family, problem.coordinates, theta, outcome.status, n_params, figures),
        n_iter=outcome.n_iter,
        residual=outcome.residual,
        aliased=problem.aliased[1:],
        n_obs=jnp.sum(problem.observations),
        family=inputs.family,
        has_intercept=inputs.intercept,
        penalised=jnp.asarray(problem.penalised),
        covariance=covariance,
        digest=inputs.digest(),
    )
    if covariance not in (None, "quasi_newton", "variational"):
        factor = outcome.factor if problem.keeps_factor else None
        result = with_errors(result, problem, theta, eta, clusters, factor, vanished)
    if covariance == "survey":
        result = as_survey(result, jnp.sum(jnp.sign(problem.weights)))
    return constant_unless(converged, result) if with_derivatives else result
