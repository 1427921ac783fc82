"""A diagonal plus a matrix of low rank, in memory linear in its size.

That is the inverse of a matrix whose block for a factor's levels is diagonal. Either class makes
itself whole when NumPy or JAX asks for an array, so code that does not know it is only slower.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.numerics.elementary import matmul
from pgem.numerics.linalg import require_matrix_fits
from pgem.numerics.pytree import Pytree


class BlockRoot(Pytree):
    """The matrix [dense, diag(own)]."""

    dense: Array  # (size, rank)
    own: Array  # (size,)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.own), self.dense.shape[1] + len(self.own)

    def _whole(self, xp: Any) -> Any:
        require_matrix_fits(len(self.own), "The whole covariance", "Index the part that you need.")
        return xp.hstack([self.dense, xp.diag(self.own)])

    def __jax_array__(self) -> Array:
        return self._whole(jnp)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._whole(np), dtype)


def along(rows: Array, root: Array | BlockRoot | None) -> Array:
    """rows·root. An unknown entry of a block's diagonal spoils only the rows that need it."""
    if not isinstance(root, BlockRoot):
        return matmul(rows, jnp.asarray(root))
    return jnp.concatenate([matmul(rows, root.dense), jnp.where(rows != 0, rows * root.own, 0)], -1)


class BlockCovariance(Pytree):
    """root·rootᵀ, which is indexed as an array is, and forms only the entries asked for."""

    root: BlockRoot

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.root.own), len(self.root.own)

    def diagonal(self) -> Array:
        return (self.root.dense**2).sum(axis=1) + self.root.own**2

    def __getitem__(self, key: Any) -> Array:
        places = np.arange(self.shape[0])
        rows, columns = (np.broadcast_to(a, self.shape)[key] for a in (places[:, None], places))
        dense, own = self.root.dense, self.root.own
        shared = sum(column[rows] * column[columns] for column in dense.T)
        return shared + np.asarray(rows == columns, own.dtype) * own[rows] * own[columns]

    def _whole(self, xp: Any) -> Any:
        require_matrix_fits(self.shape[0], "The whole covariance", "Index the part that you need.")
        dense, own = xp.asarray(self.root.dense), xp.asarray(self.root.own)
        return dense @ dense.T + xp.eye(len(own), dtype=own.dtype) * xp.outer(own, own)

    def __jax_array__(self) -> Array:
        return self._whole(jnp)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._whole(np), dtype)
