"""The state that every solver carries, and the moves they share."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.numerics import all_of, eps, inner, largest, when
from pgem.numerics.compilation import executable
from pgem.numerics.control import Flag
from pgem.numerics.differentiation import constant
from pgem.numerics.linalg import InverseRoot
from pgem.numerics.precision import in_data_precision
from pgem.numerics.pytree import Pytree
from pgem.objective import Problem
from pgem.objective.coordinates import Coordinates
from pgem.results import RUNNING, Fit, Params, Status, status_of
from pgem.results.batches import Batched, for_each_member
from pgem.solvers import kkt, tuning


class State(Batched, Pytree):
    """Where a solver stands.

    Attributes:
        params: the current coefficients and intercept.
        objective: the objective there.
        dispersion: the estimate of r, if it is unknown.
        n_iter: the number of steps taken.
        residual: the latest estimate of the distance from optimality.
        status: MAX_ITER until the solver has found that it is done.

    >>> int(pgem.EM().init(pgem.Problem([[0.0], [1.0]], [0, 1])).n_iter)
    0
    """

    theta: Array
    eta: Array
    objective: Array
    n_iter: Array
    residual: Array
    status: Array
    coordinates: Coordinates
    dispersion: Array | None = None
    memory: Any = None  # whatever else the solver carries

    @classmethod
    def at(cls, problem: Problem, theta: Array, eta: Array) -> "State":
        """Before any step, and with nothing measured."""
        status = status_of((~(problem.valid & all_of(jnp.isfinite(eta))), Status.INVALID_INPUT))
        unknown = jnp.full((), jnp.inf, theta.dtype)
        likelihood = problem.likelihood
        r = likelihood.dispersion if likelihood.estimates_dispersion else None
        return cls(theta, eta, unknown, jnp.int32(0), unknown, status, problem.coordinates, r)

    @property
    @for_each_member
    def params(self) -> Params:
        return self.coordinates.to_params(self.theta)

    @property
    def has_failed(self) -> Array:
        return (self.status != RUNNING) & (self.status != Status.CONVERGED)


class NewtonStep(NamedTuple):
    gradient: Array
    change: Array
    eta_change: Array
    slope: Array  # of the objective along `change`
    decrement: Array
    reach: Array  # the largest |eta_change|, discounted where a probability is under eps²
    accurate: Array  # whether its Hessian is within a factor of 1.3 of the observed one
    remaining: Array  # the share of the decrement that taking it could leave
    diagonal: Array  # of the Hessian
    approximate: Flag = np.False_  # whether that was approximated on purpose
    factor: InverseRoot | None = None  # of the Hessian, if it was formed


class Solver(Pytree):
    """An iteration, as `init` and `step`. Subclasses define `update`, and `remember` if need be."""

    default_max_iter: ClassVar[int] = 500
    # Whether `update` itself decides on convergence. If not, the default solver does.
    self_checking: ClassVar[bool] = False

    @in_data_precision
    def init(self, problem: Problem, start: Params | Fit | None = None) -> State:
        """The state at `start`; by default at zero coefficients and the null intercept."""
        return _init(self, problem, start.params if isinstance(start, Fit) else start)

    @in_data_precision
    def step(self, problem: Problem, state: State) -> State:
        """One iteration, and the status after it."""
        from pgem.solvers.supervision import checked_step  # which needs the default solver

        return checked_step(self, problem.in_precision_of(state.theta), state)

    def init_at(self, problem: Problem, theta: Array, eta: Array) -> State:
        state = settle(problem, State.at(problem, theta, eta), jnp.inf)
        return state.replace(memory=self.remember(problem.at(state.dispersion), state))

    @property
    def matrix_free(self) -> bool:
        """Whether the user asked for no p x p matrix."""
        return False

    def remember(self, problem: Problem, state: State) -> Any:
        """The first `state.memory`."""
        return None

    def update(self, problem: Problem, state: State) -> State:
        raise NotImplementedError


@executable()
def _init(solver: Solver, problem: Problem, start: Params | None) -> State:
    theta = problem.null_theta() if start is None else problem.to_theta(start)
    return solver.init_at(problem, theta, problem.predictor(theta))


def unchecked_step(solver: Solver, problem: Problem, state: State) -> State:
    """One iteration. Unless the solver is `self_checking`, a smooth fit's status is left alone."""
    local = problem.at(state.dispersion).tangent(state.eta)
    if problem.adjustment.majorises:  # nothing that was learnt of the last tangent holds
        fresh = state.replace(objective=local.value(state.theta, state.eta))
        state = fresh.replace(memory=solver.remember(local, fresh))
    moved = solver.update(local, state).replace(n_iter=state.n_iter + 1)
    settled = settle(problem, moved, state.residual)
    return settled.replace(status=moved.status) if solver.self_checking else settled


def is_far(problem: Problem, state: State) -> Flag:
    """Whether the last step was so long that a coarse estimate of r will do for the next."""
    return problem.penalty.sparse is None and (state.residual > 1) & jnp.isfinite(state.residual)


def best_dispersion(problem: Problem, state: State, coarse: Flag) -> Array | None:
    """The r that suits the present means, if it is unknown."""
    if state.dispersion is None:
        return None
    return problem.adjustment.estimate(problem.at(state.dispersion), state.eta, coarse)


def settle(problem: Problem, state: State, last_residual: Array | float) -> State:
    """Bring up to date what follows from theta: r, the objective and the KKT conditions."""
    dispersion = best_dispersion(problem, state, coarse=False)
    problem = problem.at(dispersion)
    objective = problem.value(state.theta, state.eta)
    gain = state.objective - objective
    state = state.replace(dispersion=dispersion, objective=objective)
    if problem.penalty.sparse is None:
        return state
    problem, theta, eta = constant((problem, state.theta, state.eta))
    last = constant((last_residual, gain))
    conditions = kkt.examine(problem, theta, eta, problem.gradient(theta, eta), *last)
    status = jnp.where(state.has_failed, state.status, conditions.status)
    return state.replace(residual=conditions.residual, status=status)


def advance(
    problem: Problem, state: State, change: Array, eta_change: Array, length: Array | float = 1
) -> State:
    """Move by length·change, unless that leaves the finite numbers."""
    size = length * (problem.bound_on_change(constant(change)) + largest(constant(eta_change)))
    finite = jnp.isfinite(size)
    theta = jnp.where(finite, state.theta + length * change, state.theta)
    eta = jnp.where(finite, state.eta + length * eta_change, state.eta)
    # Summing changes to eta saves a pass over X, but a long step would leave its rounding behind.
    due = size > eps(eta) ** -0.25
    single = eps(eta) > 1e-10
    if single and problem.penalty.sparse is not None:
        due = size > 0  # KKT conditions are to hold at theta as it was rounded
    elif single:
        due |= (state.n_iter >= tuning.FIRST_RESYNC) & (
            state.n_iter % tuning.RESYNC_INTERVAL == tuning.RESYNC_INTERVAL - 1
        )
    eta = when(due, lambda _: problem.predictor(theta), eta)
    failed = ~finite & ~state.has_failed
    status = status_of((failed, Status.NUMERICAL_FAILURE), otherwise=state.status)
    return state.replace(theta=theta, eta=eta, status=status)


def decrement_along(
    problem: Problem, state: State, gradient: Array, change: Array, eta_change: Array
) -> Array:
    """The Newton decrement within one line: a lower bound on the full one, at no pass over X."""
    problem, eta, gradient, change, eta_change = constant(
        (problem, state.eta, gradient, change, eta_change)
    )
    curvature = problem.hessian(problem.likelihood.curvature(eta)).along(change, eta_change)
    slope = jnp.abs(inner(gradient, change))
    return jnp.where(slope > 0, slope / jnp.sqrt(curvature), 0)
