"""Taking the paper's steps one at a time."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from pgem import objective
from pgem.families import Binomial, Family, as_family
from pgem.inputs import Inputs, Model, Source, read
from pgem.inputs.arguments import Context, Features, Missing, PerRow, Response, y_or_data
from pgem.m_steps import Cholesky, MStep, Surrogate
from pgem.numerics import is_traced
from pgem.numerics.arrays import on_host, require_count
from pgem.numerics.compilation import executable
from pgem.numerics.precision import in_data_precision
from pgem.numerics.pytree import Pytree
from pgem.numerics.settings import varying
from pgem.penalties import Penalty
from pgem.results import Fit, Params
from pgem.results.batches import Batched
from pgem.solvers import Solver, State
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
    given = read(source, model)
    problem, is_sound = _bind(given.inputs())
    if not (is_traced(is_sound) or on_host(is_sound)):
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
    local = problem.at(problem.adjustment.estimate(problem, eta)).tangent(eta)
    return expectation(local, theta, eta)


@in_data_precision
def m_step(problem: objective.Problem, surrogate: Surrogate, method: MStep = Cholesky()) -> Params:
    """The parameters that solve (XᵀΩX + Σ⁻¹)·beta = Xᵀkappa + Σ⁻¹mu, given `e_step`'s result.

    Args:
        problem: from `Problem`.
        surrogate: from `e_step`.
        method: `Cholesky()`, `CG()` or `CoordinateDescent()`.

    Returns:
        `Params`.

    >>> problem = pgem.Problem([[0.0], [1.0], [2.0]], [0, 1, 0])
    >>> params = pgem.m_step(problem, pgem.e_step(problem, pgem.Params([0.0], 0.0)))
    >>> round(float(params.intercept), 3)
    -0.667
    """
    return _m_step(problem.in_precision_of(surrogate.theta), surrogate, method)


@executable()
def _m_step(problem: objective.Problem, surrogate: Surrogate, method: MStep) -> Params:
    change = method.minimise(surrogate)
    if change.ndim == 2:
        # Each class's quadratic holds the others fixed; by convexity their average is safe.
        change /= jnp.maximum(jnp.sum(problem.free.any(axis=0), dtype=change.dtype), 1)
    return problem.coordinates.to_params(surrogate.theta + change)


class Trace(Batched, Pytree):
    """A solver's history. Entry 0 is the start, and entry i the state after i steps.

    Attributes:
        objective: (n_iter + 1,).
        params: `Params` with a leading axis of n_iter + 1.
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
        return varying(solver.step(problem, state)), Trace(state.objective, state.params)

    return lax.scan(record, varying(solver.init(problem, start)), length=n_iter + 1)[1]
