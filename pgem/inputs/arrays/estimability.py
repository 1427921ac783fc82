"""Which new rows a fit with aliased columns can predict.

An aliased column is a combination of the others in the fitted rows. A new row in which it is not
would get another prediction if another column had been dropped (Searle 1971, section 5.4).
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pgem.inputs import tuning
from pgem.inputs.arrays.matrices import Matrix, as_dense, column_title, is_scipy
from pgem.numerics import is_traced
from pgem.numerics.arrays import on_host
from pgem.results import Fit, warn
from pgem.results.remarks import Dependencies

# A share of an aliased column's spread, and of its size, below which another has no part in it.
_FAINT, _ROUNDING = 1e-6, 1e-13

NOT_ESTIMABLE = (
    "NA is not estimable: it needs rows unlike any that were fitted, such as those of an empty "
    "cell. Drop the aliased term, or add a prior."
)


def dependencies(
    X: Matrix, live: np.ndarray, aliased: np.ndarray, intercept: bool, by_levels: bool = False
) -> Dependencies:
    """Of the `aliased` columns on the others, in the `live` rows. Most may be a factor's levels."""
    if not aliased.any():
        return Dependencies(np.zeros((len(aliased), 0)), np.zeros(0), np.zeros(0))
    rows = np.flatnonzero(live)
    width = aliased.sum() if is_scipy(X) else len(aliased)
    parts = np.array_split(rows, -(-len(rows) * width // tuning.BLOCK_ENTRIES))

    def blocks() -> Iterator[Matrix]:
        return (X[part].astype(float, copy=False) for part in parts)

    mean: Any = sum(np.asarray(x.sum(axis=0)).ravel() for x in blocks()) / len(rows) * intercept
    gram: Any = sum(x.T @ x for x in (x if is_scipy(X) else x - mean for x in blocks()))
    excess = np.sqrt(len(rows)) * mean * is_scipy(X)  # centring would fill a sparse matrix
    squares = gram.diagonal() - excess**2
    scale = np.sqrt(np.where(squares > 0, squares, 1))[:, None]
    kept = ~aliased
    weights = (np.flatnonzero(aliased) == np.arange(len(kept))[:, None]).astype(float)
    if by_levels:
        weights[kept] = -_sparsely_solved(gram, excess, aliased) * scale[kept] / scale[aliased].T
    else:
        gram = as_dense(gram) - np.outer(excess, excess)
        gram = gram / scale / scale.T + 1e-14 * np.eye(len(gram))
        weights[kept] = -np.linalg.solve(gram[kept][:, kept], gram[kept][:, aliased])
    # What is only rounding would make a column seem to take part.
    sizes = np.hypot(scale[:, 0], np.sqrt(len(rows)) * mean)[aliased] / scale[aliased, 0]
    weights[kept] *= np.abs(weights[kept]) > np.maximum(_FAINT, _ROUNDING * sizes)
    weights /= scale
    constants = mean @ weights
    limits = [
        (10 * np.abs(x @ weights - constants) + 1e-6 * (abs(x) @ np.abs(weights))).max(axis=0)
        for x in blocks()
    ]
    return Dependencies(weights, constants, np.max(limits, axis=0))


def _sparsely_solved(gram: Matrix, excess: np.ndarray, aliased: np.ndarray) -> np.ndarray:
    """The regression of those columns on the others, from the Gram matrix gram - excess·excessᵀ."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    whole = sparse.bmat([[gram, excess[:, None]], [excess[None], [[1.0]]]], "csr")
    kept = np.flatnonzero(np.append(~aliased, True))
    order = np.argsort(np.diff(whole.indptr)[kept], kind="stable")  # levels first, so none fills in
    rows = whole[kept[order]]
    matrix = rows[:, kept[order]]
    matrix += sparse.diags(1e-14 * matrix.diagonal())
    factor = splu(matrix.tocsc(), "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.asarray(
        factor.solve(rows[:, np.flatnonzero(aliased)].toarray())[np.argsort(order)[:-1]]
    )


def side_by_side(parts: Sequence[Dependencies]) -> Dependencies:
    """For matrices whose columns are stacked, but which are fitted apart."""
    from scipy.linalg import block_diag  # which JAX requires

    weights, constants, limits = zip(*parts, strict=True)
    return Dependencies(block_diag(*weights), np.concatenate(constants), np.concatenate(limits))


def misses(fit: Fit, X: Matrix, *, of_changes: bool = False) -> np.ndarray | None:
    """(n, aliased) which dependency each row breaks; or each difference of two rows."""
    if (known := fit.remarks.dependencies) is None or is_traced(X):
        return None
    constants = 0 if of_changes else known.constants
    X = (X if is_scipy(X) else on_host(X))[:, : len(known.weights)]
    return np.abs(X @ known.weights[: X.shape[1]] - constants) > known.limits


def is_estimable(fit: Fit, X: Matrix, *, of_changes: bool = False) -> np.ndarray:
    """(n,) for each row."""
    broken = misses(fit, X, of_changes=of_changes)
    return np.ones(X.shape[0], bool) if broken is None else np.asarray(~broken.any(axis=1))


def inestimable_rows(fit: Fit, X: Matrix, weights: Any = None) -> np.ndarray | None:
    """A mask, with a warning that gives the reason; None if there are none."""
    if (broken := misses(fit, X)) is None:
        return None
    if weights is not None and not is_traced(weights):
        broken &= on_host(weights)[:, None] > 0
    if not broken.any():
        return None
    row, which = np.argwhere(broken)[0]
    j = int(np.flatnonzero(on_host(fit.aliased))[which])
    title = column_title(fit.names and fit.column_names, j)
    warn(
        f"{broken.any(axis=1).sum()} predictions are not estimable, first at row {row}, and are "
        f"NaN: no fitted row was like it, so the {title} was aliased. Drop that term, or add a "
        "prior."
    )
    return np.asarray(broken.any(axis=1))


def testable(fit: Fit, columns: np.ndarray) -> np.ndarray:
    """(k, columns) the combinations of these coefficients that no other column can make up."""
    if (known := fit.remarks.dependencies) is None:
        return np.eye(len(columns))
    null = known.weights[columns]
    units = np.abs(null / np.abs(known.weights).max(axis=0)).max(axis=1, keepdims=True)
    units = np.where(units > 0, units, 1)
    null = null / units
    left, singular, _ = np.linalg.svd(null / np.abs(null).max(axis=0).clip(1e-300))
    return np.asarray((left[:, np.sum(singular > _FAINT) :] / units).T)
