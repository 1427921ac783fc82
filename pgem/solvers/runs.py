"""A solver's steps, with the checks that turn them into a status."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pgem.numerics import eps, matmul, select, when
from pgem.numerics.control import Flag
from pgem.numerics.driving import drive
from pgem.numerics.pytree import Pytree
from pgem.objective import Problem
from pgem.results import RUNNING, Params, Status, status_of
from pgem.solvers.accelerated import AcceleratedEM
from pgem.solvers.base import Solver, State

DEFAULT = AcceleratedEM()
# A majorisation is stiffer than the objective, so its decrement understates the distance.
_MAJORISATION_MARGIN = 100


class Run(Pytree):
    """`begin`, `descend` and `finish` for a solver that checks itself. Others need a subclass."""

    solver: Solver
    max_iter: ArrayLike

    def prepared(self, problem: Problem) -> Self:
        """This run with whatever it can use at every strength of the penalty."""
        return self

    def begin(self, problem: Problem, start: Params | None) -> tuple[Self, State]:
        """The first state, and this run with whatever it must remember of the start."""
        return self, self.solver.init_at(problem, *better_start(problem, start))

    def resume(self, problem: Problem, last: State, theta: Array, eta: Array) -> State:
        """The first state at `theta`, near `last`, which ended a neighbouring problem."""
        return self.solver.init_at(problem, theta, eta)

    def step(self, problem: Problem, state: State) -> State:
        return self.solver.step(problem, state)

    def stages(self, problem: Problem, state: State) -> tuple[State, State]:
        """The end of the run, and the end of its convex part, from which a neighbour can start."""
        state = self.descend(problem, state)
        return state, state

    def descend(self, problem: Problem, state: State) -> State:
        """Step until the fit has converged, failed or reached `max_iter`."""
        return drive(_running, _step, (self, problem), state, work_in_a_step(problem))

    def finish(self, problem: Problem, state: State) -> State:
        """`state` with its final status."""

        # NaN or infinity in X derails the first step, so good data needs no pass to look for it.
        def blame(status: Array) -> Array:
            return status_of((~problem.has_finite_design(), Status.INVALID_INPUT), otherwise=status)

        status = when(state.status != Status.CONVERGED, blame, state.status)
        return with_limits(problem, state.replace(status=status))


def _running(constants: tuple[Run, Problem], state: State) -> Array:
    return (state.status == RUNNING) & (state.n_iter < constants[0].max_iter)


def _step(constants: tuple[Run, Problem], state: State) -> State:
    run, problem = constants
    stepped = run.step(problem, state)
    return stepped if run.solver.reads_objective else stepped.replace(objective=state.objective)


def work_in_a_step(problem: Problem) -> float:
    """Very roughly, in nanoseconds."""
    costs = problem.costs
    return costs.matrix + costs.iteration if problem.steering == "whole" else 20 * costs.iteration


def with_limits(problem: Problem, state: State) -> State:
    """`state` with the status of an optimum at infinity, or of one that its dtype cannot hold."""
    separated = problem.likelihood.one_sided(problem.has_intercept)
    # The user's intercept must cancel the columns' shifts, and its rounding moves every row.
    blur = eps(state.theta) * matmul(jnp.abs(problem.coordinates.shift), jnp.abs(state.theta[1:]))
    status = status_of(
        (separated & (state.status != Status.INVALID_INPUT), Status.SEPARATED),
        ((state.status == Status.CONVERGED) & jnp.any(blur > 1), Status.NUMERICAL_FAILURE),
        (_has_infinite_dispersion(problem, state), Status.POISSON_LIMIT),
        otherwise=state.status,
    )
    return state.replace(status=status)


def _has_infinite_dispersion(problem: Problem, state: State) -> Flag:
    if state.dispersion is None:
        return False
    return (state.status == Status.CONVERGED) & ~problem.adjustment.is_finite(state.dispersion)


def better_start(problem: Problem, start: Params | None) -> tuple[Array, Array]:
    """theta and eta at `start`, or at the null model if that is better."""
    theta = problem.null_theta()
    null = theta, problem.null_eta(theta)
    if start is None:
        return null
    theta = problem.to_theta(start)
    given = theta, problem.predictor(theta)
    return select(problem.value(*given) <= problem.value(*null), given, null)


def scout(problem: Problem, wanted: Flag, rare: str | None = None) -> State:
    """The default solver's fit of a smooth problem if it is `wanted`, and else its start."""
    run, state = Run(DEFAULT, jnp.where(wanted, DEFAULT.default_max_iter, 0)).begin(problem, None)
    return when(wanted, lambda state: run.descend(problem, state), state, rare)


def adopt_if_infinite(problem: Problem, found: State, state: State) -> State:
    """The position and status that a scout `found`, if that is at infinity, and else `state`.

    EM approaches infinity only logarithmically, in theta or in r, and would never notice.
    """
    infinite = (found.status == Status.SEPARATED) | _has_infinite_dispersion(problem, found)
    adopted = found.replace(memory=state.memory, kkt=state.kkt)
    return select(infinite & (state.status != Status.INVALID_INPUT), adopted, state)


class Supervised(Run):
    """For a solver whose own steps say little about the distance to the optimum.

    Its `residual` is a lower bound. Once that is under the tolerance, a Newton step is computed,
    though not taken, to measure the true distance.
    """

    def begin(self, problem: Problem, start: Params | None) -> tuple[Self, State]:
        return self, self._scouted(problem, self.solver.init(problem, start))

    def resume(self, problem: Problem, last: State, theta: Array, eta: Array) -> State:
        return self._scouted(problem, super().resume(problem, last, theta, eta))

    def _scouted(self, problem: Problem, state: State) -> State:
        found = scout(problem, problem.may_separate | (state.dispersion is not None), "scout")
        return adopt_if_infinite(problem, found, state)

    def step(self, problem: Problem, state: State) -> State:
        def measure(state: State) -> State:
            residual, converged = DEFAULT.measure(problem.at(state.dispersion), state)
            return state.replace(residual=residual, status=status_of((converged, Status.CONVERGED)))

        state = self.solver.step(problem, state)
        due = (state.residual <= problem.tolerance) | (state.n_iter >= self.max_iter)
        return when(due & (state.status == RUNNING), measure, state)


class Majorised(Run):
    """For an objective with a term that solvers see only by its tangent, as Firth's."""

    def begin(self, problem: Problem, start: Params | None) -> tuple[Self, State]:
        theta = better_start(problem, start)[0]
        return self, self.solver.init_at(problem, theta, problem.predictor(theta))

    def step(self, problem: Problem, state: State) -> State:
        last = state.residual
        state = self.solver.step(problem, state.replace(residual=jnp.zeros_like(last)))
        close = problem.replace(tol=problem.tolerance / _MAJORISATION_MARGIN)
        residual, converged = DEFAULT.measure(close.tangent(state.eta), state)
        # Where rounding stops progress short of the margin, the tolerance itself will do.
        converged |= (residual >= last) & (residual <= problem.tolerance)
        status = status_of(
            (converged, Status.CONVERGED), (~jnp.isfinite(residual), Status.NUMERICAL_FAILURE)
        )
        return state.replace(residual=residual, status=status)

    def finish(self, problem: Problem, state: State) -> State:
        return state  # the term keeps the optimum finite
