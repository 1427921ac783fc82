"""A penalty as solvers see it: a function of theta, whose row 0 is the intercept."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from pgem.numerics import diagonal_of, inner, matmul, per_row, ratio
from pgem.numerics.pytree import Pytree


def soft_threshold(values: Array, threshold: Array) -> Array:
    return values - jnp.clip(values, -threshold, threshold)


def excess_slope(theta: Array, gradient: Array, slopes: Array) -> Array:
    """How far each coordinate breaks the KKT conditions; negative for a zero with room to spare."""
    at_zero = jnp.abs(gradient) - slopes
    return jnp.where(theta == 0, at_zero, jnp.abs(gradient + slopes * jnp.sign(theta)))


class SparseTerms(Pytree):
    """The sum of weights·|scale·theta|^power."""

    lam: Array  # the unit of KKT violations
    weights: Array  # (d,)
    scale: Array  # (d,)
    power: Array | None  # None for 1

    def _powers(self, theta: Array, less: int) -> Array:
        """|scale·theta|^(power - less), with 1 at zeros so that derivatives stay finite."""
        size = jnp.where(theta == 0, 1, per_row(self.scale, theta) * jnp.abs(theta))
        return size ** ((1 if self.power is None else self.power) - less)

    def values(self, theta: Array) -> Array:
        return jnp.where(theta == 0, 0, per_row(self.weights, theta) * self._powers(theta, 0))

    def slopes(self, theta: Array) -> Array:
        """The derivative in |theta|. The lasso with these weights lies above a bridge penalty."""
        slopes = jnp.broadcast_to(per_row(self.weights * self.scale, theta), theta.shape)
        if self.power is None:
            return slopes
        vertical = float(jnp.finfo(theta.dtype).max) ** 0.9
        cusp = (theta == 0) & (self.power < 1) & (slopes > 0)
        tangent = jnp.minimum(slopes * self.power * self._powers(theta, 1), vertical)
        return jnp.where(cusp, vertical, tangent)

    def bend(self, theta: Array) -> Array | None:
        """The second derivative away from zero, if there is one."""
        if self.power is None:
            return None
        return (self.power - 1) * ratio(self.slopes(theta), jnp.abs(theta))


class PenaltyTerms(Pytree):
    """(theta - mean)ᵀ·precision·(theta - mean) / 2 summed over classes, plus any sparse terms."""

    mean: Array  # shaped as theta
    precision: Array  # (d,) or (d, d)
    sparse: SparseTerms | None = None

    def times(self, change: Array) -> Array:
        """The precision applied to `change`."""
        if self.precision.ndim == 2:
            return matmul(self.precision, change)
        return per_row(self.precision, change) * change

    def value(self, theta: Array) -> Array:
        smooth = inner(theta - self.mean, self.gradient(theta)) / 2
        return smooth if self.sparse is None else smooth + jnp.sum(self.sparse.values(theta))

    def gradient(self, theta: Array) -> Array:
        """Of the smooth part."""
        return self.times(theta - self.mean)

    def slopes(self, theta: Array) -> Array:
        return jnp.zeros_like(theta) if self.sparse is None else self.sparse.slopes(theta)

    def leaves_free(self, theta: Array) -> Array:
        """Where theta is not held at zero."""
        return (theta != 0) | (self.slopes(theta) == 0)

    def scaled(self, factor: Array) -> Self:
        sparse = self.sparse
        if sparse is not None:
            sparse = sparse.replace(lam=factor * sparse.lam, weights=factor * sparse.weights)
        return self.replace(precision=factor * self.precision, sparse=sparse)

    def with_power(self, power: Array) -> Self:
        assert self.sparse is not None
        return self.replace(sparse=self.sparse.replace(power=power))

    def take(self, rows: Array) -> Self:
        """The penalty on these rows of theta, for steps that leave the rest alone."""
        precision, sparse = self.precision[rows], self.sparse
        if sparse is not None:
            sparse = sparse.replace(weights=sparse.weights[rows], scale=sparse.scale[rows])
        precision = precision[:, rows] if precision.ndim == 2 else precision
        return self.replace(mean=self.mean[rows], precision=precision, sparse=sparse)

    def recentred(self, theta: Array) -> Array:
        """theta less a constant in each row, which no multinomial notices, at a lower penalty.

        The best constant is the mean for a quadratic penalty and a median for the lasso.
        """
        mean = jnp.mean(theta - self.mean, axis=1)
        if self.sparse is None:
            return theta - mean[:, None]
        median = jnp.sort(theta, axis=1)[:, theta.shape[1] // 2]
        best, lowest = theta, jnp.full_like(mean, jnp.inf)
        for centre in (jnp.zeros_like(mean), median, mean):
            moved = theta - centre[:, None]
            value = jnp.sum(self.sparse.values(moved) + moved * self.times(moved) / 2, axis=1)
            better = value < lowest * (1 - 16 * jnp.finfo(theta.dtype).eps)
            best, lowest = jnp.where(better[:, None], moved, best), jnp.where(better, value, lowest)
        return best

    @property
    def diagonal(self) -> Array:
        return diagonal_of(self.precision) if self.precision.ndim == 2 else self.precision

    @property
    def matrix(self) -> Array:
        """The precision of the flattened theta."""
        square = self.precision if self.precision.ndim == 2 else jnp.diag(self.precision)
        if self.mean.ndim == 1:
            return square
        return jnp.kron(square, jnp.eye(self.mean.shape[1], dtype=square.dtype))

    @property
    def unpenalised(self) -> Array:
        """(d,) columns on which the penalty has no effect."""
        return (self.diagonal == 0) & (self.sparse is None or self.sparse.weights == 0)

    @property
    def maybe_flat(self) -> Array:
        """(d,) columns that may take part in a direction along which the penalty is constant."""
        return self.unpenalised | (self.precision.ndim == 2)
