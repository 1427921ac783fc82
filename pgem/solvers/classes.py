"""Updating a multinomial one class at a time, as the paper's ECM and partial IRLS do."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from pgem.problem import Problem
from pgem.solvers.base import State


def cycle(update: Callable[[Problem, State], State], problem: Problem, state: State) -> State:
    """Apply a binomial `update` to each class in turn, given the others."""

    def of_class(k: Array, state: State) -> State:
        binomial, rest = problem.conditional(state.eta, k)
        own = update(binomial, state.replace(theta=state.theta[:, k], eta=state.eta[:, k] - rest))
        return own.replace(
            theta=state.theta.at[:, k].set(own.theta),
            eta=state.eta.at[:, k].set(own.eta + rest),
            residual=jnp.maximum(state.residual, own.residual),
        )

    symmetric = problem.coordinates.symmetric
    state = state.replace(residual=jnp.zeros_like(state.residual))
    state = lax.fori_loop(0 if symmetric else 1, state.theta.shape[1], of_class, state)
    if not symmetric:
        return state
    theta = problem.recentred(state.theta)
    return state.replace(theta=theta, eta=problem.predictor(theta))
