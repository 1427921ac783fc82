"""Solving problems in turn that differ only in their penalty, each from the last one's answer."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from pgem.numerics import eps, per_row, ratio, select, when
from pgem.objective import Problem
from pgem.results import Status, has_converged
from pgem.solvers.base import State
from pgem.solvers.runs import Run

# A gap in the strengths that is wider than this many of the last is not extrapolated in full.
_FASTEST_PACE = 1.5


class Trail(NamedTuple):
    """What the next problem needs of the last two."""

    last: State
    before: tuple[Array, Array]  # theta and eta
    log_strengths: Array  # (2,) of the last and the one before
    precision: Array  # the diagonal of the last penalty's

    @classmethod
    def at(cls, problem: Problem, state: State, strength: Array) -> Self:
        logs = jnp.full(2, jnp.log(strength))
        return cls(state, (state.theta, state.eta), logs, problem.penalty.diagonal)

    def start(self, run: Run, problem: Problem, strength: Array) -> State:
        logs, last = self.log_strengths, self.last
        pace = jnp.clip(ratio(logs[0] - jnp.log(strength), logs[1] - logs[0]), 0, _FASTEST_PACE)
        problem = problem.at(last.dispersion)
        state = run.resume(problem, last, *self._extrapolated(problem, pace))
        stiffened = problem.penalty.diagonal - self.precision
        return state.replace(memory=run.solver.recall(problem, state, last, stiffened))

    def _extrapolated(self, problem: Problem, pace: Array) -> tuple[Array, Array]:
        """Carry on as the last step did, but let no coefficient of a sparse penalty cross zero."""
        last = self.last
        pace = jnp.where(has_converged(last.status), pace, 0)
        ahead, eta = (
            now + pace * (now - then)
            for now, then in zip((last.theta, last.eta), self.before, strict=True)
        )
        theta = ahead
        if (sparse := problem.penalty.sparse) is not None:
            kept = (ahead * last.theta > 0) | per_row(sparse.unpenalised, ahead)
            if not sparse.by_coordinate:  # a group's members may cross zero, but not all of them
                kept |= (last.theta != 0) & (sparse.slopes(ahead) == 0)
            theta = problem.penalty.feasible(jnp.where(kept, ahead, 0))
        # Extrapolating eta too saves a pass over X, but compounds more rounding than float32 bears.
        linear = jnp.all(theta == ahead) & (last.status == Status.CONVERGED) & (eps(eta) < 1e-10)
        return theta, when(~linear, lambda _: problem.predictor(theta), eta)

    def finish(
        self, run: Run, problem: Problem, state: State, strength: Array
    ) -> tuple[State, "Trail"]:
        """The end of the run from `state`, and the trail for the next problem."""
        problem, here = problem.at(self.last.dispersion), (self.last.theta, self.last.eta)
        state, convex = run.stages(problem, state)
        failed = ~(has_converged(convex.status) | (convex.status == Status.MAX_ITER))
        theta, eta = select(failed, here, (convex.theta, convex.eta))
        logs = jnp.stack([jnp.log(strength), self.log_strengths[0]])
        kept = convex.replace(theta=theta, eta=eta, objective=self.last.objective)
        return run.finish(problem, state), Trail(kept, here, logs, problem.penalty.diagonal)
