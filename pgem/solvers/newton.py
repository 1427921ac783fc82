"""The default solver: Newton's method, damped toward EM's weights, with a line search.

With Z = [1, centred X] and the predictor eta = Z·theta + offset, each iteration takes

    g = Zᵀ·loss'(eta) + penalty'(theta)
    W = (1 - damping)·loss''(eta) + damping·omega
    change = -(ZᵀWZ + precision)⁻¹·g
    theta += length·change

Here omega is the Polya-Gamma E-step of Scott & Sun (2013), so a damping of 1 is their EM step,
which is safe anywhere. For a convex loss the damping is 0, unless the line search has cut a step
short. Under a sparse penalty, `change` minimises that same quadratic plus the penalty (proximal
Newton: Lee, Sun & Saunders 2014).

`directions` solves for the change, and `verdict` reads the status from it. Under a sparse penalty
`proximal` and `kkt` do.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.m_steps.derivatives import as_minimum
from pgem.numerics import eps, select, when
from pgem.numerics.control import Flag
from pgem.numerics.differentiation import constant, with_derivatives_of
from pgem.numerics.driving import drive
from pgem.objective import Problem
from pgem.objective.damping import damped_hessian, least_damping
from pgem.results import RUNNING, Status, status_of
from pgem.solvers import directions, kkt, tuning
from pgem.solvers.base import NewtonStep, Solver, State, advance, best_dispersion, is_far
from pgem.solvers.directions import Direction
from pgem.solvers.line_search import Line, line_search, reversible_search
from pgem.solvers.proximal import Proximal
from pgem.solvers.verdict import verdict

Verdict = Callable[[Problem, State, NewtonStep], Array]


class Memory(NamedTuple):
    damping: Array
    direction: Direction | None  # for a smooth objective
    proximal: Proximal | None  # for a sparse one

    @classmethod
    def of(cls, problem: Problem, *, exact: bool = False) -> "Memory":
        """With `exact`, no step approximates the Hessian."""
        sparse = problem.penalty.sparse is not None
        direction = None
        if not sparse or problem.smooth_part is not None:
            direction = directions.choose(problem.smooth(), exact=exact or sparse)
        damping = jnp.zeros((), problem.weights.dtype)
        return cls(damping, direction, Proximal.of(problem) if sparse else None)

    def resumed(self, problem: Problem, move: Array, precision_change: Array) -> "Memory":
        """For a neighbouring `problem`, in which rows and the precision have changed so much."""
        if self.proximal is not None:
            return self.restarted(np.False_)
        direction = self.direction and self.direction.resumed(problem, move, precision_change)
        return Memory(jnp.zeros_like(self.damping), direction, None)

    def restarted(self, other_columns: Flag, afresh: Flag = np.False_) -> "Memory":
        """For another stage of the same fit, which may free `other_columns` or start `afresh`."""
        return Memory(
            jnp.zeros_like(self.damping),
            self.direction and select(other_columns, self.direction.forgotten(), self.direction),
            self.proximal and self.proximal.resumed(afresh),
        )


def descend(problem: Problem, state: State, max_iter: Array, judge: Verdict = verdict) -> State:
    """Step until the fit has converged or failed, or has been measured after `max_iter` steps.

    If the problem `keeps_factor`, its last Cholesky factor is of the Hessian at the answer.
    """
    work = problem.costs.step(problem.method)
    first: tuple[State, Flag] = (state, np.True_)
    # Newton's loop: `drive` repeats `_counted_step` while `_is_running`.
    return drive(_is_running, _counted_step, (problem, max_iter), first, work, judge)[0]


def _is_running(constants: tuple[Problem, Array], last: tuple[State, Flag]) -> Array:
    state, may_have_moved = last
    unfinished = state.status == RUNNING
    if constants[0].keeps_factor:  # `drift` is how far eta has moved since it was factorised
        unfinished |= state.memory.direction.drift > max(eps(state.eta) ** 0.6, 1e-8)
    return unfinished & may_have_moved


def _counted_step(
    constants: tuple[Problem, Array], last: tuple[State, Flag], judge: Verdict
) -> tuple[State, Flag]:
    problem, max_iter = constants
    state = last[0]
    may_move = (state.status == RUNNING) & (state.n_iter < max_iter)
    return step(problem, state, may_move, judge), may_move


def step(problem: Problem, state: State, may_move: Array, judge: Verdict = verdict) -> State:
    """Measure the distance from the optimum, set the status, and move on if that is called for.

    The status is judged before the move, which a smooth fit that has converged still makes.
    """
    problem, state, line = _line_and_status(problem, state, may_move, judge)
    return _take_step(problem, state, line, line_search(problem, state, line))


def _line_and_status(
    problem: Problem, state: State, may_move: Array, judge: Verdict
) -> tuple[Problem, State, Line]:
    state = _with_best_dispersion(problem, state)
    # This fixes an unknown r and majorises Firth's term. Other problems stay as they are.
    problem = problem.at(state.dispersion).tangent(state.eta)
    if not problem.likelihood.is_convex:  # a zero part that has run to -inf is held there
        problem = problem.short_of_limits(state.eta)
        damping = jnp.maximum(state.memory.damping, least_damping(problem, state.theta, state.eta))
        state = state.replace(memory=state.memory._replace(damping=damping))
    gradient = problem.gradient(state.theta, state.eta)

    def smooth(_: object) -> tuple[State, Line]:
        return _newton_line(problem.smooth(), state, gradient, may_move, judge)

    def sparse(_: object) -> tuple[State, Line]:
        return _proximal_line(problem, state, gradient, may_move)

    found = state, Line.none(state)
    if problem.penalty.sparse is None:
        found = smooth(found)
    elif problem.smooth_part is None:
        found = sparse(found)
    else:
        found = when(problem.smooth_part, smooth, found)
        found = when(~problem.smooth_part, sparse, found)
    return problem, *found


def _with_best_dispersion(problem: Problem, state: State) -> State:
    dispersion = best_dispersion(problem, state, is_far(problem, state))
    memory: Memory = state.memory
    if dispersion is not None and state.dispersion is not None and memory.direction is not None:
        change = jnp.abs(jnp.log(dispersion / state.dispersion))
        memory = memory._replace(direction=memory.direction.drifted(change))
    return state.replace(dispersion=dispersion, memory=memory)


def _newton_line(
    problem: Problem, state: State, gradient: Array, may_move: Array, judge: Verdict
) -> tuple[State, Line]:
    memory: Memory = state.memory
    assert memory.direction is not None
    # This solves H·change = -gradient, by a Cholesky factor or, with many columns, by iteration.
    # If it may not move it only measures: with no damping, and no credit for taking the step.
    newton, direction = memory.direction.step(problem, state, gradient, memory.damping * may_move)
    newton = newton._replace(remaining=jnp.where(may_move, newton.remaining, 1))
    status = jnp.where(state.status == RUNNING, judge(problem, state, newton), state.status)
    line = Line(
        change=newton.change,
        eta_change=newton.eta_change,
        reach=newton.reach,
        slope=newton.slope,
        penalty_slope=jnp.zeros_like(newton.reach),
        longest=jnp.full_like(newton.reach, tuning.LONGEST_STEP),
        wanted=may_move & ~state.has_failed & (status != Status.SEPARATED),
        surely_downhill=newton.accurate & (newton.reach < tuning.SURELY_DOWNHILL),
        # Neither an approximation that misleads nor rounding calls for damping.
        damps_if_short=~newton.approximate
        & ~(newton.accurate & (newton.decrement <= problem.tolerance)),
    )
    residual = newton.decrement * jnp.where(status == Status.CONVERGED, newton.remaining, 1)
    memory = memory._replace(direction=direction)
    return state.replace(status=status, residual=residual, memory=memory), line


def _proximal_line(
    problem: Problem, state: State, gradient: Array, may_move: Array
) -> tuple[State, Line]:
    memory: Memory = state.memory
    assert memory.proximal is not None
    gain = memory.proximal.gain
    conditions = kkt.examine(problem, state.theta, state.eta, gradient, state.residual, gain)
    status = status_of((state.has_failed, state.status), otherwise=conditions.status)
    wanted = may_move & (status == RUNNING)
    line, proximal = memory.proximal.line(problem, state, conditions, memory.damping, wanted)
    memory = memory._replace(proximal=proximal)
    return state.replace(status=status, residual=conditions.residual, memory=memory), line


def _take_step(problem: Problem, state: State, line: Line, length: Array) -> State:
    moved = advance(problem, state, line.change, line.eta_change, length)
    if (bounds := problem.penalty.bounds) is not None:
        moved = moved.replace(theta=bounds.snapped(state.theta, line.change, moved.theta))

    damping, direction, proximal = state.memory
    memory = Memory(
        _next_damping(damping, line, length),
        direction and direction.after(state, line, length),
        proximal and proximal.after(line, length),
    )
    return moved.replace(n_iter=state.n_iter + line.wanted, memory=memory)


def _next_damping(damping: Array, line: Line, length: Array) -> Array:
    """1 after a step that was cut to under a tenth, unless it was 1; else a hundredth as much."""
    cut_short = line.wanted & line.damps_if_short & (length < 0.1)
    relaxed = jnp.where(damping > 1e-5, damping / 100, 0)
    return jnp.where(cut_short & (damping < 1), 1, relaxed)


class AcceleratedEM(Solver):
    """Newton's method with a line search, falling back on EM's weights. The default.

    Each step uses the observed curvature, which is EM's omega less the missing information, and
    searches along its line so that it cannot go uphill. If the search cuts a step to under a
    tenth, and it was an exact step of Newton's, the next uses omega itself, which is safe anywhere.

    On large data the first steps take their curvature from a sample of rows, and the last reuse
    one matrix. With many columns or classes, L-BFGS and conjugate gradients take that matrix's
    place. Under a sparse penalty each step is solved by an active-set method on a working set of
    columns, or by projected conjugate gradients.

    >>> int(pgem.fit([[0.0], [1.0], [3.0]], [0, 1, 0], solver=pgem.AcceleratedEM()).n_iter) < 6
    True
    """

    self_checking: ClassVar[bool] = True

    def remember(self, problem: Problem, state: State) -> Memory:
        return Memory.of(problem)

    def update(self, problem: Problem, state: State) -> State:
        """For a caller who steps by hand: `fit` uses `descend`.

        It has the derivatives of an exact step, where an old or a sampled matrix stood in.
        """
        held = constant((problem, state))
        _, measured, line = _line_and_status(*held, jnp.array(True), verdict)
        theta, eta, r = state.theta, state.eta, best_dispersion(problem, state, coarse=False)
        local = problem.at(r).tangent(eta)
        gradient = local.gradient(theta, eta)
        hessian = damped_hessian(local, eta, constant(state.memory.damping))
        change = as_minimum(line.change, theta, gradient, hessian)
        sparse = local.penalty.sparse
        chord = jnp.zeros_like(line.slope) if sparse is None else sparse.rise(theta, theta + change)
        line = line._replace(
            change=change,
            eta_change=with_derivatives_of(line.eta_change, local.eta_change(change)),
            slope=with_derivatives_of(line.slope, jnp.sum(gradient * change) + chord),
            penalty_slope=with_derivatives_of(line.penalty_slope, chord),
        )
        state = measured.replace(theta=theta, eta=eta, dispersion=r)
        moved = _take_step(local, state, line, reversible_search(local, state, line))
        return moved.replace(memory=constant(moved.memory))
