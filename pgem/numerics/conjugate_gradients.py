"""Preconditioned conjugate gradients for A·x = b, from x = 0 (Hestenes & Stiefel 1952).

With the residual r = b - A·x and a preconditioner M, each step goes to the minimum of
xᵀAx/2 - bᵀx along d = M·r + (rᵀMr / its last value)·d. So every iterate is a descent direction.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pgem.numerics.control import counted, loop, when
from pgem.numerics.elementary import ratio
from pgem.numerics.linalg import Operator
from pgem.numerics.reductions import dot


class CGIterate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    size: Array  # rᵀMr
    goal: Array  # for that
    steps: Array

    @property
    def solved(self) -> Array:
        return self.size <= self.goal


def step_limit(size: int) -> int:
    """In exact arithmetic `size` steps suffice; rounding can ask for several times that."""
    return min(10 * size + 10, 5000)


def conjugate_gradients(
    apply: Operator,
    right: Array,
    precondition: Operator,
    tol: float | Array,
    max_steps: int | Array,
    *,
    reversible: bool = False,
) -> CGIterate:
    """Until the residual has shrunk by the factor `tol`. If `reversible`, `grad` can follow it."""

    def step(at: CGIterate) -> CGIterate:
        product = apply(at.direction)
        length = ratio(at.size, dot(at.direction, product))
        residual = at.residual - length * product
        preconditioned = precondition(residual)
        size = dot(residual, preconditioned)
        return at._replace(
            solution=at.solution + length * at.direction,
            residual=residual,
            direction=preconditioned + ratio(size, at.size) * at.direction,
            size=size,
            steps=jnp.where(length > 0, at.steps + 1, max_steps),
        )

    direction = precondition(right)
    size = dot(right, direction)
    first = CGIterate(jnp.zeros_like(right), right, direction, size, tol**2 * size, jnp.int32(0))

    def unfinished(at: CGIterate) -> Array:
        return (at.size > at.goal) & (at.steps < max_steps)

    if reversible:
        return counted(int(max_steps), lambda _, at: when(unfinished(at), step, at), first)
    return loop(unfinished, step, first)
