"""Solving problems in turn that differ only in their penalty, each from the last one's answer.

The start is extrapolated from the last two answers, linearly in the logarithm of the strength: the
secant predictor of path following (Allgower & Georg 1990). What was learnt of the last problem is
kept: its rank, its pilot fit and its Hessian. `benchmarks/routes.py` times paths on
`workloads.path` without the predictor, and without the Hessian.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from pgem.numerics import all_of, per_row, ratio, select, when
from pgem.objective import Problem
from pgem.objective.rank import without_aliased
from pgem.results import RUNNING, Status, status_of
from pgem.solvers import driver, tuning
from pgem.solvers.base import State
from pgem.solvers.driver import Search
from pgem.solvers.stages import Endpoint, Run, Stage


class WarmStart(NamedTuple):
    run: Run  # whose state is at the last answer to a convex problem
    before: tuple[Array, Array]  # theta and eta at the one before
    log_strengths: Array  # (2,) of those two
    precision: Array  # the diagonal of the last penalty's
    unpenalised: Array  # the columns that it left free
    aliased: Array
    usable: Array

    @classmethod
    def cold(cls, problem: Problem, search: Search, strength: Array) -> Self:
        run = driver.begin(problem, search)
        return cls(
            run=run,
            before=(run.state.theta, run.state.eta),
            log_strengths=jnp.full(2, _log(strength)),
            precision=problem.penalty.diagonal,
            unpenalised=problem.penalty.unpenalised,
            aliased=problem.aliased,
            usable=jnp.array(False),
        )

    @classmethod
    def none(cls, problem: Problem, search: Search) -> Self:
        """One that suits no problem."""
        like = cls.cold(problem, search, jnp.ones((), problem.weights.dtype))
        return jax.tree.map(jnp.zeros_like, like)

    def suits(self, problem: Problem, strength: Array) -> Array:
        # Which columns are aliased, or may separate, depends on which are free of the penalty.
        alike = all_of(problem.penalty.unpenalised == self.unpenalised)
        # Where the loss is not convex, the start could decide the answer.
        alike &= problem.penalty.precision.ndim == 1 and problem.likelihood.is_convex
        near = (strength > 0) & (strength < tuning.TOO_WEAK * jnp.exp(self.log_strengths[0]))
        decided = (self.run.pilot != RUNNING) & (self.run.pilot != Status.NUMERICAL_FAILURE)
        return self.usable & problem.valid & alike & near & decided

    def resumed(self, problem: Problem, search: Search, strength: Array) -> Run:
        """The run of a `problem` that this suits."""
        last = self.run.state
        problem = problem.without(self.aliased).at(last.dispersion)
        theta = self._extrapolated(problem, strength)
        eta = problem.predictor(theta)
        state = last.replace(
            theta=theta,
            eta=eta,
            n_iter=jnp.int32(0),
            residual=jnp.full_like(last.residual, jnp.inf),
            status=status_of((self.run.pilot == Status.SEPARATED, Status.SEPARATED)),
        )
        run = self.run.replace(stage=jnp.int32(Stage.CONVEX), state=state)
        if not search.is_default:
            return driver.with_other_solver(problem, search, run)
        move = problem.likelihood.reach(last.eta, eta - last.eta)
        memory = last.memory.resumed(problem, move, problem.penalty.diagonal - self.precision)
        return run.replace(state=state.replace(memory=memory))

    def _extrapolated(self, problem: Problem, strength: Array) -> Array:
        """Carry on as the last step did, but let no coefficient of a sparse penalty cross zero."""
        last = self.run.state
        logs = self.log_strengths
        pace = jnp.clip(ratio(logs[0] - _log(strength), logs[1] - logs[0]), 0, tuning.FASTEST_PACE)
        pace = jnp.where(last.status == Status.CONVERGED, pace, 0)
        ahead = last.theta + pace * (last.theta - self.before[0])
        theta = ahead
        if (sparse := problem.penalty.sparse) is not None:
            kept = (ahead * last.theta > 0) | per_row(sparse.unpenalised, ahead)
            if not sparse.by_coordinate:  # a group's members may cross zero, but not all of them
                kept |= (last.theta != 0) & (sparse.slopes(ahead) == 0)
            theta = problem.penalty.feasible(jnp.where(kept, ahead, 0))
        return theta

    def solve(self, problem: Problem, search: Search, strength: Array) -> tuple[State, "WarmStart"]:
        """The last state of a fit from this start, and the start for the next problem."""
        run = self.run
        problem = problem.without(self.aliased)
        run = driver.descend(problem, search, run)
        state = driver.finish(problem, search, run.state)

        convex = run.convex or Endpoint.of(run.state)
        found = (convex.status == Status.CONVERGED) | (convex.status == RUNNING)
        lacks_an_outcome = problem.likelihood.lacks_an_outcome(problem.has_intercept)
        theta, eta = select(found, convex[:2], self.before)
        run = run.replace(
            state=run.state.replace(theta=theta, eta=eta, status=convex.status),
            pilot=status_of((lacks_an_outcome, Status.SEPARATED), otherwise=run.pilot),
        )
        return state, self._replace(
            run=run,
            log_strengths=jnp.stack([_log(strength), self.log_strengths[0]]),
            precision=problem.penalty.diagonal,
            usable=state.status != Status.INVALID_INPUT,
        )

    def toward(self, problem: Problem, search: Search, strength: Array) -> "WarmStart":
        """This start, moved to the next `problem`; or a cold one, if this does not suit it."""
        warm = self.suits(problem, strength)

        def resumed(last: WarmStart) -> WarmStart:
            before = last.run.state.theta, last.run.state.eta
            return last._replace(run=last.resumed(problem, search, strength), before=before)

        def cold(_: WarmStart) -> WarmStart:
            return WarmStart.cold(without_aliased(problem), search, strength)

        return when(~warm, cold, when(warm, resumed, self))


def _log(strength: Array) -> Array:
    return jnp.log(jnp.where(strength > 0, strength, 1))
