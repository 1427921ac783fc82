"""What solvers may ask of a design matrix."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from pgem.numerics import eps, ratio
from pgem.pytree import Pytree


class Design(Pytree):
    """Z = [1, X - shift], of shape (n, p + 1), without ever storing it.

    A column's shift is its value nearest to zero. Unlike the mean, that is immune to outliers,
    leaves a column that holds a zero as it is, and still takes the bulk out of years and
    timestamps. Arguments may have a trailing class axis.
    """

    shift: Array  # (p,)
    extent: Array  # (p,) roughly the largest |X - shift|
    cheap_gram: ClassVar[bool] = True  # whether a Gram matrix costs far less than p products

    @property
    def shape(self) -> tuple[int, int]:
        """(n, p + 1)."""
        raise NotImplementedError

    def restricted(self, live: Array | None) -> Self:
        """This design with sums that are safe from NaN in the rows that are not `live`."""
        raise NotImplementedError

    def centred(self, *, shift: bool) -> Self:
        """This design with its extent, and if asked its shift, set from the live rows."""
        raise NotImplementedError

    def matvec(self, theta: Array) -> Array:
        """Z theta. A row that holds NaN or infinity shows it in the result."""
        raise NotImplementedError

    def rmatvec(self, rows: Array) -> Array:
        """Zᵀ rows."""
        raise NotImplementedError

    def squares(self, weights: Array, centre: Array) -> Array:
        """sum_i weights_i·(Z_ij - centre_j)² for each column j; `weights` is (n,)."""
        raise NotImplementedError

    def gram(
        self,
        diagonal: Array,
        coupling: Array | None = None,
        *,
        stride: Any = 1,
        single: bool = False,
        columns: Array | None = None,
    ) -> Array:
        """sum_i (z_i z_iᵀ) ⊗ W_i, where W_i has `diagonal` and, off it, -coupling_k·coupling_l.

        With `stride` s > 1 it may be estimated from one row in s. With `single` it may be
        computed in float32. With `columns` it is that of those columns of Z alone.
        """
        raise NotImplementedError

    def take(self, columns: Array) -> "Design":
        """These columns of Z, of which the first must be 0."""
        raise NotImplementedError

    def first_non_finite(self, live: Array | None) -> tuple[int, int] | None:
        """Row and column of the first NaN or infinity in a live row. Not traceable."""
        raise NotImplementedError

    def moments(self, weights: Array) -> tuple[Array, Array]:
        """The weighted mean and variance of each column of Z; exactly 0 for a constant one."""
        share = ratio(weights, jnp.sum(weights))
        mean = self.rmatvec(share)
        variance = self.squares(share, mean)
        return mean, jnp.where(variance > (64 * eps(mean) * mean) ** 2, variance, 0)
