"""Coding a factor of many levels, for which formulaic would make one column at a time.

A factor of two levels stands in for it. formulaic then decides whether there is a reference level,
and pgem puts the true columns in the place of the stand-in's.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pgem.inputs.arrays.matrices import Matrix, is_scipy
from pgem.inputs.formulas.syntax import Factor, Term


class Coded(NamedTuple):
    levels: tuple[Hashable, ...]
    places: np.ndarray  # of each row's level


def plain_factors(terms: Sequence[Term], columns: Sequence[str]) -> dict[Factor, str]:
    """The column of each that is a whole term and in no other, and is bare or in `factor()`."""
    uses = Counter(factor for term in terms for factor in term)
    alone = (term[0] for term in terms if len(term) == 1 and uses[term[0]] == 1)
    return {
        factor: name
        for factor in alone
        for name in factor.variables
        if name in columns
        and factor.code in (name, *(f"{call}({name})" for call in ("C", "factor", "as_factor")))
    }


def stand_in(factor: Factor) -> Factor:
    return Factor(factor.text, "lookup", f"levels of {factor.code}")


def spliced(
    X: Matrix, names: Sequence[str], widths: dict[Term, int], coded: dict[Factor, Coded]
) -> tuple[Matrix, tuple[str, ...], dict[Term, int]]:
    """A sparse X, its names and each term's width. Each stand-in's last column holds only ones."""
    from scipy import sparse

    X = X if is_scipy(X) else _stored_whole(X)
    true_names: list[str] = []
    true_widths = {}
    places = np.zeros(X.shape[1], X.indices.dtype)
    changes = []
    stop = 0
    for term, width in widths.items():
        start, stop = stop, stop + width
        own = names[start:stop]
        places[start:stop] = len(true_names) + np.arange(width) * (term[0] not in coded)
        if term[0] in coded:
            levels, level = coded[term[0]]
            first = 2 - width  # 1 if there is a reference
            own = [f"{term[0].text}[{'T.' * first}{label}]" for label in levels[first:]]
            changes.append((np.flatnonzero(X.indices == stop - 1), level - first))
        true_names += own
        true_widths[term] = len(own)
    values, columns = X.data.astype(float), places[X.indices]
    for entries, level in changes:
        values[entries] = level >= 0
        columns[entries] += np.maximum(level, 0)
    whole = sparse.csr_matrix((values, columns, X.indptr), (X.shape[0], len(true_names)))
    whole.eliminate_zeros()
    return whole, tuple(true_names), true_widths


def _stored_whole(X: np.ndarray) -> Matrix:
    """As a sparse matrix, without the time that looking for its zeros would take."""
    from scipy import sparse

    n, p = X.shape
    return sparse.csr_matrix(
        (X.ravel(), np.tile(np.arange(p, dtype=np.int32), n), p * np.arange(n + 1)), X.shape
    )
