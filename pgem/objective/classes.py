"""A multinomial one class at a time, and the direction in which all classes move together."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from pgem.numerics.control import counted
from pgem.objective.problem import Problem
from pgem.penalties import PenaltyTerms

T = TypeVar("T")
# theta, eta, and whatever else an update carries
Position = tuple[Array, Array, T]


def by_class(
    update: Callable[[Problem, Position[T]], Position[T]], problem: Problem, at: Position[T]
) -> Position[T]:
    """Apply a binomial `update` to each class given the others, as the paper's ECM does.

    A problem without classes is its own only class.
    """
    if at[0].ndim == 1:
        return update(problem, at)

    def of_class(k: Array, at: Position[T]) -> Position[T]:
        theta, eta, carried = at
        likelihood, rest = problem.likelihood.conditional(eta, k)
        binomial = problem.replace(
            likelihood=likelihood,
            penalty=problem.penalty.replace(mean=problem.penalty.mean[:, k]),
            offset=-rest if problem.offset is None else problem.offset[:, k] - rest,
            free=problem.free[:, k],
        )
        own, own_eta, carried = update(binomial, (theta[:, k], eta[:, k] - rest, carried))
        return theta.at[:, k].set(own), eta.at[:, k].set(own_eta + rest), carried

    first = int(not problem.coordinates.symmetric)
    return counted(at[0].shape[1] - first, lambda k, at: of_class(first + k, at), at)


def recentres(problem: Problem) -> bool:
    """Whether `recentred` finds exactly the best constant to add to all classes."""
    return problem.coordinates.symmetric and problem.penalty.sparse is None


def recentred(penalty: PenaltyTerms, free: Array, theta: Array) -> Array:
    """The same probabilities at a lower penalty."""
    return jnp.where(free.all(axis=1, keepdims=True), penalty.recentred(theta), theta)
