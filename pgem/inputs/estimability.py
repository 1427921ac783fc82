"""Which new rows a fit with aliased columns can predict.

An aliased column is a combination of the others in the fitted rows. A new row in which it is not
would get another prediction if another column had been dropped (Searle 1971, section 5.4).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pgem.inputs.matrices import Matrix, is_scipy
from pgem.numerics import is_traced
from pgem.numerics.arrays import on_host
from pgem.results import Fit, warn
from pgem.results.remarks import Dependencies

# Entries of X that are in float64 at a time.
_BLOCK = 2**22


def dependencies(X: Matrix, live: np.ndarray, aliased: np.ndarray, intercept: bool) -> Dependencies:
    """Of the `aliased` columns on the others, in the `live` rows."""
    rows = np.flatnonzero(live)
    parts = np.array_split(rows, 1 if is_scipy(X) else -(-len(rows) * len(aliased) // _BLOCK))

    def blocks() -> Iterator[Matrix]:
        return (X[part].astype(float, copy=False) for part in parts)

    mean: Any = sum(np.asarray(x.sum(axis=0)).ravel() for x in blocks()) / len(rows) * intercept
    gram: Any
    if is_scipy(X):
        gram = sum((x.T @ x).toarray() for x in blocks()) - len(rows) * np.outer(mean, mean)
    else:
        gram = sum(x.T @ x for x in (block - mean for block in blocks()))
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))[:, None]
    gram = gram / scale / scale.T + 1e-14 * np.eye(len(gram))
    weights = np.eye(len(gram))[:, aliased]
    kept = ~aliased
    weights[kept] = -np.linalg.solve(gram[kept][:, kept], gram[kept][:, aliased])
    weights /= scale
    constants = mean @ weights
    limits = [
        (10 * np.abs(x @ weights - constants) + 1e-6 * (abs(x) @ np.abs(weights))).max(axis=0)
        for x in blocks()
    ]
    return Dependencies(weights, constants, np.max(limits, axis=0))


def warn_unless_estimable(fit: Fit, X: Matrix) -> None:
    if (known := fit.remarks.dependencies) is None or is_traced(X):
        return
    misses = (X if is_scipy(X) else on_host(X)) @ known.weights - known.constants
    if (broken := np.abs(misses) > known.limits).any():
        row, which = np.argwhere(broken)[0]
        j = int(np.flatnonzero(on_host(fit.aliased))[which])
        warn(
            f"{broken.any(axis=1).sum()} predictions are not estimable, first at row {row}: no "
            f"fitted row was like it, so the column {j if fit.names is None else fit.names[j]!r} "
            "was aliased, and is taken to have no effect. Drop that term, or add a prior."
        )
