"""Runs under a sparse penalty: on a few columns at a time if X is wide, but checked on all."""

import functools
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array

from pgem.numerics import either, inner, most_urgent, per_row, select, when
from pgem.objective import Problem
from pgem.results import RUNNING, Params, Status, status_of
from pgem.solvers import flat_part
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
        assert problem.spread is not None
        # An empty column has no curvature, by which a step could bring it back from a start.
        theta = problem.penalty.feasible(jnp.where(per_row(problem.spread > 0, theta), theta, 0))
        state = self.solver.init_at(problem, theta, problem.predictor(theta))
        # The null model's r says nothing of this one's.
        null = null.replace(status=status_of((null.status == Status.SEPARATED, Status.SEPARATED)))
        run = self.knowing(problem.penalty.feasible(null.theta), None if start is None else theta)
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
        def on_all() -> State:
            current = self._up_to_date(problem, state)
            return select(current.status == RUNNING, self.solver.step(problem, current), current)

        if not self._sizes(problem):
            return self.solver.step(problem, state)
        within = functools.partial(self._within, problem, state)
        return self._on_smallest_set(problem, state, state.status == RUNNING, within, on_all)

    def _on_smallest_set(
        self,
        problem: Problem,
        state: State,
        wanted: Array,
        within: Callable[[Array], State],
        on_all: Callable[[], State],
    ) -> State:
        """`within(rows)`, for rows of theta that hold all that is in use and the most urgent."""
        assert state.kkt is not None and problem.penalty.sparse is not None
        urgency, sizes = state.kkt.urgency.reshape(len(state.theta), -1), self._sizes(problem)
        needed = (problem.support(state.theta) | (state.theta != 0)).reshape(urgency.shape).any(1)
        if not problem.penalty.sparse.by_coordinate:
            worst = jnp.arange(len(needed)) == jnp.argmax(urgency.max(axis=1))
            needed = problem.penalty.sparse.with_companions(needed | worst)
        urgency = jnp.where(needed[:, None], jnp.inf, urgency)

        def from_size(i: int) -> State:
            if i == len(sizes):
                return on_all()
            full, rare = (jnp.sum(needed) >= _FULL * sizes[i]) & wanted, f"over {sizes[i]} columns"
            return either(
                full, lambda: from_size(i + 1), lambda: within(most_urgent(urgency, sizes[i])), rare
            )

        return from_size(0)

    def finish(self, problem: Problem, state: State) -> State:
        state, sparse = self._up_to_date(problem, state), problem.penalty.sparse
        assert sparse is not None
        if sparse.levels_off or problem.penalty.bounds is not None:
            state = self._examined_for_separation(problem, state)
        return with_limits(problem, state)

    def _examined_for_separation(self, problem: Problem, state: State) -> State:
        theta, penalty = state.theta, problem.penalty
        ended = (state.status == Status.CONVERGED) | (state.status == Status.MAX_ITER)
        wanted = ended & flat_part.of(problem, theta).may_separate

        def examined(part: Problem, rows: Array | slice) -> State:
            part = part.at(state.dispersion)
            own, eta, status = flat_part.examine(part, theta[rows], state.eta, wanted)
            moved = state.replace(theta=theta.at[rows].set(own), eta=eta)
            # Where rows have saturated, Newton's steps also get nearer than the KKT conditions ask.
            polished = settle(problem, moved)
            level = jnp.all(penalty.slopes(moved.theta) == penalty.slopes(theta))
            kept = select(level & (polished.status == Status.CONVERGED), polished, state)
            return select(status == Status.CONVERGED, kept, moved.replace(status=status))

        def examine_smallest(_: State) -> State:
            return self._on_smallest_set(
                problem,
                state,
                wanted,
                lambda rows: examined(problem.take(rows), rows),
                lambda: examined(problem, slice(None)),
            )

        return when(wanted, examine_smallest, state)

    def _up_to_date(self, problem: Problem, state: State) -> State:
        if not self._sizes(problem):
            return state
        return when(jnp.isinf(state.residual), functools.partial(settle, problem), state, "stale")

    def _sizes(self, problem: Problem) -> list[int]:
        """The working sets, in columns, that are worth compiling."""
        # A precision that couples the columns would need those outside the set.
        separable = problem.penalty.precision.ndim == 1
        if not (problem.design.nonzeros is None and self.solver.self_checking and separable):
            return []
        columns = (size // problem.free[0].size for size in _SIZES)
        return [size for size in columns if 8 <= size <= len(problem.free) * _LARGEST_SHARE]

    def _within(self, problem: Problem, state: State, rows: Array) -> State:
        kkt = state.kkt
        assert kkt is not None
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
        # A set that had nothing to do still counts, unless it was chosen by an old gradient.
        idle = (own.n_iter == state.n_iter) & jnp.isfinite(state.residual) & (status == RUNNING)
        own = own.replace(n_iter=own.n_iter + idle)
        theta = state.theta.at[rows].set(own.theta)
        return settle(
            problem, own.replace(theta=theta, status=status, kkt=state.kkt, memory=state.memory)
        )
