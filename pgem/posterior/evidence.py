"""`pgem.log_evidence`."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pgem.families import Binomial, Family, as_family
from pgem.inference.derivatives import Solution, differentiable
from pgem.inference.evidence import laplace
from pgem.inputs import Inputs, Model, Source, read
from pgem.inputs.arguments import Context, Features, Missing, PerRow, Response, y_or_data
from pgem.numerics.compilation import executable
from pgem.numerics.differentiation import constant, constant_unless
from pgem.numerics.precision import in_data_precision
from pgem.objective import bind
from pgem.penalties import Penalty
from pgem.posterior.variational import require_normal_prior
from pgem.results import has_converged
from pgem.solvers import Search, solve


@in_data_precision
def log_evidence(
    X: Features,
    y: Response = None,
    *,
    data: Response = None,
    family: Family | str = Binomial(),
    penalty: Penalty | None = None,
    trials: PerRow = None,
    weights: PerRow = None,
    offset: PerRow = None,
    intercept: bool = True,
    standardize: bool = False,
    tol: ArrayLike | None = None,
    missing: Missing = "raise",
    context: Context = None,
) -> Array:
    """Laplace's approximation to log p(y | X) under a `Normal` or `Ridge` prior.

    It is differentiable in all that a fit is, so ascend it to choose precisions, or a known r.
    Whatever the prior leaves free, the intercept included, has a flat prior of density 1.

    Args:
        X: features or a formula, as in `fit`.
        y: the response or the table, as in `fit`.
        penalty: the prior.

    The other arguments are those of `fit`.

    Returns:
        A scalar. If the fit does not converge it is NaN, with a zero derivative.

    Raises:
        ValueError: as `fit` does, and for another prior or an unknown r.

    >>> X, y = [[-1.0], [1.0]] * 10, [0, 1] * 10
    >>> bool(jax.grad(lambda lam: pgem.log_evidence(X, y, penalty=pgem.Ridge(lam)))(1.0) < 0)
    True
    """
    given = read(
        Source(X, y_or_data(y, data), trials, weights, offset, missing, context),
        Model(as_family(family), penalty, intercept, standardize, tol=tol),
    )
    given.model.family.require("log_evidence", classes=True)
    require_normal_prior("log_evidence", given)
    value, status = _log_evidence(given.padded())
    given.report(status)
    return value


@executable(rounds=10)
def _log_evidence(inputs: Inputs) -> tuple[Array, Array]:
    problem = bind(inputs)
    state = solve(constant(problem), Search.of())
    converged = has_converged(state.status)
    problem, (theta, _, eta) = differentiable(
        problem, Solution(state.theta, None, state.eta), converged
    )
    value = laplace(problem, theta, eta, problem.hessian(problem.likelihood.curvature(eta)))
    return jnp.where(converged, constant_unless(converged, value), jnp.nan), state.status
