"""X as an array or a sparse matrix."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from pgem.numerics import is_traced, squarable
from pgem.numerics.arrays import as_numbers, namespace_of
from pgem.numerics.precision import callers_float, default_float
from pgem.results.schema import Names

Matrix = Any  # a NumPy or JAX array, a SciPy matrix in CSR form, or a traced BCOO


def read_matrix(X: Any) -> Matrix:
    if type(X).__name__ == "BCSR":
        X = X.to_bcoo()
    if type(X).__name__ == "BCOO":
        X = X.update_layout(n_batch=0, n_dense=0)
        if X.ndim == 2 and not is_traced(X):
            from scipy.sparse import coo_array

            indices = np.asarray(X.indices)
            stored = (indices < X.shape).all(axis=1)
            X = coo_array((np.asarray(X.data)[stored], indices[stored].T), X.shape)
    elif not is_scipy(X):
        X = as_numbers("X", X)
    if X.ndim != 2:
        hint = " For a single column, pass X[:, None]." if X.ndim == 1 else ""
        raise ValueError(f"X must have shape (rows, columns), not {X.shape}.{hint}")
    as_numbers("X", np.zeros((), X.dtype))
    return X.tocsr() if is_scipy(X) else X


def is_scipy(X: Matrix) -> bool:
    return hasattr(X, "tocsr")


def as_dense(X: Matrix) -> Matrix:
    return X.toarray() if is_scipy(X) else X.todense() if hasattr(X, "nse") else X


def beside(*parts: Matrix | None) -> Matrix:
    """The columns of those that are given."""
    first, *others = given = [part for part in parts if part is not None]
    if not others:
        return first
    if any(map(is_scipy, given)) and not is_traced(given):
        from scipy import sparse

        return sparse.hstack([sparse.csr_matrix(part) for part in given], "csr")
    dense = [as_dense(part) for part in given]
    xp = namespace_of(dense)
    return xp.hstack([xp.asarray(part, precision_of(first)) for part in dense])


def precision_of(X: Matrix) -> np.dtype:
    """Its own, but at least float32 and at most what JAX now allows."""
    if not jnp.issubdtype(X.dtype, jnp.floating):
        return callers_float() if isinstance(X, Array) else default_float()
    return np.dtype(np.float32) if X.dtype.itemsize <= 4 else default_float()


def column_title(names: Names, j: int) -> str:
    return f"column {j if names is None else repr(names[j])}"


def rows_with_nan(X: Matrix) -> Any:
    if is_scipy(X):
        return np.diff(np.r_[0, np.cumsum(np.isnan(X.data))][X.indptr]) > 0
    if hasattr(X, "nse"):
        return jnp.zeros(X.shape[0], bool).at[X.indices[:, 0]].max(jnp.isnan(X.data), mode="drop")
    return namespace_of(X).isnan(X).any(axis=1)


def first_non_finite(X: Matrix, live: np.ndarray) -> tuple[int, int] | None:
    """The row and column of the first NaN or infinity in a live row."""
    if is_scipy(X):
        X = X.tocoo()
        bad = ~np.isfinite(X.data) & live[X.row]
        return min(zip(X.row[bad].tolist(), X.col[bad].tolist(), strict=True), default=None)
    bad = ~np.isfinite(np.asarray(X)) & live[:, None]
    return divmod(int(bad.argmax()), bad.shape[1]) if bad.any() else None


def column_sizes(X: Matrix) -> np.ndarray:
    """The largest finite magnitude in each column."""
    if not is_scipy(X):
        return np.max(np.abs(X), axis=0, initial=0, where=np.isfinite(X)).astype(float)
    sizes = np.zeros(X.shape[1])
    np.maximum.at(sizes, X.indices, np.where(np.isfinite(X.data), np.abs(X.data), 0))
    return sizes


def out_of_range(X: Matrix, dtype: DTypeLike, names: Names) -> str | None:
    """A message about the first column whose squares `dtype` cannot hold."""
    sizes = column_sizes(X if is_scipy(X) else np.asarray(X))
    least, greatest = squarable(dtype)
    bad = (sizes > 0) & ((sizes <= least) | (sizes >= greatest))
    if not bad.any():
        return None
    j = int(bad.argmax())
    return (
        f"X's {column_title(names, j)} reaches {sizes[j]:.3g}, which is too large or too small for "
        f"{np.dtype(dtype)}: rescale it."
    )
