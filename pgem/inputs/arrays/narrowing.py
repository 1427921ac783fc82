"""Refusing a wider X where float32 would change the answer.

That arises under a transformation, in `shard_rows` and on a TPU, where JAX's rules hold.
"""

import numpy as np

from pgem.inputs import tuning
from pgem.inputs.arrays.matrices import Matrix, column_sizes, column_title, is_scipy
from pgem.numerics import is_traced
from pgem.numerics.arrays import on_host, rearranged
from pgem.results import Fit
from pgem.results.schema import Names

_FLOAT32 = np.finfo(np.float32)
# What the rank check takes for zero in float64 and in float32, relative to a column.
_ZERO_IN_DOUBLE, _ZERO_IN_SINGLE = 1e-11, 2e-5
_REMEDY = "set jax_enable_x64"


def is_narrowed(X: Matrix, dtype: np.dtype) -> bool:
    is_wider = X.dtype.itemsize > dtype.itemsize or X.dtype.kind in "iu"
    return dtype == np.float32 and is_wider and not is_traced(X) and X.shape[0] > 0


def refuse_vanishing(X: Matrix, names: Names) -> None:
    """A column that float32 turns to zeros."""
    if X.dtype.kind != "f":
        return
    suspects = np.flatnonzero(column_sizes(_sample(X, None)) < _FLOAT32.tiny)
    sizes = column_sizes(X[:, suspects] if is_scipy(X) else on_host(X)[:, suspects])
    if (lost := (sizes > 0) & (sizes < _FLOAT32.tiny)).any():
        j = int(lost.argmax())
        raise ValueError(
            f"X's {column_title(names, suspects[j])} reaches only {sizes[j]:.3g}, which float32 "
            f"rounds to zero: rescale it, or {_REMEDY}."
        )


def refuse_blurred(X: Matrix, live: np.ndarray | None, names: Names, *, jointly: bool) -> None:
    """A column whose variation is lost: about its mean, or `jointly` about the earlier ones too."""
    sample = _sample(X, live)
    columns = np.arange(X.shape[1])
    if is_scipy(sample):  # only a column without zeros can lie far from 0
        columns = np.flatnonzero(np.bincount(sample.indices) == sample.shape[0])
        sample = sample[:, columns].toarray()
    exact = sample[(np.abs(sample) < _FLOAT32.max).all(axis=1)].astype(float)
    if len(exact) < 2:
        return
    errors = exact.astype(np.float32) - exact
    centred = exact - exact.mean(axis=0)
    sizes, spreads = np.linalg.norm(exact, axis=0), np.linalg.norm(centred, axis=0)
    own = spreads
    if jointly and len(columns) <= min(tuning.MOST_COMPARED, len(exact) // 2):
        own, errors = _beyond_earlier_columns(centred, errors, _ZERO_IN_DOUBLE * sizes)
    needed = errors.std(axis=0) * len(exact) ** 0.5 / tuning.HARMLESS_SHARE
    lost = np.maximum(needed, _ZERO_IN_SINGLE * spreads)
    if (blurred := (own > _ZERO_IN_DOUBLE * sizes) & (own < lost)).any():
        j = int(blurred.argmax())
        beyond = "" if own[j] > spreads[j] / 2 else " beyond the columns before it,"
        raise ValueError(
            f"X's {column_title(names, columns[j])} varies by {own[j] / len(exact) ** 0.5:.3g}"
            f"{beyond} about {exact[:, j].mean():.3g}, which float32 rounds away. Subtract an "
            f"origin or an earlier column from it, or {_REMEDY}."
        )


def refuse_coarse_predictions(X: Matrix, fit: Fit) -> None:
    """A column whose term is so large that its rounding shows in the linear predictor."""
    coef = np.moveaxis(on_host(fit.coef), len(fit.batch_shape), 0)[: X.shape[1]]
    largest = np.abs(np.nan_to_num(coef)).max(axis=tuple(range(1, coef.ndim)), initial=0)
    terms = column_sizes(_sample(X, None)) * largest
    if _FLOAT32.eps * terms.max(initial=0) > tuning.HARMLESS_IN_ETA:
        title = column_title(fit.names and fit.column_names, int(terms.argmax()))
        raise ValueError(
            f"X's {title} adds {terms.max():.3g} to the "
            f"predictor, too much for float32. Subtract an origin and fit again, or {_REMEDY}."
        )


def _beyond_earlier_columns(
    centred: np.ndarray, errors: np.ndarray, zeros: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By Gram-Schmidt: the length of what is left of each column, and the rounding in that."""
    centred, errors = centred.copy(), errors.copy()
    for j, (column, error) in enumerate(zip(centred.T, errors.T, strict=True)):
        if (square := column @ column) > zeros[j] ** 2:
            shares = column @ centred[:, j + 1 :] / square
            centred[:, j + 1 :] -= np.outer(column, shares)
            errors[:, j + 1 :] -= np.outer(error, shares)
    return np.linalg.norm(centred, axis=0), errors


def _sample(X: Matrix, live: np.ndarray | None) -> Matrix:
    rows = np.arange(X.shape[0]) if live is None else np.flatnonzero(live)
    rows = rows[:: max(len(rows) // tuning.SAMPLED_ROWS, 1)]
    return X[rows] if is_scipy(X) else on_host(rearranged(lambda X: X[rows], X))
