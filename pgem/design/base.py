"""What solvers may ask of a design matrix."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem.design import tuning
from pgem.numerics import all_of, eps, inner, per_row, ratio, squarable
from pgem.numerics.blocks import BlockRoot
from pgem.numerics.platforms import by_platform, in_chunks
from pgem.numerics.pytree import Pytree
from pgem.numerics.settings import varying


class Design(Pytree):
    """Z = [1, X - shift], of shape (n, p + 1), without ever storing it.

    A column's shift is its value nearest to zero. Unlike the mean, that is immune to outliers,
    leaves a column that holds a zero as it is, and still takes the bulk out of years and
    timestamps. A design may leave out a shift that does little. Arguments may have a trailing
    class axis.
    """

    shift: Array  # (p,)
    extent: Array  # (p,) roughly the largest |X - shift|

    @property
    def nonzeros(self) -> int | None:
        """How many entries are stored, if it is sparse."""
        return None

    @property
    def longest_row(self) -> float:
        """About the most entries that a row stores."""
        return self.shape[1]

    @property
    def n_levels(self) -> int:
        """How many columns make a block of the Gram matrix that is known to be diagonal."""
        return 0

    @property
    def can_sample(self) -> bool:
        return False

    @property
    def shows_nan(self) -> bool:
        """Whether NaN or infinity in a row makes its entry of `matvec` NaN."""
        return True

    def finite_rows(self) -> Array:
        """(n,) those without NaN or infinity."""
        return jnp.isfinite(self.matvec(jnp.zeros(self.shape[1], self.shift.dtype)))

    def shifted(self, shift: Array) -> Self:
        return self.replace(shift=shift)

    def measured_from(self, origin: Array) -> Self:
        """As `shifted`, for new rows, in which NaN must show."""
        return self.shifted(origin)

    def with_fast_sums(self) -> Self:
        """This design with sums that may gather more rounding, if that is faster.

        It is kept for float32 `workloads.embeddings`: see `benchmarks/routes.py`.
        """
        return self

    def sample(self, rows: Array) -> "Design":
        """A copy of these rows."""
        raise NotImplementedError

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
        """Z·theta."""
        raise NotImplementedError

    def without_columns(self, theta: Array) -> Array:
        """`matvec` of a theta whose coefficients are 0, with no pass over X."""
        return jnp.broadcast_to(theta[0], (self.shape[0], *theta.shape[1:]))

    def rmatvec(self, rows: Array) -> Array:
        """Zᵀ rows."""
        raise NotImplementedError

    def magnitudes(self, theta: Array) -> Array:
        """|Z|·|theta|, to which the rounding of Z·theta is proportional."""
        raise NotImplementedError

    def squares(self, weights: Array, centre: Array) -> Array:
        """sum_i weights_i·(Z_ij - centre_j)² for each column j; `weights` is (n,)."""
        raise NotImplementedError

    def gram(
        self,
        diagonal: Array,
        coupling: Array | None = None,
        *,
        stride: Array | int = 1,
        single: bool = False,
        columns: Array | None = None,
    ) -> Array:
        """sum_i (z_i z_iᵀ) ⊗ W_i, where W_i has `diagonal` and, off it, -coupling_k·coupling_l.

        With `stride` s > 1 it may be estimated from one row in s. With `single` it may be
        computed in float32. With `columns` it is that of those columns of Z alone.
        """
        raise NotImplementedError

    def centred_gram(self, diagonal: Array, coupling: Array | None, centre: Array) -> Array:
        """The `gram` of Z - centre, where centre[0] is 0."""
        return self.shifted(self.shift + centre[1:]).gram(diagonal, coupling)

    def for_many_members(self) -> "Design":
        """This design in the form that suits an accelerator's grid. It may hide NaN."""
        return self

    def take(self, columns: Array) -> "Design":
        """These columns of Z, of which the first must be 0."""
        raise NotImplementedError

    def row_squares(self, root: Array) -> Array:
        """(n,) the squared length of each row of Z·root."""
        size = min(root.shape[1], tuning.COLUMNS_AT_ONCE)
        parts = jnp.pad(root, ((0, 0), (0, -root.shape[1] % size))).reshape(len(root), -1, size)

        def add(total: Array, part: Array) -> tuple[Array, None]:
            return total + jnp.sum(self.matvec(part) ** 2, axis=1), None

        return by_platform(
            lambda: lax.scan(
                add, varying(jnp.zeros(self.shape[0], root.dtype)), parts.swapaxes(0, 1)
            )[0],
            lambda: jnp.sum(self.matvec(root) ** 2, axis=1),
        )

    def row_variances(self, root: Array | BlockRoot) -> Array:
        """`row_squares`, for either kind of root."""
        if not isinstance(root, BlockRoot):
            return self.row_squares(root)

        def summed(weights: Array) -> Array:
            return inner(self.squares(weights, jnp.zeros_like(root.own)), root.own**2)

        ones = jnp.ones(self.shape[0], root.own.dtype)
        return self.row_squares(root.dense) + jax.grad(summed)(ones)

    def group_sums(self, rows: Array, groups: Array, count: int) -> Array:
        """(count, p + 1, ...): `rmatvec` within each group of rows."""

        def of_column(j: Array) -> Array:
            z = self.matvec((jnp.arange(self.shape[1]) == j).astype(rows.dtype))
            return jax.ops.segment_sum(
                per_row(jnp.where(jnp.isfinite(z), z, 0), rows) * rows, groups, count
            )

        return in_chunks(of_column, jnp.arange(self.shape[1]), tuning.COLUMNS_AT_ONCE).swapaxes(
            0, 1
        )

    def is_representable(self, scale_free: Array | bool) -> Array:
        """Whether the columns' squares stay in range.

        One that underflows would pass for constant, which matters if it is `scale_free`.
        """
        least, greatest = squarable(self.extent.dtype)
        underflows = (self.extent > 0) & (self.extent <= least) & scale_free
        return all_of(~underflows & (self.extent < greatest))

    def moments(self, weights: Array) -> tuple[Array, Array]:
        """The weighted mean and variance of each column of Z; exactly 0 for a constant one."""
        share = ratio(weights, jnp.sum(weights))
        mean = self.rmatvec(share)
        variance = self.squares(share, mean)
        return mean, jnp.where(variance > (64 * eps(mean) * mean) ** 2, variance, 0)

    def least_variances(self, weights: Array) -> Array:
        """Those of `moments`, less their rounding. Under vmap they take no copy of X for each."""
        share = ratio(weights, jnp.sum(weights))
        squares = self.squares(share, jnp.zeros(self.shape[1], share.dtype))
        return squares * (1 - 64 * eps(share)) - self.rmatvec(share) ** 2
