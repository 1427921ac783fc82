"""Taking the paper's steps one at a time."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from pgem import objective
from pgem.families import Binomial, Family, RowCurvature, as_family
from pgem.families.sites import Sites
from pgem.inputs import Inputs, Model, Source, read
from pgem.inputs.arguments import Context, Features, Missing, PerRow, Response, y_or_data
from pgem.m_steps import Cholesky, MStep, Surrogate
from pgem.numerics import per_row
from pgem.numerics.arrays import (
    cast_leaves,
    is_known_false,
    require_count,
    require_instance,
)
from pgem.numerics.compilation import executable
from pgem.numerics.precision import in_data_precision
from pgem.numerics.pytree import Pytree
from pgem.numerics.settings import varying
from pgem.penalties import Penalty
from pgem.results import Fit, Params
from pgem.results.batches import Batched
from pgem.solvers import Solver, State, proximal
from pgem.solvers.base import unchecked_step
from pgem.solvers.em import expectation


class Problem(objective.Problem):
    """An objective to minimise step by step. The arguments are those of `pgem.fit`.

    >>> problem = pgem.Problem([[0.0], [1.0]], [0, 1], penalty=pgem.Ridge(1.0))
    >>> round(float(problem.objective(pgem.Params([0.0], 0.0))), 4)  # 2·log(2)
    1.3863
    """

    def __init__(
        self,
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
    ) -> None:
        source = Source(X, y_or_data(y, data), trials, weights, offset, missing, context)
        model = Model(as_family(family), penalty, intercept, standardize, tol=tol)
        vars(self).update(vars(_problem_of(source, model)))

    def __repr__(self) -> str:
        n, d = self.design.shape
        return f"Problem({type(self.likelihood).__name__}, {n} rows, {d - 1} columns)"


@in_data_precision
def _problem_of(source: Source, model: Model) -> objective.Problem:
    model.family.require_one_design("Problem")
    given = read(source, model)
    problem, is_sound = _bind(given.inputs())
    if is_known_false(is_sound):
        given.explain()
    return problem


@executable()
def _bind(inputs: Inputs) -> tuple[objective.Problem, Array]:
    problem = objective.bind(inputs)
    return problem, problem.valid & problem.has_finite_design()


@in_data_precision
def e_step(problem: objective.Problem, params: Params | Fit) -> Surrogate:
    """The expected complete-data objective at `params`, a quadratic that touches the objective
    there and lies above it elsewhere. Its `omega` is (n,): weight·trials·tanh(psi/2) / (2·psi).

    >>> problem = pgem.Problem([[0.0], [1.0], [2.0]], [0, 1, 0])
    >>> pgem.e_step(problem, pgem.Params([0.0], 0.0)).omega.tolist()
    [0.25, 0.25, 0.25]
    """
    return _e_step(problem, params.params if isinstance(params, Fit) else params)


@executable()
def _e_step(problem: objective.Problem, params: Params) -> Surrogate:
    theta = problem.to_theta(params)
    eta = problem.predictor(theta)
    local = problem.at(problem.adjustment.estimate(problem, eta))
    # A problem knows only the sum of its rows' log-likelihoods, so they share that equally.
    share = local.likelihood.log_likelihood(eta) / len(eta)
    sites = Sites.of(local.likelihood, eta, jnp.full(len(eta), share))
    at = problem.coordinates.to_params(theta)
    return expectation(local.tangent(eta), theta, eta).replace(sites=sites, params=at)


@in_data_precision
def m_step(
    problem: objective.Problem, surrogate: Surrogate | Sites, method: MStep = Cholesky()
) -> Params:
    """The parameters that solve (XᵀΩX + Σ⁻¹)·beta = Xᵀkappa + Σ⁻¹mu, with `problem`'s own penalty.

    With classes, each moves as if it alone had to make a share of the way, which is safe for all.

    Args:
        problem: from `Problem`.
        surrogate: from `e_step`; or `Sites` for the problem's rows, such as `augment` gives, whose
            predictor includes the offset.
        method: `Cholesky()`, `CG()` or `CoordinateDescent()`. It starts where the E-step was taken.
            `Sites` do not say where that was, so there it starts from 0, and a sparse penalty is
            minimised exactly by an active set.

    Returns:
        `Params`. They are NaN if the sites are, or if a traced problem holds bad values.

    Raises:
        ValueError: if the sites do not have the shape of the problem's predictor.

    >>> problem = pgem.Problem([[0.0], [1.0], [2.0]], [0, 1, 0])
    >>> params = pgem.m_step(problem, pgem.e_step(problem, pgem.Params([0.0], 0.0)))
    >>> round(float(params.intercept), 3)
    -0.667
    """
    sites, start = surrogate, None
    if isinstance(surrogate, Surrogate):
        sites, start = surrogate.sites, surrogate.params  # type: ignore[assignment]
    require_instance("surrogate", sites, Sites, "e_step(...) or pgem.augment(...)")
    assert isinstance(sites, Sites)
    shape = (len(problem.weights), *problem.free.shape[1:])
    if (given := jnp.shape(sites.omega)) != shape:
        raise ValueError(f"The sites have shape {given}, but this problem needs {shape}.")
    if sites.eta is None and (len(shape) > 1 or problem.adjustment.majorises):
        raise ValueError("With classes or Firth(), Sites need the eta at which they were made.")
    return _m_step(problem, cast_leaves(sites, problem.weights.dtype), start, method)


@executable()
def _m_step(
    problem: objective.Problem, sites: Sites, start: Params | None, method: MStep
) -> Params:
    theta = jnp.zeros_like(problem.penalty.mean) if start is None else problem.to_theta(start)
    if start is None and problem.coordinates.symmetric:  # the sites held no class at 0
        problem = problem.replace(free=jnp.broadcast_to(problem.columns[:, None], theta.shape))
    omega, kappa = _for_all_parameters(problem, sites)
    slopes = omega * problem.predictor(theta) - kappa
    surrogate = Surrogate(
        theta, problem.gradient_from(theta, slopes), problem.hessian(RowCurvature(omega))
    )
    exactly = start is None and problem.penalty.sparse is not None
    change = proximal.minimum(surrogate) if exactly else method.minimise(surrogate)
    valid = problem.valid & jnp.isfinite(slopes).all()
    return problem.coordinates.to_params(jnp.where(valid, theta + change, jnp.nan))


def _for_all_parameters(problem: objective.Problem, sites: Sites) -> tuple[Array, Array]:
    """omega and kappa of a bound that holds when all parameters move at once."""
    omega, kappa, eta = sites.omega, sites.kappa, sites.eta
    if eta is not None and eta.ndim == 2:
        # Each class's site holds the others fixed. By convexity, K times its curvature is safe.
        classes = jnp.maximum(jnp.sum(problem.free.any(axis=0), dtype=eta.dtype), 1)
        omega, kappa = classes * omega, kappa + (classes - 1) * omega * eta
    if eta is not None and problem.adjustment.majorises:
        # Firth's penalty adds as many successes as failures, which leaves kappa as it is.
        omega += problem.tangent(eta).likelihood.omega(eta) - problem.likelihood.omega(eta)
    if problem.live is None:
        return omega, kappa
    live = per_row(problem.live, omega)
    return jnp.where(live, omega, 0), jnp.where(live, kappa, 0)


class Trace(Batched, Pytree):
    """A solver's history. Entry 0 is the start, and entry i the state after i steps.

    Attributes:
        objective: (n_iter + 1,).
        params: `Params` with a leading axis of n_iter + 1.

    >>> pgem.trace(pgem.Problem([[0.0], [1.0], [3.0]], [0, 1, 0]), pgem.EM(), 2).objective.shape
    (3,)
    """

    _unbatched_axes = ("objective", 1)

    objective: Array
    params: Params


@in_data_precision
def trace(
    problem: objective.Problem, solver: Solver, n_iter: int, start: Params | Fit | None = None
) -> Trace:
    """Take exactly `n_iter` steps, by `lax.scan`, and record each.

    Args:
        problem: from `Problem`.
        solver: such as `EM()`.
        n_iter: the number of steps.
        start: by default zero coefficients, and the intercept that fits the mean.

    Returns:
        A `Trace`, with n_iter + 1 entries, the first being the start.

    Raises:
        ValueError: if `n_iter` is not a whole number, 0 or more.

    >>> problem = pgem.Problem([[0.0], [1.0], [3.0]], [0, 1, 0])
    >>> pgem.trace(problem, pgem.EM(), 5).params.coef.shape
    (6, 1)
    """
    require_count("n_iter", n_iter, 0)
    return _trace(problem, solver, start.params if isinstance(start, Fit) else start, n_iter=n_iter)


@executable()
def _trace(
    problem: objective.Problem, solver: Solver, start: Params | None, *, n_iter: int
) -> Trace:
    def record(state: State, _: None) -> tuple[State, Trace]:
        return varying(unchecked_step(solver, problem, state)), Trace(state.objective, state.params)

    return lax.scan(record, varying(solver.init(problem, start)), length=n_iter + 1)[1]
