"""Solving H·change = -g for the Newton step of a smooth problem, as cheaply as will serve.

The shape of the problem decides how (`objective.costs`):

- `Factored` takes a Cholesky factor of H. Where that is costly, it subsamples the rows while the
  optimum is far (Byrd, Chin, Neveitt & Nocedal 2011), and then reuses one factor of all rows.
- `Iterated` never forms H. L-BFGS comes near, and then solves for the last Newton steps.

A row's weight in H changes by at most exp(its move in eta). That bounds the error of an old factor,
and what is left to gain after a step.

The subsample, the reuse and the products in float32 are each kept for `workloads.collinear`, on
which `benchmarks/routes.py` times a fit without them.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.families import RowCurvature
from pgem.numerics import both, dot, eps, per_row, ratio, tiny, when
from pgem.numerics.conjugate_gradients import step_limit
from pgem.numerics.control import Flag, any_holds, negated
from pgem.numerics.linalg import InverseRoot
from pgem.numerics.pytree import Pytree
from pgem.objective import Problem
from pgem.objective.classes import recentred, recentres
from pgem.objective.damping import damped_hessian
from pgem.objective.preconditioner import Preconditioner, preconditioner
from pgem.solvers import lbfgs, tuning
from pgem.solvers.base import NewtonStep, State, is_far
from pgem.solvers.line_search import Line


class _Solved(NamedTuple):
    change: Array
    eta_change: Array
    error: Array  # the logarithm of the most that H may be off by
    proved: Array  # whether that bound may stand in for one more step


class Factored(Pytree):
    factor: InverseRoot
    drift: Array  # the most that a row has moved since `factor` was exact; infinite if it never was
    subsampling: Array | None  # whether the next factor is of a subsample of the rows
    single: Array | None  # whether its products may be in float32, on a problem in float64
    weight: Array | None  # the sum of the rows' weights in H

    @classmethod
    def of(cls, problem: Problem, *, exact: bool) -> Self:
        zero = jnp.zeros((), problem.weights.dtype)
        subsamples = problem.costs.stride > 1 and not exact and problem.owners is None
        in_single = problem.costs.costly and eps(zero) < 1e-10 and problem.owners is None
        in_single &= not (levels := problem.design.n_levels)
        return cls(
            factor=InverseRoot.blank(problem.free.size, zero.dtype, levels),
            drift=zero + jnp.inf,
            subsampling=jnp.array(True) if subsamples else None,
            single=jnp.array(True) if in_single else None,
            weight=zero if subsamples else None,
        )

    def step(
        self, problem: Problem, state: State, gradient: Array, damping: Array
    ) -> tuple[NewtonStep, Self]:
        solved, updated = self.solve(problem, state, gradient, damping)
        diagonal = updated.factor.diagonal.reshape(gradient.shape)
        newton = _newton_step(problem, state, gradient, solved, diagonal)
        lost_digits = both(_is_set(self.single), negated(_is_set(updated.single)))
        approximate = any_holds(_is_set(self.subsampling), lost_digits)
        return newton._replace(factor=updated.factor, approximate=approximate), updated

    def solve(
        self, problem: Problem, state: State, gradient: Array, damping: Array
    ) -> tuple[_Solved, Self]:
        # A cheap factor costs less than the extra steps that reusing it would take.
        reusable = problem.costs.reuses_matrix and not problem.adjustment.majorises
        reusable &= problem.likelihood.is_convex
        stale = (self.drift > tuning.ACCURATE_DRIFT) | (damping > 0) if reusable else True
        updated = when(stale, lambda old: old._rebuilt(problem, state.eta, damping), self)
        factor = updated.factor
        change = factor.solve(-gradient)
        if self.subsampling is not None or self.single is not None:
            # A subsample may miss a column, and float32 lose one. The next factor will not.
            least = jnp.where(_is_set(self.single), np.finfo(np.float32).tiny ** 0.5, tiny(change))
            lost = ~jnp.all((factor.diagonal > least) & jnp.isfinite(factor.diagonal))
            lost &= _is_set(self.subsampling) | _is_set(self.single)
            change = jnp.where(lost, 0, change)
            single = self.single
            if single is not None:
                single &= _is_set(self.subsampling) | (factor.accurate & ~lost)
            updated = updated.replace(drift=jnp.where(lost, jnp.inf, updated.drift), single=single)
        change = _centred(problem, state, change)
        return _Solved(change, problem.eta_change(change), updated.drift, jnp.array(True)), updated

    def _rebuilt(self, problem: Problem, eta: Array, damping: Array) -> Self:
        hessian = damped_hessian(problem, eta, damping)
        factor = hessian.factor(subsampled=_is_set(self.subsampling), single=_is_set(self.single))
        exact = (damping == 0) & factor.accurate & ~_is_set(self.subsampling)
        return self.replace(
            factor=factor,
            drift=jnp.where(exact, jnp.zeros_like(self.drift), jnp.inf),
            weight=None if self.weight is None else jnp.sum(hessian.rows.diagonal),
        )

    def drifted(self, move: Array) -> Self:
        return self.replace(drift=self.drift + move)

    def forgotten(self) -> Self:
        return self.replace(drift=self.drift + jnp.inf)

    def after(self, state: State, line: Line, length: Array) -> Self:
        """What a step of this `length` means for the next."""
        moved = self.drifted(length * line.reach)
        if self.subsampling is None or self.weight is None:
            return moved
        far = _typical_move(line, length, self.weight) > tuning.FAR_MOVE
        return moved.replace(subsampling=self.subsampling & far & _makes_progress(state, length))

    def resumed(self, problem: Problem, move: Array, precision_change: Array) -> Self:
        """For a neighbouring `problem`, in which rows and the precision have changed so much."""
        variances = self.factor.variances.reshape(problem.free.shape)
        trace = jnp.sum(
            per_row(jnp.abs(precision_change), variances) * variances, where=problem.free
        )
        moved = self.drifted(move + jnp.fmin(_log_change(problem, precision_change), 2 * trace))
        return moved if self.subsampling is None else moved.replace(subsampling=jnp.array(False))


class Iterated(Pytree):
    preconditioner: Preconditioner
    travel: Array  # how far the typical row has moved since that was made
    far: Array | None  # whether L-BFGS is still on its way
    # Only the true inverse rules out separation, so where that is in question a matrix finishes.
    finisher: Factored | None

    @classmethod
    def of(cls, problem: Problem, *, exact: bool) -> Self:
        zero = jnp.zeros((), problem.weights.dtype)
        eta = jax.eval_shape(problem.null_eta, problem.penalty.mean)
        hessian = jax.eval_shape(damped_hessian, problem, eta, zero)
        blank = jax.eval_shape(lambda h: preconditioner(h, problem.method.preconditioner), hessian)
        finishes = problem.method.has_matrix and not problem.all_penalised
        return cls(
            preconditioner=jax.tree.map(jnp.zeros_like, blank),
            travel=zero + jnp.inf,
            far=None if exact else jnp.array(True),
            finisher=Factored.of(problem, exact=True) if finishes else None,
        )

    def step(
        self, problem: Problem, state: State, gradient: Array, damping: Array
    ) -> tuple[NewtonStep, Self]:
        far = _is_set(self.far)
        needs_matrix: Flag = np.False_
        if self.finisher is not None:
            needs_matrix = problem.may_separate if problem.penalised else np.True_
        by_matrix = both(needs_matrix, negated(far))
        hessian = damped_hessian(problem.with_fast_sums(), state.eta, damping)

        def rebuilt(old: Self) -> Self:
            fresh = preconditioner(hessian, problem.method.preconditioner)
            return old.replace(preconditioner=fresh, travel=jnp.zeros_like(old.travel))

        def iterate(found: tuple[_Solved, Self]) -> tuple[_Solved, Self]:
            # The dearer a preconditioner is, the further rows may move before it is made again.
            tolerated = tuning.FAR_MOVE * (
                1 + problem.costs.preconditioner_in_iterations(problem.method) / 4
            )
            updated = when(~(self.travel <= tolerated) | (damping > 0), rebuilt, self)
            return updated._iterate(problem, state, gradient, hessian.rows, needs_matrix)

        def finish(found: tuple[_Solved, Self]) -> tuple[_Solved, Self]:
            assert self.finisher is not None
            solved, finisher = self.finisher.solve(problem, state, gradient, damping)
            return solved, self.replace(finisher=finisher)

        unknown = self.travel + jnp.inf
        none = _Solved(
            jnp.zeros_like(gradient), jnp.zeros_like(state.eta), unknown, jnp.array(False)
        )
        found = when(negated(by_matrix), iterate, (none, self))
        solved, updated = when(by_matrix, finish, found)
        solved = solved._replace(error=jnp.where(damping == 0, solved.error, jnp.inf))

        diagonal = updated.preconditioner.diagonal
        factor = None if updated.finisher is None else updated.finisher.factor
        if factor is not None:
            diagonal = jnp.where(by_matrix, factor.diagonal.reshape(gradient.shape), diagonal)
        newton = _newton_step(problem, state, gradient, solved, diagonal)
        return newton._replace(factor=factor, approximate=far), updated

    def _iterate(
        self,
        problem: Problem,
        state: State,
        gradient: Array,
        curvature: RowCurvature,
        needs_matrix: Flag,
    ) -> tuple[_Solved, Self]:
        """A few iterations while far away, and when near as many as the verdict needs."""
        far = _is_set(self.far)
        inverse = self.preconditioner
        sound = inverse.correlation is not None and inverse.correlation.accurate
        tightest = min(tuning.SOLVE_TOLERANCE, eps(gradient) ** 0.5)
        tight: Array | float = tuning.SOLVE_TOLERANCE
        if inverse.correlation is not None:  # it hides the directions that it cannot resolve
            tight = jnp.where(sound, tuning.SOLVE_TOLERANCE, tightest)
        handover = tuning.HANDOVER * problem.tolerance
        most = jnp.minimum(tuning.FIRST_LBFGS << state.n_iter, tuning.MOST_LBFGS)
        most = jnp.where(far, most, step_limit(gradient.size))

        def credible_size(at: lbfgs.Iterate) -> Array:
            """If the preconditioner suits H, no eigenvalue of their product exceeds its side."""
            return jnp.minimum(at.first_size, gradient.size * at.total_gain)

        def has_shrunk(at: lbfgs.Iterate, factor: Array | float) -> Array:
            return at.size <= factor**2 * credible_size(at)

        def relative_error(at: lbfgs.Iterate) -> Array:
            """As far as the penalty's curvature vouches for it."""
            bound = jnp.sqrt(at.bound)
            estimate = 2 * jnp.sqrt(jnp.abs(at.size) * at.longest)
            error = jnp.where(
                sound, jnp.clip(estimate, bound / tuning.MOST_BELOW_BOUND, bound), bound
            )
            unknown = far | problem.may_separate | ~(at.total_gain > 0)
            return jnp.where(unknown, jnp.inf, error / jnp.sqrt(at.total_gain))

        def unfinished(at: lbfgs.Iterate) -> Array:
            error = relative_error(at)
            vouched_for = error * jnp.sqrt(at.total_gain) <= problem.tolerance / 2
            enough = (error <= tuning.ACCURATE_DRIFT) & vouched_for
            # A small residual can hide a weak direction, so a solve that may end the fit goes on.
            decides = (at.total_gain <= problem.tolerance**2) & ~problem.may_separate
            solved = has_shrunk(at, jnp.where(decides & ~vouched_for, tightest, tight))
            done = jnp.where(far, at.gain <= handover**2, enough | solved)
            return ~done & (at.taken < most) & ~state.has_failed

        fast = problem.with_fast_sums()
        end = lbfgs.minimise(
            fast, state.theta, state.eta, gradient, curvature, inverse, far, unfinished
        )
        error = relative_error(end)
        proved = error <= tuning.ACCURATE_DRIFT
        error = jnp.where(~far & ~proved & has_shrunk(end, tight), 0, error)
        solved = _Solved(_centred(problem, state, end.change), end.eta_change, error, proved)
        # A class can gain weight while the rows that had any stay put.
        outworn = credible_size(end) < end.first_size
        updated = self.replace(travel=jnp.where(outworn, jnp.inf, self.travel))
        if self.far is None:
            return solved, updated
        # A matrix that will be formed anyway finishes from further off.
        arrived = end.gain <= jnp.where(needs_matrix, 1, handover**2)
        stalled = (end.gain <= 1) & (end.gain >= end.total_gain / 4)
        return solved, updated.replace(far=self.far & ~arrived & ~stalled)

    def drifted(self, move: Array) -> Self:
        return self.replace(finisher=self.finisher and self.finisher.drifted(move))

    def forgotten(self) -> Self:
        finisher = self.finisher and self.finisher.forgotten()
        return self.replace(travel=self.travel + jnp.inf, finisher=finisher)

    def after(self, state: State, line: Line, length: Array) -> Self:
        weight = jnp.sum(self.preconditioner.diagonal[0])
        return self.drifted(length * line.reach).replace(
            travel=self.travel + _typical_move(line, length, weight),
            far=None if self.far is None else self.far & _makes_progress(state, length),
        )

    def resumed(self, problem: Problem, move: Array, precision_change: Array) -> Self:
        return self.replace(
            travel=self.travel + _log_change(problem, precision_change) / 4,
            far=None if self.far is None else jnp.array(True),
            finisher=self.finisher and self.finisher.resumed(problem, move, precision_change),
        )


Direction = Factored | Iterated


def choose(problem: Problem, *, exact: bool) -> Direction:
    kind = Factored if problem.method.preconditioner is None else Iterated
    return kind.of(problem, exact=exact)


def _is_set(flag: Array | None) -> Flag:
    return np.False_ if flag is None else flag


def _centred(problem: Problem, state: State, change: Array) -> Array:
    """`change` with the best move of all classes together, which changes no probability."""
    if not recentres(problem):
        return change
    return recentred(problem.penalty, problem.free, state.theta + change) - state.theta


def _newton_step(
    problem: Problem, state: State, gradient: Array, solved: _Solved, diagonal: Array
) -> NewtonStep:
    accurate = solved.error <= tuning.ACCURATE_DRIFT
    if state.dispersion is not None:
        accurate &= ~is_far(problem, state)
    reach = problem.likelihood.reach(state.eta, solved.eta_change)
    slope = dot(gradient, solved.change)
    decrement = jnp.sqrt(jnp.abs(slope) * jnp.exp(jnp.where(accurate, solved.error, 0)))
    remaining = jnp.ones_like(decrement)
    is_plain = problem.adjustment.is_plain and problem.likelihood.is_convex
    if problem.costs.reuses_matrix and is_plain:  # it saves an iteration
        bound = jnp.expm1(solved.error + reach) * jnp.exp(reach)
        remaining = jnp.where(solved.proved, jnp.minimum(bound, 1), 1)
    return NewtonStep(
        gradient=gradient,
        change=solved.change,
        eta_change=solved.eta_change,
        slope=slope,
        decrement=decrement,
        reach=reach,
        accurate=accurate,
        remaining=remaining,
        diagonal=diagonal,
    )


def _typical_move(line: Line, length: Array, weight: Array) -> Array:
    """The root mean square of the rows' moves, weighted as in H."""
    return length * jnp.sqrt(ratio(jnp.abs(line.slope), weight))


def _makes_progress(state: State, length: Array) -> Array:
    return (length > 0.3) & (state.n_iter < tuning.MAX_APPROXIMATE_STEPS)


def _log_change(problem: Problem, precision_change: Array) -> Array:
    """The most by which the logarithm of the precision has changed."""
    now = problem.penalty.diagonal
    return jnp.max(
        jnp.abs(jnp.log(jnp.where(precision_change == 0, 1, now / (now - precision_change))))
    )
