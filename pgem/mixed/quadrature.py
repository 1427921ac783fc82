"""Gauss-Hermite quadrature, with nodes placed by the mode and its curvature (Liu & Pierce 1994)."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.families import Likelihood
from pgem.mixed import tuning
from pgem.mixed.precision import BlockFactor
from pgem.numerics import count
from pgem.numerics.differentiation import Operator, constant
from pgem.numerics.segments import sums
from pgem.numerics.settings import varying


def _log_sum(rise: Operator, like: Array, points: int, width: int) -> Array:
    """log E[exp(|z|²/2 - rise(z))] for a standard normal z of this `width`."""
    scores, shares = np.polynomial.hermite_e.hermegauss(points)
    grid = np.array(list(itertools.product(range(points), repeat=width)))
    heights = (np.log(shares / shares.sum()) + scores**2 / 2)[grid].sum(axis=1)

    @jax.checkpoint
    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.logaddexp(total, node[1] - rise(node[0])), None

    nodes = scores[grid].astype(like.dtype), heights.astype(like.dtype)
    return lax.scan(add, varying(jnp.full_like(like, -np.inf)), nodes)[0]


def log_correction(
    likelihood: Likelihood,
    times: Callable[[list[Array]], Array],
    factor: BlockFactor,
    u: Array,
    eta: Array,
    points: int,
) -> Array:
    """The logarithm of the integral over Laplace's, for one grouping. `times` is Z·Λ."""
    (link,) = factor.pattern.chain
    at_mode = likelihood.deviances(eta)
    assert at_mode is not None

    def rise(node: Array) -> Array:
        (change,) = factor.colour([jnp.broadcast_to(node[:, None], u.shape)])
        moved = jnp.minimum(eta + times([change]), jnp.maximum(eta, 0) + tuning.FARTHEST_NODE)
        rows = likelihood.deviances(moved) - at_mode  # type: ignore[operator]
        prior = (change * (change + 2 * u)).sum(axis=0)
        return (sums(rows, link.level_of, link.size) + prior) / 2

    return jnp.sum(_log_sum(rise, u[0], points, link.width))


def log_average(log_probs: Callable[[Array], Array], spread: Array) -> Array:
    """Row by row, the logarithm of the average probability over a normal change in eta."""

    def joint(u: Array) -> Array:
        return u**2 / 2 - log_probs(jnp.minimum(spread * u, tuning.FARTHEST_NODE))

    def derivatives(u: Array) -> tuple[Array, Array]:
        slope, curvature = jax.jvp(jax.grad(lambda u: jnp.sum(joint(u))), (u,), (jnp.ones_like(u),))
        return slope, jnp.maximum(curvature, 1)  # no less than the prior's, under excess zeros

    def step(_: Array, u: Array) -> Array:
        slope, curvature = constant(derivatives(u))
        reach = constant(jnp.abs(spread * slope / curvature))
        return u - jnp.where(reach > 1, jnp.log1p(reach) / reach, 1) * slope / curvature

    mode = constant(count(0, tuning.ROW_STEPS, step, jnp.zeros_like(spread)))
    scale = constant(lax.rsqrt(derivatives(mode)[1]))
    return jnp.log(scale) + _log_sum(
        lambda z: joint(mode + scale * z), spread, tuning.ROW_POINTS, 1
    )
