"""From a solver's last state to a `Fit`."""

import jax
import jax.numpy as jnp
from jax import Array

from pgem.inference.covariance import with_errors
from pgem.inference.derivatives import Solution, differentiable
from pgem.inference.deviance import deviances
from pgem.inputs import Groups, Inputs
from pgem.numerics import total
from pgem.numerics.differentiation import constant_unless
from pgem.objective import Problem
from pgem.results import Fit, Status, has_converged
from pgem.solvers import Outcome


def conclude(
    inputs: Inputs,
    problem: Problem,
    outcome: Outcome,
    eta: Array,
    covariance: str | None = None,
    clusters: Groups | None = None,
    *,
    is_optimum: bool = True,
) -> Fit:
    """The `Fit` at the end of a run, with its derivatives. Those of a failed fit are zero."""
    converged = has_converged(outcome.status)
    theta = outcome.theta
    if is_optimum:
        found = Solution(theta, outcome.dispersion, eta)
        problem, (theta, _, eta) = differentiable(problem, found, converged, outcome.factor)
    likelihood = problem.likelihood
    params = problem.coordinates.to_params(theta)
    deviance, null_deviance = deviances(problem, eta, with_null=covariance is not None)
    estimates = {
        "coef": params.coef,
        "intercept": params.intercept,
        "objective": problem.value(theta, eta),
        "log_likelihood": likelihood.log_likelihood(eta),
        "dispersion": likelihood.dispersion,
        "deviance": deviance,
        "null_deviance": null_deviance,
    }
    invalid = outcome.status == Status.INVALID_INPUT
    counts_r = outcome.dispersion is not None and problem.adjustment.is_finite(outcome.dispersion)
    result = Fit(
        **jax.tree.map(lambda value: jnp.where(invalid, jnp.nan, value), estimates),
        status=outcome.status,
        n_iter=outcome.n_iter,
        residual=outcome.residual,
        aliased=problem.aliased[1:],
        n_obs=jnp.sum(problem.weights),
        n_params=total(problem.support(theta).astype(jnp.int32)).astype(jnp.int32) + counts_r,
        family=inputs.family,
        has_intercept=inputs.intercept,
        penalised=problem.penalised,
        covariance=covariance,
        digest=inputs.digest(),
    )
    if covariance not in (None, "quasi_newton", "variational"):
        factor = outcome.factor if problem.keeps_factor else None
        result = with_errors(result, problem, theta, eta, clusters, factor)
    return constant_unless(converged, result) if is_optimum else result
