"""Minimising a quadratic plus a group lasso, by Newton's method on the groups that are not zero.

    minimise  gᵀs + sᵀHs/2 + sum over groups of slope·|theta + s|     (Yuan & Lin 2006)

Away from zero a norm is smooth, so a few solves reach the optimum however correlated the columns
are. A group that a step would turn inside out stops at zero. Zeros that break the KKT conditions
are let in once the rest have settled, along their steepest descent, on which the penalty is linear.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pgem.m_steps import tuning
from pgem.m_steps.active_set import Quadratic
from pgem.numerics import dot, eps, loop, per_row, ratio
from pgem.numerics.linalg import Operator
from pgem.penalties.groups import GroupCurvature, GroupTerms
from pgem.penalties.terms import soft_threshold


class _GroupRound(NamedTuple):
    at: Array
    gradient: Array
    excess: Array  # in units of the allowance
    settled: Array  # whether the last step went all the way
    longest: Array
    rounds: Array


def minimise(
    quadratic: Quadratic, terms: GroupTerms, theta: Array, gradient: Array, allowed: Array
) -> Array:
    """As `active_set.minimise`."""
    movable = jnp.isfinite(allowed)
    diagonal = quadratic.diagonal.reshape(theta.shape)
    units = per_row(terms.units, theta)
    totals = terms.grouping.totals

    def violations(at: Array, gradient: Array) -> Array:
        return jnp.where(movable, terms.excess(at, gradient, None) / allowed, 0)

    def let_in(this: _GroupRound) -> tuple[Array, Array]:
        at = this.at
        gradient = this.gradient
        held = terms.holds(at)
        settled = this.settled | (jnp.max(jnp.where(held, 0, this.excess)) <= goal)
        waiting = held & (this.excess > 0) & settled
        zeroed = terms.is_zeroed(at)
        bar = jnp.where(
            jnp.sum(waiting) > tuning.CROWD, jnp.max(jnp.where(waiting, this.excess, 0)) / 2, 0
        )
        chosen = waiting & (this.excess >= bar)
        left, norm = terms.pulls(gradient)
        ray = ratio(-left, units * norm)
        gain = ratio(norm - per_row(terms.strengths, at), totals(diagonal * ray**2))
        whole = jnp.where(totals((chosen & zeroed).astype(at.dtype)) > 0, gain * ray, 0)
        alone = ratio(
            -soft_threshold(gradient, terms.slopes(at)), diagonal + terms.curvature(at).diagonal
        )
        direction = jnp.where(zeroed, whole, jnp.where(chosen, alone, 0))
        pushed = jnp.where(movable, quadratic.apply(direction), 0)
        fall = -dot(gradient, direction) - terms.rise(at, at + direction)
        length = jnp.clip(ratio(fall, dot(direction, pushed)), 0, 1)
        return at + length * direction, gradient + length * pushed

    def next_round(this: _GroupRound) -> _GroupRound:
        at, gradient = let_in(this)
        face = movable & ~terms.holds(at)
        curvature = _tempered(terms.curvature(at), diagonal)
        pull = jnp.where(face, gradient + terms.gradient(at), 0)
        newton = quadratic.solve_with(
            face, -pull, curvature, _preconditioner(diagonal, curvature, face)
        )

        inward = -totals(units**2 * at * newton)
        to_zero = jnp.where(
            (inward > 0) & (curvature.diagonal > 0), terms.norms(at) ** 2 / inward, jnp.inf
        )
        crossing = (terms.slopes(at) > 0) & (at * newton < 0)
        to_zero = jnp.fmin(to_zero, jnp.where(crossing, -at / newton, jnp.inf))
        lengths = [
            *(this.longest * share for share in tuning.GROUP_LENGTHS),
            jnp.minimum(jnp.min(to_zero), 1),
        ]
        tries = jnp.stack([jnp.where(to_zero <= t, -at, t * newton) for t in lengths])
        pushes = jnp.where(movable, jax.vmap(quadratic.apply)(tries), 0)
        rises = jnp.sum((tries * (gradient + pushes / 2)).reshape(len(tries), -1), axis=1)
        rises += jax.vmap(lambda change: terms.rise(at, at + change))(tries)
        best = jnp.argmin(jnp.where(jnp.isnan(rises), jnp.inf, rises))
        fell = rises[best] < 0
        at = jnp.where(fell, at + tries[best], at)
        gradient = jnp.where(fell, gradient + pushes[best], gradient)
        settled = jnp.min(to_zero) > 1
        longest = jnp.where(fell, jnp.minimum(30 * this.longest, 1), this.longest / 30)
        return _GroupRound(
            at, gradient, violations(at, gradient), settled, longest, this.rounds + 1
        )

    def unfinished(this: _GroupRound) -> Array:
        return (
            (jnp.max(this.excess) > goal)
            & (this.rounds < tuning.MAX_ROUNDS)
            & (this.longest > tuning.SHORTEST_LENGTH)
        )

    excess = violations(theta, gradient)
    goal = jnp.maximum(0.3, quadratic.forcing * jnp.max(excess))
    start = _GroupRound(
        theta, gradient, excess, jnp.array(True), jnp.ones((), theta.dtype), jnp.int32(0)
    )
    return loop(unfinished, next_round, start).at


def _tempered(curvature: GroupCurvature, diagonal: Array) -> GroupCurvature:
    """Near zero a norm bends so sharply that the quadratic would be lost in its rounding."""
    beside = curvature.grouping.totals(ratio(curvature.radial, curvature.diagonal) ** 2 * diagonal)
    share = jnp.where(beside > 0, jnp.minimum(beside * eps(diagonal) ** -0.5, 1), 1)
    return curvature.replace(
        diagonal=share * curvature.diagonal, radial=jnp.sqrt(share) * curvature.radial
    )


def _preconditioner(diagonal: Array, curvature: GroupCurvature, face: Array) -> Operator:
    """The exact inverse of the quadratic's diagonal plus `curvature`, by Sherman and Morrison."""
    inverse = jnp.where(face, ratio(1, diagonal + curvature.diagonal), 0)
    totals = curvature.grouping.totals
    lever = inverse * curvature.radial
    slack = totals(ratio(curvature.radial**2, curvature.diagonal) * diagonal * inverse)
    return lambda vector: inverse * vector + lever * ratio(totals(lever * vector), slack)
