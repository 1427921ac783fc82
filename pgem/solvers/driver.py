"""From a start to a status: `begin`, `descend` through the stages, and `finish`.

A `State` holds theta, its predictor eta, the status so far and the solver's memory. A "factor" here
is Cholesky's, of the Hessian. If a design `shows_nan`, any NaN in X reaches eta, so X is not
scanned for it first.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pgem.design import Levels
from pgem.families.excess_zeros import ExcessZerosLikelihood
from pgem.families.ordinal import OrdinalLikelihood
from pgem.numerics import is_traced, per_row, ratio, select, when
from pgem.numerics.arrays import on_host, require_instance
from pgem.numerics.compilation import executable
from pgem.numerics.control import Flag
from pgem.numerics.driving import iterate
from pgem.numerics.linalg import InverseRoot
from pgem.numerics.pytree import Pytree
from pgem.objective import Problem
from pgem.objective.classes import recentres
from pgem.results import RUNNING, Params, Status, status_of
from pgem.solvers import flat_part, kkt, newton, row_space, stages, supervision, working_set
from pgem.solvers.base import Solver, State
from pgem.solvers.directions import Factored
from pgem.solvers.newton import AcceleratedEM
from pgem.solvers.stages import Run, Stage


class Search(Pytree):
    """How the user wants the optimum to be looked for."""

    solver: Solver
    max_iter: Array

    @classmethod
    def of(cls, solver: Solver | None = None, max_iter: ArrayLike | None = None) -> Self:
        solver = AcceleratedEM() if solver is None else solver
        require_instance("solver", solver, Solver, "EM()")
        given = solver.default_max_iter if max_iter is None else max_iter
        traced = is_traced(given)
        limit = jnp.asarray(given) if traced else on_host(given)
        is_number = limit.ndim == 0 and limit.dtype.kind in "iuf"
        if is_number and traced:
            return cls(solver, jnp.asarray(limit, jnp.int32))
        if not (is_number and limit >= 0 and float(limit).is_integer()):
            raise ValueError(f"max_iter must be a whole number, 0 or more, not {max_iter!r}.")
        return cls(solver, np.int32(min(limit.item(), 2**31 - 1)))  # type: ignore[arg-type]

    @property
    def is_default(self) -> bool:
        return type(self.solver) is AcceleratedEM


class Outcome(NamedTuple):
    """What is kept of a solver's last state."""

    theta: Array
    dispersion: Array | None
    status: Array
    n_iter: Array
    residual: Array
    factor: InverseRoot | None = None  # if it is kept, or another would cost many products

    @classmethod
    def of(cls, state: State, problem: Problem | None = None) -> Self:
        outcome = cls(state.theta, state.dispersion, state.status, state.n_iter, state.residual)
        if problem is None or not isinstance(state.memory, newton.Memory):
            return outcome
        if not ends_on_factor(problem):
            return outcome
        assert isinstance(state.memory.direction, Factored)
        return outcome._replace(factor=state.memory.direction.factor)


def _factors_own_hessian(problem: Problem) -> bool:
    altered = recentres(problem) or problem.adjustment.majorises or not problem.likelihood.is_convex
    return problem.penalty.sparse is None and problem.method.preconditioner is None and not altered


def ends_on_factor(problem: Problem) -> bool:
    return _factors_own_hessian(problem) and (problem.keeps_factor or problem.costs.costly)


def keeping_factor(problem: Problem, search: Search) -> Problem:
    """`problem`, set to end on the factor that a covariance needs, if each step makes a new one.

    This route is kept because a second factorisation would make the program a sixth larger.
    """
    keeps = search.is_default and _factors_own_hessian(problem)
    return problem.replace(keeps_factor=keeps and not problem.costs.reuses_matrix)


def solve(problem: Problem, search: Search, start: Params | None = None) -> State:
    """A whole fit, for use within an executable."""
    return finish(problem, search, descend(problem, search, begin(problem, search, start)).state)


def begin(problem: Problem, search: Search, start: Params | None = None) -> Run:
    if problem.owners is not None and not search.is_default:
        raise ValueError(
            "Ordinal, ZeroInflated and Hurdle have no Polya-Gamma form, and need the default "
            "solver: leave solver= out."
        )
    penalty = problem.penalty
    by_coordinate = penalty.bounds is None and (
        penalty.sparse is None or penalty.sparse.by_coordinate
    )
    if not (by_coordinate or isinstance(search.solver, AcceleratedEM)):
        raise ValueError("Bounds and GroupLasso need the default solver: leave solver= out.")
    theta, eta = _starting_point(problem, search, start)
    concave = start is not None and penalty.sparse is not None and not penalty.sparse.is_convex
    run = Run.of(problem, search.solver, State.at(problem, theta, eta), theta if concave else None)
    if not search.is_default:
        return with_other_solver(problem, search, run)
    state = run.state.replace(memory=newton.Memory.of(stages.masked(problem, run)))
    return run.replace(state=state, basis=row_space.basis_of(problem))


def _starting_point(problem: Problem, search: Search, start: Params | None) -> tuple[Array, Array]:
    """theta and eta. The default solver ignores a start that is worse than the null model."""
    theta = problem.null_theta()
    eta = problem.null_eta(theta)
    if start is None and isinstance(problem.design, Levels):
        return _with_levels_moved(problem, problem.design, theta, eta)
    if start is not None:
        given = problem.to_theta(start)
        given_eta = problem.predictor(given)
        better: Flag = True
        if search.is_default or problem.adjustment.majorises:
            better = problem.value(given, given_eta) <= problem.value(theta, eta)
        theta, eta = select(better, (given, given_eta), (theta, eta))
    if problem.spread is not None:
        # An empty column has no curvature, by which a step could bring it back from a start.
        theta = problem.penalty.feasible(jnp.where(per_row(problem.spread > 0, theta), theta, 0))
    # Only the default solver's smooth step is sure to show NaN in X.
    step_shows_nan = (
        problem.spread is None and search.is_default and not problem.adjustment.majorises
    )
    moved = problem.spread is not None and (start is not None or problem.penalty.bounds is not None)
    if moved or (problem.design.shows_nan and not step_shows_nan):
        eta = problem.predictor(theta)
    return theta, eta


def _with_levels_moved(
    problem: Problem, design: Levels, theta: Array, eta: Array
) -> tuple[Array, Array]:
    """Start each level at its own Newton step: one line search cannot suit thousands at once.

    It is kept for `workloads.counties`: see `benchmarks/routes.py`.
    """
    slopes = design.by_level(design.value * problem.likelihood.gradient(eta))
    sizes = design.by_level(design.value**2 * problem.likelihood.curvature(eta).diagonal)
    extent = jnp.pad(design.extent, (1, 0))
    step = -extent * ratio(slopes, sizes + problem.penalty.diagonal)
    # For a rate the logarithm is exact. Under any other link it is near enough for a start.
    step = jnp.log(jnp.maximum(1 + step, 0.2))
    theta += jnp.where(problem.free, ratio(step, extent), 0)
    return theta, problem.predictor(theta)


def descend(problem: Problem, search: Search, run: Run) -> Run:
    """Take the stages that are left. This only joins up executables."""
    if len(run.stages) == 1:
        return run.replace(state=_descend(problem, search, run, run.state, search.max_iter))

    def stage(run: Run) -> Run:
        part, state, max_iter = stages.enter(problem, run, search.max_iter)
        if not search.is_default:
            state = _restarted(part, search.solver, state)
        end = _descend(part, search, run, state, max_iter)
        return stages.leave(problem, run, end, search.max_iter)

    return iterate(lambda run: run.stage, stage, run)


def _descend(problem: Problem, search: Search, run: Run, state: State, max_iter: Array) -> State:
    if not search.is_default:
        return supervision.descend(problem, search.solver, state, max_iter)
    if working_set.sizes(problem):
        return working_set.descend(problem, state, max_iter)
    if run.basis is None:  # the usual case: only a wide ridge has a basis of its rows
        return newton.descend(problem, state, max_iter)
    state = row_space.solve(problem, run.basis, state, max_iter)
    return when(_is_running(state), lambda at: newton.descend(problem, at, max_iter), state)


@executable()
def _is_running(state: State) -> Array:
    return state.status == RUNNING


def finish(problem: Problem, search: Search, state: State) -> State:
    """The last state, with its final status."""
    if not search.is_default and problem.penalty.has_flat_part:
        state = _checked_for_separation(problem, state)

    # NaN in an X that `shows_nan` derails the first step, so only a failed fit searches for it.
    def blame(status: Array) -> Array:
        return status_of((~problem.has_finite_design(), Status.INVALID_INPUT), otherwise=status)

    unchecked = problem.design.shows_nan and state.status != Status.CONVERGED
    status = when(unchecked, blame, state.status)
    if problem.adjustment.majorises:  # its term keeps the optimum finite
        return state.replace(status=status)
    lacks_an_outcome = problem.likelihood.lacks_an_outcome(problem.has_intercept)
    lost_to_rounding = problem.coordinates.hides_eta(state.theta)
    lost_to_rounding |= kkt.hides_penalty(problem, state.theta, state.eta, state.residual)
    lacking = (
        Status.EMPTY_LEVEL
        if isinstance(problem.likelihood, OrdinalLikelihood)
        else Status.SEPARATED
    )
    status = status_of(
        (lacks_an_outcome & (status != Status.INVALID_INPUT), lacking),
        ((status == Status.CONVERGED) & lost_to_rounding, Status.NUMERICAL_FAILURE),
        ((status == Status.CONVERGED) & _is_poisson(problem, state), Status.POISSON_LIMIT),
        otherwise=status,
    )
    if not isinstance(problem.likelihood, ExcessZerosLikelihood):
        return state.replace(status=status)
    theta, status = at_limits(
        problem.likelihood,
        problem.owners,
        problem.likelihood.vanished(state.eta),
        state.theta,
        status,
    )
    return state.replace(theta=theta, eta=problem.predictor(theta), status=status)


def at_limits(
    likelihood: ExcessZerosLikelihood,
    owners: Array | None,
    vanished: Array,
    theta: Array,
    status: Array,
) -> tuple[Array, Array]:
    """theta with a zero part or a 1/r that has `vanished` set to nothing, and the status then."""
    limits = likelihood.limits()
    limits = jnp.zeros_like(theta).at[-len(limits) :].set(limits)
    converged = status == Status.CONVERGED
    status = status_of(
        (converged & vanished[1], Status.NO_EXCESS_ZEROS),
        (converged & vanished[2:].any(), Status.POISSON_LIMIT),
        otherwise=status,
    )
    return jnp.where(vanished[owners], limits, theta), status


def _is_poisson(problem: Problem, state: State) -> Flag:
    return state.dispersion is not None and ~problem.adjustment.is_finite(state.dispersion)


def with_other_solver(problem: Problem, search: Search, run: Run) -> Run:
    """`run`, ready for a solver that is not the default, and ended if its optimum is infinite.

    EM approaches infinity only logarithmically, in theta or in r, and would never notice. So the
    default solver goes first wherever that is possible.
    """
    state = _restarted(problem, search.solver, run.state)
    sparse = problem.penalty.sparse is not None
    wanted = problem.unpenalised_part().may_separate if sparse else problem.may_separate
    wanted |= state.dispersion is not None or (sparse and problem.offset is not None)
    if problem.adjustment.majorises or wanted is np.False_:
        return run.replace(state=state)
    default = Search.of()
    usual = problem.replace(tol=None)
    found = when(wanted, lambda run: descend(usual, default, run), begin(usual, default))
    end = found.state.replace(memory=state.memory, objective=state.objective)
    infinite = end.status == Status.SEPARATED
    infinite |= (end.status == Status.CONVERGED) & _is_poisson(problem, end)
    infinite &= state.status != Status.INVALID_INPUT
    stage = status_of((infinite, Stage.DONE), otherwise=run.stage)
    return run.replace(stage=stage, state=select(infinite, end, state), null=found.null)


@executable()
def _restarted(problem: Problem, solver: Solver, state: State) -> State:
    fresh = solver.init_at(problem.at(state.dispersion), state.theta, state.eta)
    status = jnp.where(state.has_failed, state.status, fresh.status)
    return fresh.replace(n_iter=state.n_iter, status=status)


def _checked_for_separation(problem: Problem, state: State) -> State:
    """Another solver's last state, after the default solver's checks of the flat part."""
    default = Search.of()
    run = begin(problem, default)
    wanted = ~state.has_failed & flat_part.may_separate(problem, state.theta)
    run = run.replace(
        stage=status_of((wanted, Stage.FLAT), otherwise=Stage.DONE),
        state=state.replace(memory=run.state.memory),
        check=flat_part.SeparationCheck.first(problem, state.theta),
    )
    return descend(problem, default, run).state.replace(memory=state.memory)
