"""Minimising a quadratic plus an elastic net by a counted number of ADMM steps (Boyd et al. 2011).

    smooth = (H + R)⁻¹·(R·change - residual)
    change = the penalty's proximal step from smooth + residual/R
    residual += R·(smooth - change)

R is rho times a diagonal metric. The residual is the gradient plus the dual variable, so that all
three vanish at the optimum and none loses digits there. A call does not solve the problem: the next
goes on from its dual, with the rho that would have balanced its moves.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pgem.m_steps import tuning
from pgem.numerics import eps, per_row, ratio, select
from pgem.numerics.control import counted
from pgem.numerics.linalg import Operator
from pgem.objective.problem import Problem


class Progress(NamedTuple):
    change: Array
    dual: Array
    rho: Array

    @classmethod
    def none(cls, theta: Array) -> "Progress":
        return cls(
            jnp.zeros_like(theta), jnp.zeros_like(theta), jnp.array(tuning.FIRST_RHO, theta.dtype)
        )


def advance(
    problem: Problem,
    theta: Array,
    gradient: Array,
    metric: Array,
    inverse_at: Callable[[Array], Operator],
    last: Progress,
) -> Progress:
    """Given the likelihood's `gradient` at theta, and the inverse of H + rho·metric for any rho."""
    penalty = problem.penalty
    firmness, solve = last.rho * metric, inverse_at(last.rho)
    pull, slopes = gradient + penalty.gradient(theta), penalty.slopes(theta)
    if_positive, if_negative = pull + slopes, pull - slopes
    give = jnp.where(problem.free, ratio(1, firmness + per_row(penalty.diagonal, theta)), 0)

    def step(i: Array, at: tuple[Array, ...]) -> tuple[Array, ...]:
        change, residual, *halfway = at
        smooth = solve(firmness * change - residual)
        push = firmness * (change + tuning.RELAXATION * (smooth - change)) + residual
        change = jnp.clip(-theta, give * (push - if_positive), give * (push - if_negative))
        ends = change, push - firmness * change
        return *ends, *select(i < tuning.ADMM_STEPS // 2, ends, tuple(halfway))

    first: tuple[Array, ...] = 2 * (last.change, last.dual + gradient)
    change, residual, *halfway = counted(tuning.ADMM_STEPS, step, first)
    primal = jnp.sum(firmness * (change - halfway[0]) ** 2)
    dual = jnp.sum(ratio((residual - halfway[1]) ** 2, firmness))
    balance = jnp.where(primal + dual > 0, (dual / primal) ** 0.25, 1)
    rho = last.rho * jnp.clip(balance, 1 / tuning.MOST_RHO_CHANGE, tuning.MOST_RHO_CHANGE)
    return Progress(change, residual - gradient, jnp.clip(rho, eps(rho) ** 0.6, tuning.LARGEST_RHO))
