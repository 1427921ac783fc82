"""X as an array or a sparse matrix, and what its precision can hold."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from pgem.numerics import is_traced, squarable
from pgem.numerics.arrays import as_numbers, default_float, on_host, rearranged, stays_on_device
from pgem.results import warn
from pgem.results.schema import Names

Matrix = Any  # a NumPy or JAX array, a SciPy matrix in CSR form, or a traced BCOO

# Enough to see a column's scale and spread, at no cost beside a fit.
_SAMPLED_ROWS = 256
# A column that spans fewer steps of its dtype than this has lost its detail.
_FEWEST_STEPS = 64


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


def precision_of(X: Matrix) -> np.dtype:
    """Its own, but at least float32; JAX's default for integers."""
    is_single = X.dtype.itemsize <= 4 and jnp.issubdtype(X.dtype, jnp.floating)
    return np.dtype(np.float32) if is_single else default_float()


def column_title(names: Names, j: int) -> str:
    return f"column {j if names is None else repr(names[j])}"


def rows_with_nan(X: Matrix) -> Any:
    if is_scipy(X):
        return np.diff(np.r_[0, np.cumsum(np.isnan(X.data))][X.indptr]) > 0
    if hasattr(X, "nse"):
        return jnp.zeros(X.shape[0], bool).at[X.indices[:, 0]].max(jnp.isnan(X.data), mode="drop")
    return (jnp if stays_on_device(X) else np).isnan(X).any(axis=1)


def first_non_finite(X: Matrix, live: np.ndarray) -> tuple[int, int] | None:
    """The row and column of the first NaN or infinity in a live row."""
    if is_scipy(X):
        X = X.tocoo()
        bad = ~np.isfinite(X.data) & live[X.row]
        return min(zip(X.row[bad].tolist(), X.col[bad].tolist(), strict=True), default=None)
    bad = ~np.isfinite(np.asarray(X)) & live[:, None]
    return divmod(int(bad.argmax()), bad.shape[1]) if bad.any() else None


def _sizes(X: Matrix) -> np.ndarray:
    """The largest finite magnitude in each column."""
    if not is_scipy(X):
        return np.max(np.abs(X), axis=0, initial=0, where=np.isfinite(X)).astype(float)
    sizes = np.zeros(X.shape[1])
    np.maximum.at(sizes, X.indices, np.where(np.isfinite(X.data), np.abs(X.data), 0))
    return sizes


def out_of_range(X: Matrix, dtype: DTypeLike, names: Names) -> str | None:
    """A message about the first column whose squares `dtype` cannot hold."""
    sizes = _sizes(X if is_scipy(X) else np.asarray(X))
    least, greatest = squarable(dtype)
    bad = (sizes > 0) & ((sizes <= least) | (sizes >= greatest))
    if not bad.any():
        return None
    j = int(bad.argmax())
    return (
        f"X's {column_title(names, j)} reaches {sizes[j]:.3g}, which is too large or too small for "
        f"{np.dtype(dtype)}: rescale it."
    )


def check_narrowing(X: Matrix, dtype: np.dtype, names: Names) -> None:
    """Refuse a column that casting to `dtype` turns to zeros, and warn of one that it blurs."""
    if is_traced(X) or not (X.dtype.itemsize > dtype.itemsize or X.dtype.kind in "iu"):
        return
    limits = np.finfo(dtype)
    if is_scipy(X):
        if np.any(np.abs(X.data[X.data != 0]) < limits.tiny):
            _refuse_vanishing(X, np.arange(X.shape[1]), dtype, names)
        return
    X = X if stays_on_device(X) else np.asarray(X)
    sample = on_host(rearranged(lambda X: X[:: max(len(X) // _SAMPLED_ROWS, 1)], X))
    sizes = _sizes(sample)
    if X.dtype.kind == "f" and len(small := np.flatnonzero(sizes < limits.tiny)):
        _refuse_vanishing(on_host(rearranged(lambda X: X[:, small], X)), small, dtype, names)
    with np.errstate(all="ignore"):
        span = np.fmax.reduce(sample).astype(float) - np.fmin.reduce(sample)
        coarse = np.flatnonzero((span > 0) & (span < _FEWEST_STEPS * limits.eps * sizes))
        blurred = [j for j in coarse if np.any(sample[:, j].astype(dtype) != sample[:, j])]
    if blurred and limits.bits < 64:
        j = int(blurred[0])
        warn(
            f"X's {column_title(names, j)} varies by {span[j]:.3g} about {sizes[j]:.3g}, which "
            f"{dtype} rounds away. Subtract an origin from it, or set jax_enable_x64."
        )


def _refuse_vanishing(X: Matrix, columns: np.ndarray, dtype: np.dtype, names: Names) -> None:
    sizes = _sizes(X)
    if (lost := (sizes > 0) & (sizes < np.finfo(dtype).tiny)).any():
        j = int(lost.argmax())
        raise ValueError(
            f"X's {column_title(names, columns[j])} reaches only {sizes[j]:.3g}, which {dtype} "
            "rounds to zero: rescale it."
        )
