"""The default solver for the members of a grid on an accelerator, made of products.

Members share X, and a `SharedMatrix` G in the place of their Hessians. In each turn they all take

    g = Zᵀ·loss'(eta)
    change = argmin  gᵀ·change + stiffness·changeᵀ·G·change/2 + penalty(theta + change)
    theta += length·change

This is the paper's M-step with each member's omega replaced by one number. Under a ridge it is one
solve, which is made conjugate to the last change (Hestenes & Stiefel 1952). Under a lasso it is a
few steps of `admm`, and the stiffness is the curvature that the last change met (Barzilai & Borwein
1988). Every loop within a turn is counted, so the host does not wait in it.

G is made anew every few turns from the members that are left, and so comes to suit the slow ones.
In the end they take turns to have it to themselves, which is Newton's method.

This is one member's code. Of the `vmap`s around it, `sharing` marks those that have one matrix.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem.families import RowCurvature
from pgem.m_steps import admm
from pgem.numerics import either, finite_or_zero, per_row, ratio, scrambled, select, together, when
from pgem.numerics.control import loop_together
from pgem.numerics.deferring import across_members
from pgem.objective import Problem
from pgem.objective.classes import recentred
from pgem.objective.damping import positive_curvature
from pgem.objective.shared_matrix import Mean, SharedMatrix
from pgem.penalties.terms import SparseTerms
from pgem.results import RUNNING, Status, status_of
from pgem.solvers import kkt, tuning
from pgem.solvers.base import NewtonStep, State
from pgem.solvers.line_search import Line, line_search
from pgem.solvers.verdict import verdict

_STALLED = 5 * tuning.GRID_REFRESH


class _Conjugate(NamedTuple):
    """What a step under a ridge leaves for the next."""

    change: Array
    gradient: Array
    stretch: Array  # the most by which the shared curvature has exceeded the member's


class _Proximal(NamedTuple):
    """And one under a lasso."""

    splitting: admm.Progress
    gain: Array  # what it had at stake
    stretch: Array  # the shared curvature over the member's, along it


class _Turn(NamedTuple):
    number: Array
    matrix: Any  # a `SharedMatrix`
    state: State
    running: Array  # whether the member is still to be measured
    best: Array  # its distance when it last came nearer
    idle: Array  # turns since then


def suits(problem: Problem) -> bool:
    """Whether it is a ridge, a lasso or an elastic net, of a shape that a shared matrix serves."""
    penalty = problem.penalty
    kinks = penalty.sparse
    lasso = kinks is None or (type(kinks) is SparseTerms and kinks.is_convex)
    plain = problem.penalised and problem.adjustment.is_plain and penalty.bounds is None
    plain &= problem.owners is None and not problem.design.n_levels
    return plain and lasso and penalty.precision.ndim == 1 and problem.costs.shares_matrix


def descend(problem: Problem, state: State, max_iter: Array, sharing: Sequence[bool]) -> State:
    """As `newton.descend`, for a problem whose optimum is known to be finite."""

    def turn(last: _Turn) -> _Turn:
        due = last.number % tuning.GRID_REFRESH == 0
        last = either(due, lambda: _refreshed(problem, last, sharing), lambda: last)
        return _step(problem, last, max_iter)

    zeros, one = jnp.zeros_like(state.theta), jnp.ones((), state.theta.dtype)
    memory: _Conjugate | _Proximal = _Conjugate(zeros, zeros, one)
    if problem.penalty.sparse is not None:
        memory = _Proximal(admm.Progress.none(zeros), one * jnp.inf, one)
    none, state = jnp.int32(0), state.replace(memory=memory)
    first = _Turn(none, None, state, state.status == RUNNING, one * jnp.inf, none)
    like = jax.eval_shape(lambda: _refreshed(problem, first, sharing).matrix)
    first = first._replace(matrix=jax.tree.map(jnp.zeros_like, like))
    return loop_together(lambda at: at.running, turn, first).state.replace(memory=None)


def _refreshed(problem: Problem, last: _Turn, sharing: Sequence[bool]) -> _Turn:
    state = last.state
    rows = positive_curvature(problem, state.eta)
    matrix = SharedMatrix.of(problem, state.theta, rows, _mean_over(sharing, last))
    if problem.penalty.sparse is None:  # eta is a sum of changes, whose rounding is shed here
        state = state.replace(eta=problem.predictor(state.theta))
    memory = state.memory._replace(stretch=jnp.sqrt(state.memory.stretch))
    return last._replace(matrix=matrix, state=state.replace(memory=memory))


def _mean_over(sharing: Sequence[bool], turn: _Turn) -> Mean:
    """Over the members that are running, or over one of them by lot."""
    ticket = lax.bitcast_convert_type(turn.best.astype(jnp.float32), jnp.uint32)
    lot = scrambled(scrambled(ticket + scrambled(turn.number.astype(jnp.uint32))))
    lot = jnp.where(turn.running, lot, 0)
    alone = (turn.number >= tuning.GRID_PATIENCE) & (turn.number % (2 * tuning.GRID_REFRESH) == 0)
    counts = turn.running & (~alone | (lot == across_members(jnp.max, lot, sharing)))

    def total(values: Array) -> Array:
        # A member that has overflowed must not spoil the others' matrix.
        return across_members(jnp.sum, jnp.where(counts, finite_or_zero(values), 0), sharing)

    count = jnp.maximum(total(jnp.ones_like(turn.best)), 1)
    return lambda values: total(values) / count


def _step(problem: Problem, last: _Turn, max_iter: Array) -> _Turn:
    """Measure the distance from the optimum, set the status, and move on if that is called for."""
    state = last.state
    # In every class, since centring a column mixes in the intercept's gradient in a pinned one.
    gradient = problem.design.rmatvec(problem.likelihood.gradient(state.eta))
    gradient = jnp.where(per_row(problem.columns, gradient), gradient, 0)
    # Rounding is blamed only when many turns have not helped, since one alone may well not.
    stalled = last.idle >= _STALLED
    before = state.replace(residual=jnp.where(stalled, tuning.GRID_PROGRESS * last.best, jnp.inf))
    line_of = _ridge_line if problem.penalty.sparse is None else _lasso_line
    judged, line = line_of(problem, last.matrix, before, gradient)

    finite = jnp.isfinite(line.slope + line.reach)
    broken = ~finite & (judged.status == RUNNING)
    # The distance swings from turn to turn, and a stalled member waits for one of its better ones.
    waits = stalled & (judged.residual > last.best * last.idle.astype(last.best.dtype) / _STALLED)
    status = status_of(
        (broken, Status.NUMERICAL_FAILURE), (waits, RUNNING), otherwise=judged.status
    )
    status, residual = select(
        last.running, (status, judged.residual), (state.status, state.residual)
    )
    may_move = last.running & finite & (state.n_iter < max_iter)
    state = judged.replace(status=status, residual=residual)
    running = may_move & (status == RUNNING)
    # A smooth fit that has converged still takes its step.
    wanted = may_move if problem.penalty.sparse is None else running
    state = _moved(problem, state, line._replace(wanted=wanted))
    nearer = residual < tuning.GRID_PROGRESS * last.best
    best, idle = jnp.where(nearer, residual, last.best), jnp.where(nearer, 0, last.idle + 1)
    return _Turn(last.number + 1, last.matrix, state, running, best, idle)


def _moved(problem: Problem, state: State, line: Line) -> State:
    moves = line.wanted & (line.slope < 0)
    safe = jnp.minimum(tuning.SURELY_DOWNHILL / 2 / line.reach, 1)
    length = when(
        moves & (safe < 1),
        lambda safe: jnp.maximum(line_search(problem, state, line, tuning.GRID_TRIALS), safe),
        safe,
    )
    theta = jnp.where(moves, state.theta + length * line.change, state.theta)
    state = state.replace(theta=theta, n_iter=state.n_iter + line.wanted)
    if problem.penalty.sparse is None:
        return state.replace(eta=jnp.where(moves, state.eta + length * line.eta_change, state.eta))
    # ADMM goes on from its last change unless that was taken.
    splitting = state.memory.splitting
    splitting = splitting._replace(change=jnp.where(moves, 0, splitting.change))
    # The KKT conditions are to hold at theta as it was rounded.
    eta = problem.predictor(theta)
    return state.replace(eta=eta, memory=state.memory._replace(splitting=splitting))


def _ridge_line(
    problem: Problem, matrix: SharedMatrix, state: State, gradient: Array
) -> tuple[State, Line]:
    last: _Conjugate = state.memory
    rows = positive_curvature(problem, state.eta)
    gradient += problem.penalty.gradient(state.theta)
    precision = per_row(problem.penalty.diagonal, gradient)
    stiffness = jnp.sum(rows.diagonal)
    strength = jnp.max(ratio(precision, matrix.metric))
    solve = matrix.inverse(problem, stiffness, strength)
    downhill = _in_theta(problem, matrix, state.theta, solve(-matrix.centred(gradient)))

    rise = gradient - last.gradient
    size, overlap, energy, old_slope = together(
        sums=[-gradient * downhill, -rise * downhill, rise * last.change, gradient * last.change]
    )
    share = jnp.maximum(ratio(overlap, energy), 0)
    share = jnp.where(share * old_slope < size / 2, share, 0)
    change = downhill + share * last.change
    line, _ = _line(problem, state, rows, change, share * old_slope - size)

    stretch = jnp.maximum(last.stretch, ratio(-line.slope, size))
    unseen = ratio(matrix.least_strength(problem, stiffness), strength)
    decrement = tuning.GRID_MARGIN * jnp.sqrt(jnp.abs(size) * jnp.maximum(stretch, unseen))
    extent = jnp.pad(problem.design.extent, (1, 0), constant_values=1)
    step = NewtonStep(
        gradient=gradient,
        change=line.change,
        eta_change=line.eta_change,
        slope=line.slope,
        decrement=decrement,
        reach=line.reach,
        accurate=jnp.array(True),
        remaining=jnp.ones_like(size),
        diagonal=stiffness * per_row(extent**2, gradient) + precision,
    )
    memory = _Conjugate(change, gradient, stretch)
    return state.replace(
        status=verdict(problem, state, step), residual=decrement, memory=memory
    ), line


def _lasso_line(
    problem: Problem, matrix: SharedMatrix, state: State, gradient: Array
) -> tuple[State, Line]:
    last: _Proximal = state.memory
    theta, sparse = state.theta, problem.penalty.sparse
    assert sparse is not None
    smooth = jnp.where(problem.free, gradient + problem.penalty.gradient(theta), 0)
    conditions = kkt.examine(problem, theta, state.eta, smooth, state.residual, last.gain)

    rows = positive_curvature(problem, state.eta)
    total = jnp.sum(rows.diagonal)
    stiffness = total / last.stretch
    splitting = admm.advance(
        problem,
        theta,
        matrix.centred(gradient),
        stiffness * matrix.metric,
        lambda rho: matrix.inverse(problem, stiffness, rho * stiffness),
        last.splitting,
    )
    change = _in_theta(problem, matrix, theta, splitting.change)
    # Between theta and the target, the penalty lies below its chord.
    chord = sparse.rise(theta, theta + change)
    line, stretch = _line(problem, state, rows, change, jnp.sum(smooth * change) + chord, chord)

    shared = total * jnp.sum(line.eta_change * matrix.rows(line.eta_change))
    stretch = ratio(shared, stretch)
    memory = _Proximal(
        splitting, jnp.abs(line.slope), jnp.where(stretch > 0, stretch, last.stretch)
    )
    state = state.replace(status=conditions.status, residual=conditions.residual, memory=memory)
    return state, line


def _in_theta(problem: Problem, matrix: SharedMatrix, theta: Array, change: Array) -> Array:
    """From a `change` in the centred columns, with the best move of all classes together."""
    change = matrix.uncentred(change)
    if not problem.coordinates.symmetric:
        return jnp.where(problem.free, change, 0)
    change = jnp.where(problem.free, change - jnp.where(problem.free[:, :1], 0, change[:, :1]), 0)
    return recentred(problem.penalty, problem.free, theta + change) - theta


def _line(
    problem: Problem,
    state: State,
    rows: RowCurvature,
    change: Array,
    slope: Array,
    chord: Array | None = None,
) -> tuple[Line, Array]:
    """`change`, scaled to the minimum of the member's quadratic; and the rows' curvature on it."""
    eta_change = problem.eta_change(change)
    curvature = jnp.sum(eta_change * rows(eta_change))
    length = ratio(-slope, curvature + jnp.sum(change * problem.penalty.times(change)))
    if chord is not None:
        length = jnp.where(length < tuning.MOST_OF_THE_WAY, length, 1)
    line = Line.none(state)._replace(
        change=length * change,
        eta_change=length * eta_change,
        reach=length * problem.likelihood.reach(state.eta, eta_change),
        slope=length * slope,
        penalty_slope=length * (0 if chord is None else chord),
        longest=jnp.full_like(length, tuning.GRID_LONGEST if chord is None else 1),
    )
    return line, length**2 * curvature
