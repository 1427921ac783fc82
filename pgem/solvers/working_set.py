"""Runs under a sparse penalty: on a few columns at a time if X is wide, but checked on all."""

import functools
from typing import Self

import jax.numpy as jnp
from jax import Array

from pgem.numerics import either, inner, most_urgent, per_row, select, when
from pgem.objective import Problem
from pgem.results import RUNNING, Params, Status, status_of
from pgem.solvers.base import State, settle
from pgem.solvers.kkt import examine
from pgem.solvers.runs import DEFAULT, Run, adopt_if_infinite, better_start, scout, with_limits

# Shapes are fixed when compiling, so the working set grows through these numbers of parameters.
_SIZES = (256, 1024)
# A set that is fuller than this has no room for the columns that should enter next.
_FULL = 0.9
# A set of more than this share of the columns saves less than gathering it costs.
_LARGEST_SHARE = 2 / 3


def null_fit(problem: Problem) -> State:
    """The fit of the columns that a sparse penalty leaves free. Only they can separate the data."""
    part = problem.unpenalised_part()
    theta = part.null_theta()
    # Without offsets, the family's first guess at the intercept is usually exact.
    slope = jnp.sum(part.likelihood.gradient(part.null_eta(theta)), axis=0)
    slope = jnp.where(part.free[0], slope, 0)
    exact = inner(slope, slope) <= (1e-3 * part.tolerance) ** 2 * jnp.sum(part.likelihood.mass)
    wanted = part.may_separate | ~exact
    state = scout(part, wanted, rare="unpenalised columns or offsets")
    settled = ~wanted & (state.status == RUNNING)
    return state.replace(status=status_of((settled, Status.CONVERGED), otherwise=state.status))


class WorkingSets(Run):
    """Each step solves on the smallest working set that holds the nonzero coefficients."""

    def begin(self, problem: Problem, start: Params | None) -> tuple[Self, State]:
        null = null_fit(problem)
        theta = problem.null_theta() if start is None else problem.to_theta(start)
        if self.solver.self_checking:
            theta = better_start(problem, start)[0]
        state = self.solver.init_at(problem, theta, problem.predictor(theta))
        # The null model's r says nothing of this one's.
        null = null.replace(status=status_of((null.status == Status.SEPARATED, Status.SEPARATED)))
        run = self.knowing(null.theta, None if start is None else theta)
        return run, run.scouted(problem, adopt_if_infinite(problem, null, state))

    def knowing(self, null: Array, start: Array | None) -> Self:
        """This run, given the null model's theta and the user's."""
        return self

    def scouted(self, problem: Problem, state: State) -> State:
        """`state`, or the default solver's end if that has an r which another would never reach."""
        if self.solver.self_checking or state.dispersion is None:
            return state
        default = self.replace(solver=DEFAULT, max_iter=DEFAULT.default_max_iter)
        found = default.descend(problem, state.replace(memory=DEFAULT.remember(problem, state)))
        return adopt_if_infinite(problem, found, state)

    def resume(self, problem: Problem, last: State, theta: Array, eta: Array) -> State:
        """The gradient at `last` will do to choose a working set, which saves a pass over X.

        An infinite residual marks it as out of date.
        """
        if not self._sizes(problem):
            return self.scouted(problem, super().resume(problem, last, theta, eta))
        fresh = {"n_iter": jnp.int32(0), "residual": jnp.full_like(last.residual, jnp.inf)}
        return last.replace(theta=theta, eta=eta, status=status_of(), **fresh)

    def step(self, problem: Problem, state: State) -> State:
        used, sizes = jnp.sum(_in_use(problem, state)), self._sizes(problem)

        def on_all(state: State) -> State:
            state = self._up_to_date(problem, state)
            return select(state.status == RUNNING, self.solver.step(problem, state), state)

        def from_size(i: int) -> State:
            if i == len(sizes):
                return on_all(state)
            within = functools.partial(self._within, sizes[i], problem, state)
            full = (used >= _FULL * sizes[i]) & (state.status == RUNNING)
            return either(full, lambda: from_size(i + 1), within, rare=f"over {sizes[i]} columns")

        return from_size(0) if sizes else self.solver.step(problem, state)

    def finish(self, problem: Problem, state: State) -> State:
        return with_limits(problem, self._up_to_date(problem, state))

    def _up_to_date(self, problem: Problem, state: State) -> State:
        if not self._sizes(problem):
            return state
        return when(jnp.isinf(state.residual), functools.partial(settle, problem), state, "stale")

    def _sizes(self, problem: Problem) -> list[int]:
        """The working sets, in columns, that are worth compiling."""
        if not (problem.design.nonzeros is None and self.solver.self_checking):
            return []
        columns = (size // problem.free[0].size for size in _SIZES)
        return [size for size in columns if 8 <= size <= len(problem.free) * _LARGEST_SHARE]

    def _within(self, size: int, problem: Problem, state: State) -> State:
        kkt = state.kkt
        assert kkt is not None
        in_use = per_row(_in_use(problem, state), state.theta)
        rows = most_urgent(jnp.where(in_use, jnp.inf, kkt.urgency), size)
        part = problem.take(rows)
        kkt = kkt._replace(
            gradient=kkt.gradient[rows], allowed=kkt.allowed[rows], urgency=kkt.urgency[rows]
        )
        within = examine(part.at(state.dispersion), state.theta[rows], state.eta, None)
        own = state.replace(
            theta=state.theta[rows], kkt=select(jnp.isinf(state.residual), within, kkt)
        )
        own = own.replace(memory=self.solver.remember(part, own))
        own = Run(self.solver, self.max_iter).descend(part, own)
        status = status_of((own.status == Status.CONVERGED, RUNNING), otherwise=own.status)
        theta = state.theta.at[rows].set(own.theta)
        return settle(
            problem, own.replace(theta=theta, status=status, kkt=state.kkt, memory=state.memory)
        )


def _in_use(problem: Problem, state: State) -> Array:
    return problem.support(state.theta).reshape(len(state.theta), -1).any(axis=1)
