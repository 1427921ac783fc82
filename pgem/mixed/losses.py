"""The loss and its derivatives, each of which JAX stores as one array.

They are in eta and in a few others: log r, or the rest of a joint family's predictors. The Hessian
of Laplace's approximation needs them to the fourth order. Left to itself, JAX would go back through
all of a family's formulas for each parameter.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pgem.families import Likelihood
from pgem.families.joint import MainPredictor
from pgem.numerics import sum_of
from pgem.numerics.differentiation import is_moved, sparing_jvp
from pgem.numerics.settings import own_settings

Others = tuple[Array | None, ...]
# The places among (eta, *others) in which the loss is differentiated, in rising order.
Order = tuple[int, ...]
LOSS: Order = ()  # summed, while its derivatives are by row
GRADIENT: Order = (0,)
CURVATURE: Order = (0, 0)


def with_others(likelihood: Likelihood, others: Others) -> Likelihood:
    if isinstance(likelihood, MainPredictor):
        return likelihood.replace(rest=others)
    return likelihood.replace(dispersion=jnp.exp(others[0])) if others else likelihood  # type: ignore[arg-type]


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _plainly(order: Order, likelihood: Likelihood, eta: Array, others: Others) -> Array:
    """The derivative of this `order`, from the family's own formulas as far as it has them."""
    bound = with_others(likelihood, others)
    if order in (LOSS, GRADIENT):
        return bound.gradient(eta) if order else bound.loss(eta)
    if order == CURVATURE:
        return bound.curvature(eta).diagonal
    if len(order) == 1:
        joint = isinstance(bound, MainPredictor)
        return bound.scores(eta)[order[0] - 1] if joint else bound.dispersion_gradient(eta)  # type: ignore[attr-defined]
    values: list[Any] = [eta, *others]

    def lower(moved: Array) -> Array:
        eta, *others = (moved if k == order[-1] else own for k, own in enumerate(values))
        return _plainly(order[:-1], likelihood, eta, tuple(others))

    return jax.jvp(lower, (values[order[-1]],), (jnp.ones_like(values[order[-1]]),))[1]


derivative = jax.custom_jvp(_plainly, nondiff_argnums=(0,))


@functools.partial(derivative.defjvp, symbolic_zeros=True)
def _(order: Order, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    with own_settings(primals) as (likelihood, eta, others):
        parts = [
            derivative(tuple(sorted((*order, k))), likelihood, eta, others) * tangent
            for k, tangent in enumerate((tangents[1], *tangents[2]))
            if is_moved(tangent)
        ]
        parts = list(map(jnp.sum, parts)) if order == LOSS else parts
        if is_moved(tangents[0]):
            of_data = functools.partial(_plainly, order, eta=eta, others=others)
            parts.append(sparing_jvp(of_data, (likelihood,), tangents[:1])[1])
        value = derivative(order, likelihood, eta, others)
        return value, sum_of(parts) if parts else jnp.zeros_like(value)
