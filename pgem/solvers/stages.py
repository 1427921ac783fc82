"""The stages of a fit. Each is a descent by the same loop, on a problem that the stage masks.

Most fits have one, CONVEX. Those that need others take them in this order:

    PILOT      the unpenalised columns alone, since only they can separate the data
    CONVEX     the fit itself, or under a concave penalty the lasso
    CONCAVE    the true penalty, from there or from the user's start if that is lower
    FROM_NULL  again from the pilot fit, if that is lower still: it is always a local optimum
    SECOND     from another start, where a zero part may have several optima (see `second_start`)
    FLAT       checks for separation where the penalty is flat (see `flat_part`)
    POLISH     checks the KKT conditions where the last check ended, which is nearer the optimum

A smooth penalty takes the pilot fit only if CONVEX is slow to end, because a penalty that is lost
in rounding resembles separation. CONVEX then goes on, knowing that its optimum is finite.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.numerics import all_of, any_of, select, when
from pgem.numerics.compilation import executable
from pgem.numerics.control import Flag
from pgem.numerics.pytree import Pytree, static
from pgem.objective import Problem
from pgem.results import RUNNING, Status, status_of
from pgem.solvers import flat_part, newton, second_start, tuning
from pgem.solvers.base import Solver, State
from pgem.solvers.row_space import Basis

NOT_PILOTED = Status.UNCHECKED


class Stage(enum.IntEnum):
    DONE, PILOT, CONVEX, CONCAVE, FROM_NULL, SECOND, FLAT, POLISH = range(8)


def needed(problem: Problem, solver: Solver) -> tuple[int, ...]:
    """The stages that this kind of problem may take. Only the default solver fits smooth parts."""
    penalty = problem.penalty
    default = type(solver) is newton.AcceleratedEM
    if penalty.sparse is None:
        piloted = problem.spares_columns and penalty.precision.ndim == 1
        piloted &= problem.likelihood.is_convex
    else:
        piloted = not problem.all_penalised or problem.offset is not None
    stages = [Stage.PILOT] * (default and piloted) + [Stage.CONVEX]
    if penalty.sparse is not None and not penalty.sparse.is_convex:
        stages += [Stage.CONCAVE, Stage.FROM_NULL]
    stages += [Stage.SECOND] * second_start.may_help(problem)
    if default and problem.has_flat_part:
        stages += [Stage.FLAT, Stage.POLISH]
    return tuple(map(int, stages))


class Endpoint(NamedTuple):
    theta: Array
    eta: Array
    status: Array

    @classmethod
    def of(cls, state: State) -> "Endpoint":
        return cls(state.theta, state.eta, state.status)


class Run(Pytree):
    """A fit between two stages."""

    stages: tuple[int, ...] = static()
    stage: Array  # the next
    state: State
    null: Array  # theta at the end of the pilot fit, and before that of the null model
    pilot: Array  # the status of that fit
    start: Array | None  # the user's theta, for a concave penalty
    convex: Endpoint | None  # the end of that stage, if others follow
    check: flat_part.SeparationCheck | None
    polished: Endpoint | None  # the end of the last check
    basis: Basis | None

    @classmethod
    def of(cls, problem: Problem, solver: Solver, state: State, start: Array | None) -> "Run":
        stages = needed(problem, solver)
        flat = Stage.FLAT in stages
        run = cls(
            stages=stages,
            stage=jnp.int32(Stage.CONVEX),
            state=state,
            null=problem.null_theta(),
            pilot=jnp.int32(NOT_PILOTED),
            start=start,
            convex=Endpoint.of(state) if stages[-1] > Stage.CONVEX else None,
            check=flat_part.SeparationCheck.first(problem, state.theta) if flat else None,
            polished=Endpoint.of(state) if flat else None,
            basis=None,
        )
        if Stage.PILOT not in stages or problem.penalty.sparse is None:
            return run
        # Without an offset, the family's first guess at the intercept is exact.
        wanted = problem.unpenalised_part().may_separate | (problem.offset is not None)
        return run.replace(stage=status_of((wanted, Stage.PILOT), otherwise=Stage.CONVEX))

    def at(self, *stages: Stage) -> Flag:
        """Whether one of these is next."""
        found: Flag = np.False_
        for stage in set(self.stages).intersection(stages):
            found = found | (self.stage == stage)
        return found


def masked(problem: Problem, run: Run) -> Problem:
    """`problem` with the fields that some of this run's stages set."""
    if problem.penalty.sparse is None or not {Stage.PILOT, Stage.FLAT} & set(run.stages):
        return problem
    return problem.replace(smooth_part=jnp.asarray(run.at(Stage.PILOT, Stage.FLAT)))


@executable()
def enter(problem: Problem, run: Run, max_iter: Array) -> tuple[Problem, State, Array]:
    """The problem of the next stage, its first state, and the `n_iter` at which it must stop."""
    fit = run.state
    part = masked(problem, run).replace(penalty=problem.penalty.as_lasso_if(run.at(Stage.CONVEX)))
    theta = fit.theta
    eta = fit.eta

    if Stage.PILOT in run.stages:
        unpenalised = problem.unpenalised_part()
        part = part.replace(free=jnp.where(run.at(Stage.PILOT), unpenalised.free, part.free))
        null = run.null, problem.null_eta(run.null)
        theta, eta = select(run.at(Stage.PILOT), null, (theta, eta))
    if Stage.PILOT in run.stages and problem.penalty.sparse is None:
        part = part.replace(known_finite=run.pilot == Status.CONVERGED)
        max_iter = jnp.where(
            run.pilot == NOT_PILOTED, jnp.minimum(max_iter, tuning.STEPS_BEFORE_PILOT), max_iter
        )

    if Stage.CONCAVE in run.stages:
        rival = problem.penalty.feasible(run.null)
        contested = run.at(Stage.FROM_NULL)
        if run.start is not None:
            rival = jnp.where(contested, rival, run.start)
            contested = run.at(Stage.CONCAVE, Stage.FROM_NULL)
        theta, eta = when(contested, lambda _: _lower_of(problem, fit, rival), (theta, eta))
        # Each has `max_iter` steps of its own.
        max_iter = fit.n_iter + jnp.minimum(max_iter, np.iinfo(np.int32).max - fit.n_iter)

    if Stage.SECOND in run.stages:
        second = second_start.theta_of(problem, theta)
        theta, eta = select(run.at(Stage.SECOND), (second, problem.predictor(second)), (theta, eta))
    if run.check is not None and run.polished is not None:
        check = run.check
        offset = jnp.zeros_like(eta) if problem.offset is None else problem.offset
        free, offset, theta, eta = when(
            run.at(Stage.FLAT),
            lambda _: flat_part.start(problem, fit, check),
            (part.free, offset, theta, eta),
        )
        part = part.replace(free=free, offset=offset)
        theta, eta = select(run.at(Stage.POLISH), run.polished[:2], (theta, eta))
        max_iter = jnp.where(run.at(Stage.POLISH), 0, max_iter)

    aside = run.at(Stage.PILOT, Stage.SECOND, Stage.FLAT)
    state = fit.replace(
        theta=theta,
        eta=eta,
        n_iter=select(aside, jnp.int32(0), fit.n_iter),
        residual=jnp.full_like(fit.residual, jnp.inf),
        status=status_of((fit.has_failed, fit.status)),
    )
    max_iter = select(aside, jnp.int32(newton.AcceleratedEM.default_max_iter), max_iter)
    if isinstance(memory := state.memory, newton.Memory):
        # Which local optimum is reached depends on the steps, so those must not on an old matrix.
        state = state.replace(
            memory=memory.restarted(aside, run.at(Stage.CONCAVE, Stage.FROM_NULL))
        )
    if Stage.FROM_NULL in run.stages:
        state = select(run.at(Stage.FROM_NULL) & all_of(theta == fit.theta), fit, state)
    return part, state, max_iter


def _lower_of(problem: Problem, fit: State, theta: Array) -> tuple[Array, Array]:
    """theta and eta, of `fit` or at `theta`."""
    eta = problem.predictor(theta)
    value = problem.at(problem.adjustment.estimate(problem, eta)).value(theta, eta)
    lower = value < problem.at(fit.dispersion).value(fit.theta, fit.eta)
    return select(lower, (theta, eta), (fit.theta, fit.eta))


@executable()
def leave(problem: Problem, run: Run, end: State, max_iter: Array) -> Run:
    """The run after its next stage has come to this `end`."""
    if isinstance(memory := end.memory, newton.Memory):
        end = end.replace(memory=memory.restarted(run.at(Stage.PILOT)))
    fit = run.state.replace(memory=end.memory)
    following: list[tuple[Flag, Stage | Array]] = []
    own = run.at(Stage.CONVEX, Stage.CONCAVE, Stage.FROM_NULL)
    after = run.replace(
        state=select(own, end, fit),
        convex=run.convex and select(run.at(Stage.CONVEX), Endpoint.of(end), run.convex),
    )

    if Stage.PILOT in run.stages:
        after = select(run.at(Stage.PILOT), _after_pilot(problem, after, end), after)
        following += [(run.at(Stage.PILOT), Stage.CONVEX)]
    if Stage.PILOT in run.stages and problem.penalty.sparse is None:
        slow = (end.status == RUNNING) & (end.n_iter < max_iter) & (run.pilot == NOT_PILOTED)
        following += [(slow, Stage.PILOT)]
    if Stage.CONCAVE in run.stages:
        following += [(run.at(Stage.CONVEX), Stage.CONCAVE)]
        following += [(run.at(Stage.CONCAVE), Stage.FROM_NULL)]

    if Stage.SECOND in run.stages:
        gain = problem.value(fit.theta, fit.eta) - problem.value(end.theta, end.eta)
        ended = (end.status == Status.CONVERGED) | (end.status == Status.SEPARATED)
        better = run.at(Stage.SECOND) & ended & (gain > tuning.LEAST_GAIN)
        after = after.replace(state=select(better, end, after.state))
        wanted = (end.status == Status.CONVERGED) & second_start.is_wanted(problem, end.eta)
        following += [(run.at(Stage.CONVEX) & wanted, Stage.SECOND)]
    if run.check is not None:
        check = run.check
        after = when(run.at(Stage.FLAT), lambda _: _after_check(problem, after, check, end), after)
        polishes = run.at(Stage.POLISH) & (end.status == Status.CONVERGED)
        after = after.replace(state=select(polishes, end, after.state))
        after = select(
            own, after.replace(check=flat_part.SeparationCheck.first(problem, end.theta)), after
        )
        following += [(own & flat_part.may_separate(problem, end.theta), Stage.FLAT)]
        following += [(run.at(Stage.FLAT), after.stage)]

    stage = status_of((after.state.has_failed, Stage.DONE), *following, otherwise=Stage.DONE)
    return after.replace(stage=stage)


def _after_pilot(problem: Problem, run: Run, end: State) -> Run:
    """A sparse fit that has no better start begins where its pilot fit ended."""
    if not problem.likelihood.is_convex:  # its limits need not be those of the whole fit
        return run.replace(null=end.theta, pilot=end.status)
    fit = run.state
    separated = end.status == Status.SEPARATED
    adopted = separated
    if problem.penalty.sparse is not None and problem.penalty.bounds is None:
        adopted |= (end.status == Status.CONVERGED) & all_of(fit.theta == run.null)
    moved = fit.replace(theta=end.theta, eta=end.eta)
    fit = select(separated, end, select(adopted, moved, fit))
    if problem.penalty.sparse is not None:  # the KKT conditions could not settle what it left open
        undecided = (end.status == RUNNING) | (end.status == Status.NUMERICAL_FAILURE)
        status = status_of((undecided, Status.NUMERICAL_FAILURE), otherwise=fit.status)
        fit = fit.replace(status=status)
    return run.replace(state=fit, null=end.theta, pilot=end.status)


def _after_check(problem: Problem, run: Run, check: flat_part.SeparationCheck, end: State) -> Run:
    fit = run.state
    penalty = problem.penalty
    next_check, status = flat_part.following(problem.at(end.dispersion), fit, check, end)
    ended = next_check.left == 0
    usable = ~check.afresh & (status != Status.NUMERICAL_FAILURE)
    usable &= all_of(end.theta == penalty.feasible(end.theta))
    # A check afresh only gives its verdict on the point that the checks before it reached.
    assert run.polished is not None
    best = select(check.afresh, run.polished, Endpoint.of(fit))
    theta, eta = select(usable, (end.theta, end.eta), (best.theta, best.eta))
    failed = fit.replace(theta=theta, eta=eta, status=status)
    level = any_of(theta != fit.theta) & all_of(penalty.slopes(theta) == penalty.slopes(fit.theta))
    return run.replace(
        stage=status_of((~ended, Stage.FLAT), (level, Stage.POLISH), otherwise=Stage.DONE),
        state=select(ended & (status != Status.CONVERGED), failed, fit),
        check=next_check,
        polished=Endpoint(theta, eta, status),
    )
