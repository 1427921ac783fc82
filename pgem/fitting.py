"""`pgem.fit`."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem import covariance as covariances
from pgem.compilation import quick_jit
from pgem.families import Binomial, Family
from pgem.frames import Names, names_of
from pgem.implicit import Solution, constant_unless, differentiable
from pgem.inputs import Inputs, gather_inputs, require_instance
from pgem.linalg import InverseRoot
from pgem.numerics import is_traced
from pgem.penalties import Penalty
from pgem.problem import Problem, bind
from pgem.results import ConvergenceWarning, Fit, Params, Status, has_converged
from pgem.solvers import QNEM, AcceleratedEM, Solver, State, quasi_newton, solve


def fit(
    X: Any,
    y: Any,
    *,
    family: Family = Binomial(),
    penalty: Penalty | None = None,
    solver: Solver | None = None,
    trials: Any = None,
    weights: Any = None,
    offset: Any = None,
    intercept: bool = True,
    standardize: bool = False,
    start: Params | Fit | None = None,
    covariance: str | None = None,
    clusters: Any = None,
    tol: Any = None,
    max_iter: Any = None,
) -> Fit:
    """Minimise -sum_i weights_i·log p(y_i | X_i·coef + intercept + offset_i) + penalty(coef).

    Jitted inside, and usable under `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        X: (n, p): an array, a data frame, or a SciPy or BCOO sparse matrix. Its precision decides
            that of the fit.
        y: (n,) responses; for `Multinomial`, labels or (n, K) counts.
        family: the likelihood.
        penalty: a prior or penalty on `coef`. The intercept is never penalised.
        solver: by default `AcceleratedEM()`.
        trials: (n,) binomial trials; by default 1.
        weights: (n,) frequency weights. 2 repeats a row, and 0 drops it whatever it holds.
        offset: (n,), or (n, K) for K classes, added to the linear predictor.
        intercept: whether to fit one.
        standardize: whether the penalty applies to columns scaled to unit variance. Results
            are in the units of X either way.
        start: `Params` or an earlier `Fit`. The default solver ignores a start that is worse
            than its own.
        covariance: for `cov` and standard errors: "observed" (the inverse Hessian), "sandwich",
            "complete" (the complete-data posterior) or "quasi_newton" (what `QNEM` has learnt).
        clusters: (n,) labels of any type, which make the sandwich cluster-robust.
        tol: the distance to the optimum, in standard errors (the Newton decrement). By default
            1e-4. For a sparse penalty, the largest KKT violation over lam; by default 1e-6.
            Defaults loosen to what the dtype can resolve.
        max_iter: the most iterations to take; the default depends on the solver.

    Returns:
        A `Fit`. Under a JAX transformation, its `status` is the only report of failure.

    Raises:
        ValueError: for wrong shapes or options, and outside transformations for bad values.

    Warns:
        ConvergenceWarning: outside transformations, if the fit did not converge.

    >>> fit = pgem.fit([[0], [0], [0], [1], [1], [1]], [0, 0, 1, 0, 1, 1])
    >>> round(float(fit.coef[0]), 3)  # log(4)
    1.386
    """
    rows = {"trials": trials, "weights": weights, "offset": offset}
    flags: dict[str, Any] = {"intercept": intercept, "standardize": standardize}
    inputs = gather_inputs(
        X, y, family=family, penalty=penalty, start=start, tol=tol, **rows, **flags
    )
    if covariance == "quasi_newton" and not isinstance(solver := solver or QNEM(), QNEM):
        raise ValueError(
            'covariance="quasi_newton" needs solver=QNEM(), which is then the default.'
        )
    solver, max_iter = solver_and_budget(solver, max_iter)
    groups = covariances.as_clusters(clusters, covariance, len(inputs.y))
    covariances.check_request(covariance, inputs)
    return report(_fit(inputs, solver, max_iter, covariance, groups), inputs, names_of(X))


def solver_and_budget(solver: Solver | None, max_iter: Any) -> tuple[Solver, Any]:
    solver = AcceleratedEM() if solver is None else solver
    require_instance("solver", solver, Solver, "EM()")
    if max_iter is None:
        max_iter = solver.default_max_iter
    if isinstance(max_iter, Array):
        return solver, max_iter.astype(jnp.int32)
    if not (np.ndim(max_iter) == 0 and max_iter >= 0 and max_iter % 1 == 0):
        raise ValueError(f"max_iter must be a whole number, 0 or more, not {max_iter!r}.")
    return solver, np.int32(min(max_iter, 2**31 - 1))


class Outcome(NamedTuple):
    """What is kept of a solver's last state."""

    theta: Array
    dispersion: Array | None
    status: Array
    n_iter: Array
    residual: Array
    preconditioner: InverseRoot | None = None

    @classmethod
    def of(cls, state: State) -> "Outcome":
        return cls(state.theta, state.dispersion, state.status, state.n_iter, state.residual)


@functools.partial(quick_jit, static_argnames="covariance")
def _fit(
    inputs: Inputs,
    solver: Solver,
    max_iter: Array,
    covariance: str | None,
    clusters: covariances.Clusters | None,
) -> Fit:
    problem = bind(inputs, matrix_free=solver.matrix_free)
    state = solve(*lax.stop_gradient((problem, solver, inputs.start)), max_iter)
    outcome = Outcome.of(state)._replace(preconditioner=solver.preconditioner(problem, state))
    if covariance != "quasi_newton":
        return conclude(inputs, problem, outcome, state.eta, covariance, clusters)
    result = conclude(inputs, problem, outcome, state.eta).replace(covariance=covariance)
    learnt = quasi_newton.covariance(lax.stop_gradient(problem), state)
    return covariances.attach(result, problem.coordinates, learnt)


def conclude(
    inputs: Inputs,
    problem: Problem,
    outcome: Outcome,
    eta: Array,
    covariance: str | None = None,
    clusters: covariances.Clusters | None = None,
    *,
    is_optimum: bool = True,
) -> Fit:
    """The `Fit` at the end of a run, with its derivatives. Those of a failed fit are zero."""
    converged, theta = has_converged(outcome.status), outcome.theta
    if is_optimum:
        found = Solution(theta, outcome.dispersion, eta)
        problem, (theta, _, eta) = differentiable(problem, found, converged, outcome.preconditioner)
    likelihood, params = problem.likelihood, problem.coordinates.to_params(theta)
    estimates = {
        "coef": params.coef,
        "intercept": params.intercept,
        "objective": problem.value(theta, eta),
        "log_likelihood": likelihood.log_likelihood(eta),
        "dispersion": likelihood.dispersion,
    }
    invalid = outcome.status == Status.INVALID_INPUT
    result = Fit(
        **jax.tree.map(lambda value: jnp.where(invalid, jnp.nan, value), estimates),
        status=outcome.status,
        n_iter=outcome.n_iter,
        residual=outcome.residual,
        aliased=problem.aliased[1:],
        n_obs=jnp.sum(problem.weights),
        n_params=jnp.sum(problem.support(theta), dtype=jnp.int32) + likelihood.estimates_dispersion,
        family=inputs.family,
        has_intercept=inputs.intercept,
        penalised=inputs.penalty is not None,
        covariance=covariance,
    )
    if covariance is not None:
        result = covariances.with_errors(result, problem, eta, clusters)
    return constant_unless(converged, result) if is_optimum else result


def report(result: Fit, inputs: Inputs, names: Names) -> Fit:
    """`result` with its columns named. Outside transformations, a failure raises or warns."""
    if not is_traced(result) and np.any(np.asarray(result.status) == Status.INVALID_INPUT):
        inputs.explain(names)
    warn_of(result.status, depth=4)
    return result.replace(names=names)


def warn_of(status: Array, what: str = "fits", depth: int = 3) -> None:
    if is_traced(status):
        return
    statuses = np.asarray(status)
    harmless = {Status.CONVERGED, Status.POISSON_LIMIT, Status.UNCHECKED}
    for value in sorted(set(statuses.ravel().tolist()) - harmless):
        share = (
            f" in {np.sum(statuses == value)} of {statuses.size} {what}" if statuses.ndim else ""
        )
        message = f"{Status(value).name}{share}: {Status(value).message}"
        warnings.warn(message, ConvergenceWarning, stacklevel=depth)
