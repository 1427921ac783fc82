"""The proximal Newton step (Lee, Sun & Saunders 2014), for a sparse penalty or bounds.

    target = argmin  gᵀ(t - theta) + (t - theta)ᵀ·H·(t - theta)/2 + penalty(t)

`m_steps.active_set` finds the target, or `projected_cg` if H is not formed. A concave penalty is
first replaced by its tangent at theta, a weighted lasso that lies above it (Zou & Li 2008). H may
be old, since the KKT conditions are checked on the true gradient.
"""

import math
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from pgem.m_steps import Surrogate, active_set, group_newton, projected_cg
from pgem.m_steps.derivatives import as_minimum
from pgem.numerics import count, dot, eps, identity, select, when
from pgem.numerics.control import Flag
from pgem.numerics.differentiation import constant
from pgem.numerics.linalg import require_matrix_fits
from pgem.numerics.pytree import Pytree
from pgem.objective import Problem
from pgem.objective.classes import recentred
from pgem.objective.damping import damped_hessian
from pgem.objective.preconditioner import Preconditioner, preconditioner
from pgem.penalties import PenaltyTerms
from pgem.penalties.groups import GroupTerms
from pgem.solvers import tuning
from pgem.solvers.base import State
from pgem.solvers.kkt import KKT
from pgem.solvers.line_search import Line


class Proximal(Pytree):
    """What one proximal step leaves for the next."""

    kept: Array | Preconditioner  # H if it is formed, or else what stands in for its inverse
    drift: Array  # the most that a row has moved since that was made
    violations: Array  # as last measured, and -inf before that
    worst: Array  # of those before the last step
    gain: Array  # the change in the objective that the last step foretold, even if it failed
    uphill: Array  # how many steps in a row have pointed that way
    slopes: Array | None  # of a concave penalty's tangent, in the last step

    @classmethod
    def of(cls, problem: Problem) -> Self:
        zeros = jnp.zeros(problem.free.shape, problem.weights.dtype)
        zero = jnp.zeros((), zeros.dtype)
        sparse = problem.penalty.sparse
        assert sparse is not None
        blank = jax.eval_shape(lambda own: _to_keep(own, own.null_eta(zeros), zero, zero), problem)
        return cls(
            kept=jax.tree.map(jnp.zeros_like, blank),
            drift=zero + jnp.inf,
            violations=zeros - jnp.inf,
            worst=zero,
            gain=zero + jnp.inf,
            uphill=zero,
            slopes=None if sparse.is_convex else zeros,
        )

    def after(self, line: Line, length: Array) -> Self:
        return self.replace(
            drift=self.drift + length * line.reach,
            gain=jnp.abs(line.slope),
            uphill=jnp.where(line.slope > 0, self.uphill + 1, 0),
        )

    def resumed(self, afresh: Flag) -> Self:
        """For a nearby problem, after an unknown move. `afresh`, the matrix is renewed."""
        worst = select(
            afresh, jnp.full_like(self.worst, -jnp.inf), jnp.full_like(self.worst, jnp.inf)
        )
        return self.replace(drift=self.drift + 1, worst=worst)

    def line(
        self, problem: Problem, state: State, kkt: KKT, damping: Array, wanted: Array
    ) -> tuple[Line, Self]:
        theta = state.theta
        sparse = problem.penalty.sparse
        assert sparse is not None
        updated = self._renewed(problem, state, kkt, damping, wanted)

        def toward_target(_: Line) -> Line:
            if isinstance(kept := updated.kept, Preconditioner):
                hessian = damped_hessian(problem, state.eta, damping)
                quadratic = active_set.of_products(hessian, kept)
                drift = jnp.zeros_like(updated.drift)
            else:
                quadratic = active_set.of_matrix(kept)
                drift = updated.drift
            # Under vmap a member that has ended is stepped all the same; it should hold up no one.
            allowed = jnp.where(wanted, kkt.allowed, jnp.inf)
            aim = target(quadratic, problem.penalty, theta, kkt.gradient, allowed)
            if problem.coordinates.symmetric and problem.penalty.bounds is None:
                aim = recentred_if_no_worse(problem.penalty, problem.free, theta, aim)
            eta_change = problem.eta_change(aim - theta)
            reach = problem.likelihood.reach(state.eta, eta_change)
            # Between theta and the target, the penalty lies below its chord.
            chord = sparse.rise(theta, aim)
            # A matrix that saturated rows have left singular may yield no move, time after time.
            stuck = jnp.isclose(kkt.worst, self.worst, 1e-3, 0) & (reach == 0)
            return Line(
                change=aim - theta,
                eta_change=eta_change,
                reach=reach,
                slope=dot(kkt.gradient, aim - theta) + chord,
                penalty_slope=chord,
                longest=jnp.ones_like(reach),
                wanted=wanted,
                surely_downhill=(reach + drift < tuning.SURELY_DOWNHILL / 2) & ~stuck,
                damps_if_short=drift == 0,
            )

        line = when(wanted, toward_target, Line.none(state))
        worst = jnp.where(wanted, kkt.worst, self.worst)
        return line, updated.replace(violations=kkt.violations, worst=worst)

    def _renewed(
        self, problem: Problem, state: State, kkt: KKT, damping: Array, wanted: Array
    ) -> Self:
        """With what is kept made anew, if the last step shows that it no longer serves."""
        worst = kkt.worst
        slopes = None
        if self.slopes is not None:  # what a new tangent adds is no fault of the matrix
            slopes = problem.penalty.slopes(state.theta)
            worst = jnp.max(kkt.violations - jnp.abs(slopes - self.slopes) / kkt.allowed)

        def rebuilt(old: Self) -> Self:
            kept = _to_keep(problem, state.eta, damping, self.uphill)
            return old.replace(kept=kept, drift=jnp.zeros_like(old.drift))

        outworn = self.drift >= (
            tuning.FURTHEST_DRIFT if problem.method.preconditioner else jnp.inf
        )
        stale = (worst > tuning.CONTRACTION * self.worst) | outworn | (damping > 0)
        return when(wanted & stale, rebuilt, self.replace(slopes=slopes))


def _to_keep(problem: Problem, eta: Array, damping: Array, uphill: Array) -> Array | Preconditioner:
    hessian = damped_hessian(problem, eta, damping)
    if problem.method.preconditioner:
        return preconditioner(hessian)
    # A step also fails if rounding has left the matrix indefinite, and the quadratic unbounded.
    matrix = hessian.matrix()
    lift = jnp.where(damping > 0, math.sqrt(len(matrix)) * eps(matrix), 0).astype(matrix.dtype)
    # If that fails at both dampings, it doubles until it has made up for the rounding.
    lift *= 2 ** jnp.clip(uphill - 2, 0, tuning.MOST_DOUBLINGS)
    return jnp.where(identity(len(matrix)), matrix * (1 + lift), matrix)


def target(
    quadratic: active_set.Quadratic,
    penalty: PenaltyTerms,
    theta: Array,
    gradient: Array,
    allowed: Array,
) -> Array:
    """Near the minimum of the quadratic plus the sparse penalty, or plus its tangent."""
    if isinstance(penalty.sparse, GroupTerms):
        return group_newton.minimise(quadratic, penalty.sparse, theta, gradient, allowed)
    minimise = active_set.minimise if quadratic.has_matrix else projected_cg.minimise
    return minimise(quadratic, theta, gradient, penalty.slopes(theta), allowed, penalty.bounds)


def descended(
    quadratic: active_set.Quadratic,
    penalty: PenaltyTerms,
    theta: Array,
    gradient: Array,
    allowed: Array,
    rounds: int,
    *,
    lasso_rounds: int = 0,
    recentring: Array | None = None,
) -> Array:
    """The last of so many `target`s, each from the one before. The first may be the lasso's.

    `recentring` holds the free parameters of a multinomial that each is to be recentred in.
    """

    def improved(i: Array, at: Array) -> Array:
        staged = penalty.as_lasso_if(i < lasso_rounds) if lasso_rounds else penalty
        aim = target(quadratic, staged, at, gradient + quadratic.apply(at - theta), allowed)
        return aim if recentring is None else recentred_if_no_worse(penalty, recentring, at, aim)

    return count(0, rounds, improved, theta)


def minimum(surrogate: Surrogate) -> Array:
    """The step to the minimum of a quadratic plus its sparse penalty; if concave, a local one."""
    theta, gradient, hessian = constant((surrogate.theta, surrogate.gradient, surrogate.hessian))
    require_matrix_fits(
        theta.size, "A sparse M-step on Sites", "Use e_step and CoordinateDescent()."
    )
    quadratic = active_set.of_matrix(hessian.matrix())
    scale = jnp.sqrt(quadratic.diagonal).reshape(theta.shape)
    allowed = jnp.where(hessian.free & (scale > 0), eps(theta) ** 0.7 * scale, jnp.inf)
    end = descended(
        quadratic,
        hessian.penalty,
        theta,
        gradient,
        allowed,
        tuning.TANGENT_ROUNDS,
        lasso_rounds=tuning.TANGENT_ROUNDS // 4,
    )
    given = surrogate.hessian
    there = surrogate.gradient + given(end - surrogate.theta)
    return end + as_minimum(jnp.zeros_like(end), end, there, given) - surrogate.theta


def recentred_if_no_worse(penalty: PenaltyTerms, free: Array, theta: Array, target: Array) -> Array:
    """`target`, recentred in the rows where that does not raise the penalty's tangent at `theta`.

    Only the penalty resists moving all classes together. In a column of large units it is lost in
    rounding, and the solve can wander so far that eta loses its digits.
    """
    sparse = penalty.sparse
    assert sparse is not None
    centred = recentred(penalty, free, target)
    rise = jnp.sum(
        sparse.slopes(theta) * (jnp.abs(centred) - jnp.abs(target)), axis=1, keepdims=True
    )
    rise = rise if sparse.by_coordinate else sparse.rise(target, centred)
    return jnp.where(rise <= 0, centred, target)
