"""A Hessian that may be indefinite or singular, and the steps that it suggests.

It is held in a basis, at first that of theta. With large counts, a covariate within groups can be
known a million times better than one between them, and float32 loses the lesser curvature in the
greater. Then the Hessian is taken again in a basis that parts the two.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pgem.mixed import tuning
from pgem.numerics import any_of, diagonal_of, eps, inner, matmul, ratio


class Spectrum(NamedTuple):
    """Eigenvectors, after scaling by the diagonal."""

    coordinates: Array  # in the basis, as columns
    directions: Array  # the same in theta
    curvatures: Array  # along them, in size, and no less than rounding could hide
    concave: Array
    unresolved: Array  # whether that floor may hide a curvature that matters

    @classmethod
    def of(cls, basis: Array, hessian: Array, typical_mass: Array) -> "Spectrum":
        def slight_along(columns: Array) -> Array:
            return (
                tuning.SLIGHT_CURVATURE * jnp.minimum(typical_mass, 1) * jnp.sum(columns**2, axis=0)
            )

        scale = lax.rsqrt(jnp.abs(diagonal_of(hessian)) + slight_along(basis))
        values, vectors = jnp.linalg.eigh(scale * hessian * scale[:, None])
        directions = matmul(basis, coordinates := scale[:, None] * vectors)
        floor = eps(hessian) ** 0.5
        slight = slight_along(directions)
        return cls(
            coordinates=coordinates,
            directions=directions,
            curvatures=jnp.maximum(jnp.abs(values), floor),
            concave=values < -jnp.maximum(floor, slight),
            unresolved=any_of((jnp.abs(values) < floor) & (slight < floor)),
        )

    @property
    def inverse_root(self) -> Array:
        """In theta."""
        return self.directions * lax.rsqrt(self.curvatures)

    def decrement(self, gradient: Array) -> Array:
        return jnp.linalg.norm(matmul(gradient, self.inverse_root))

    def step(self, gradient: Array, radius: Array) -> Array:
        """In the basis: the minimum of the quadratic, within `radius` along each direction."""
        slopes = matmul(gradient, self.directions)
        longest = radius / jnp.linalg.norm(self.directions, axis=0)
        lengths = jnp.clip(-slopes / self.curvatures, -longest, longest)
        to_the_edge = jnp.where(slopes > 0, -longest, longest)
        return matmul(self.coordinates, jnp.where(self.concave, to_the_edge, lengths))


def secant_update(hessian: Array, step: Array, difference: Array) -> Array:
    """Symmetric and of rank one (Nocedal & Wright 2006, section 6.2)."""
    missed = difference - matmul(hessian, step)
    along = inner(missed, step)
    scale = jnp.abs(diagonal_of(hessian))
    lengths = inner(missed, ratio(missed, scale)) * inner(step, step * scale)
    usable = along**2 > tuning.LEAST_COSINE**2 * lengths
    return jnp.where(usable, hessian + missed * missed[:, None] / along, hessian)
