"""A small image of a fit's columns, by which `anova` tells whether two fits are nested.

Each line is a signed sum of several rows. A linear relation among columns holds in those sums too,
so a sketch never denies a nesting that is true, and it holds no row of the data.
"""

import numpy as np

from pgem.inputs import tuning
from pgem.inputs.arrays.matrices import Matrix, as_dense

_SIGNS = np.random.default_rng(0).choice(
    [-1.0, 1.0], (tuning.MOST_SKETCH_LINES * tuning.MOST_SUMMED, 1)
)


def sketch_of(X: Matrix, offset: np.ndarray | None, live: np.ndarray) -> np.ndarray | None:
    """Of ones, X and the offset. None if there are too few lines for so many columns."""
    rows = np.flatnonzero(live)
    if (lines := min(len(rows) // tuning.FEWEST_SUMMED, tuning.MOST_SKETCH_LINES)) < X.shape[1] + 3:
        return None
    count = lines * min(len(rows) // lines, tuning.MOST_SUMMED)
    rows = rows[np.arange(count) * len(rows) // count]
    columns = np.zeros((count, X.shape[1] + 2))
    columns[:, 0] = 1
    columns[:, 1:-1] = as_dense(X[rows])
    if offset is not None:
        by_class = offset[rows].reshape(count, -1)
        columns[:, -1] = by_class @ np.linspace(1, 2, by_class.shape[1])
    return np.asarray((_SIGNS[:count] * columns).reshape(-1, lines, columns.shape[1]).sum(axis=0))


def spans(basis: np.ndarray, columns: np.ndarray, ones: np.ndarray, eps: float) -> bool:
    """Whether each of these `columns` of a sketch is a combination of those in `basis`."""
    basis = basis / np.linalg.norm(basis, axis=0).clip(1e-300)
    weights = np.linalg.lstsq(basis, columns, rcond=1e-14)[0]
    remainders = np.linalg.norm(columns - basis @ weights, axis=0)
    variation = np.linalg.norm(columns - np.outer(ones, ones @ columns) / (ones @ ones), axis=0)
    rounding = 256 * eps * (np.abs(weights).sum(axis=0) + np.linalg.norm(columns, axis=0))
    return bool(np.all(remainders <= tuning.NEGLIGIBLE_REMAINDER * variation + rounding))
