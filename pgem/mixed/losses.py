"""The loss and its derivatives in eta and log r, each of which JAX stores as one array.

The Hessian of Laplace's approximation needs them to the fourth order. Left to itself, JAX would go
back through all of a family's formulas for each parameter.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pgem.families import Likelihood
from pgem.numerics import sum_of
from pgem.numerics.differentiation import is_moved, sparing_jvp
from pgem.numerics.settings import own_settings

Order = tuple[int, int]  # in eta and in log r

LOSS = 0, 0  # summed, while the others are by row
GRADIENT = 1, 0
CURVATURE = 2, 0


def at_size(likelihood: Likelihood, log_r: Array | None) -> Likelihood:
    return likelihood if log_r is None else likelihood.replace(dispersion=jnp.exp(log_r))


def _plainly(order: Order, likelihood: Likelihood, eta: Array, log_r: Array | None) -> Array:
    in_eta, in_r = order
    bound = at_size(likelihood, log_r)
    if order == (0, 1):
        return bound.dispersion_gradient(eta)
    if in_r:
        lower = functools.partial(_plainly, (in_eta, in_r - 1), likelihood, eta)
        return jax.jvp(lower, (log_r,), (jnp.ones((), eta.dtype),))[1]
    if in_eta > 2:
        lower = functools.partial(_plainly, (in_eta - 1, 0), likelihood, log_r=log_r)
        return jax.jvp(lower, (eta,), (jnp.ones_like(eta),))[1]
    if order == CURVATURE:
        return bound.curvature(eta).diagonal
    return bound.gradient(eta) if order == GRADIENT else bound.loss(eta)


derivative = jax.custom_jvp(_plainly, nondiff_argnums=(0,))


@functools.partial(derivative.defjvp, symbolic_zeros=True)
def _(order: Order, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    with own_settings(primals) as (likelihood, eta, log_r):
        higher = (order[0] + 1, order[1]), (order[0], order[1] + 1)
        parts = [
            derivative(own, likelihood, eta, log_r) * tangent
            for own, tangent in zip(higher, tangents[1:], strict=True)
            if is_moved(tangent)
        ]
        parts = list(map(jnp.sum, parts)) if order == LOSS else parts
        if is_moved(tangents[0]):
            of_data = functools.partial(_plainly, order, eta=eta, log_r=log_r)
            parts.append(sparing_jvp(of_data, (likelihood,), tangents[:1])[1])
        value = derivative(order, likelihood, eta, log_r)
        return value, sum_of(parts) if parts else jnp.zeros_like(value)
