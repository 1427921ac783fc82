"""`pgem.contrast`."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pgem.numerics import diagonal_of, eps, is_traced, matmul, per_row, ratio, root_of
from pgem.numerics.arrays import as_argument, as_float
from pgem.numerics.compilation import kernel
from pgem.numerics.linalg import eliminate
from pgem.numerics.pytree import static
from pgem.prediction import Result
from pgem.reports.layout import one_fit, parameter_places, wald_tail
from pgem.reports.table import Report, Summary
from pgem.results import Fit, Schema

Hypothesis = str | Mapping[str, float]


class Contrast(Report):
    """The `estimate`, `std_error` and `p_value` of each combination, and the Wald test of all.

    That has a `joint_statistic`, `joint_df` and `joint_p_value`.

    >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10, covariance="observed")
    >>> int(pgem.contrast(fit, ["(Intercept)", "x0"]).joint_df)
    2
    """

    estimate: Array
    std_error: Array
    p_value: Array
    joint_statistic: Array
    joint_df: Array
    joint_p_value: Array
    terms: tuple[str, ...] = static(default=())
    _gauge: ClassVar = "estimate", 1

    def _table(self) -> Summary:
        columns = {"estimate": self.estimate, "std_error": self.std_error, "p_value": self.p_value}
        joint = f"{float(self.joint_statistic):.5g} on {float(self.joint_df):.0f} df"
        note = f"Joint Wald statistic: {joint}, p = {float(self.joint_p_value):.3g}"
        return Summary.of("Linear hypotheses", self.terms, columns, [note])


def contrast(
    fit: Result, L: ArrayLike | Hypothesis | Sequence[Hypothesis], value: ArrayLike = 0
) -> Contrast:
    """Wald tests that L·parameters = `value`, under the fit's covariance.

    `L` is a matrix with a column for each line of `summary`, or for each coefficient without the
    intercept. Or it is by those lines' names: "a", "a - b", `{"a": 2, "b": -1}`, or a list of such.

    >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10, covariance="observed")
    >>> round(float(pgem.contrast(fit, "(Intercept) + x0").estimate[0]), 3)  # log(8/2)
    1.386
    """
    fit = one_fit(fit, with_covariance=True)
    names, places = zip(*parameter_places(fit), strict=True)
    given = [L] if isinstance(L, str | Mapping) else L
    if isinstance(given, Sequence) and given and isinstance(given[0], str | Mapping):
        matrix = as_argument([_by_names(row, names) for row in given], fit.coef.dtype)
        terms = [row if isinstance(row, str) else _spelt(row) for row in given]
    else:
        matrix = as_float("L", given, fit.coef.dtype)
        matrix = matrix[None] if matrix.ndim == 1 else matrix
        slopes = [place for place in places if place >= fit.intercept.size]
        if matrix.ndim != 2 or matrix.shape[1] not in (len(places), len(slopes)):
            raise ValueError(
                f"L has shape {matrix.shape}; it needs a column for each of the {len(places)} "
                "lines of the summary."
            )
        places = places if matrix.shape[1] == len(places) else tuple(slopes)
        terms = [f"L{i}" for i in range(len(matrix))]
    if (null := as_float("value", value, fit.coef.dtype)).shape not in ((), (len(terms),)):
        raise ValueError(f"value must be a scalar, or one for each of {len(terms)} hypotheses.")
    found, aliased = _contrast(fit.described(Schema()), matrix, as_argument(places, np.int32), null)
    if not is_traced(aliased) and aliased:
        raise ValueError("L involves an aliased column, which has no estimate.")
    return found.replace(terms=tuple(terms))


def _spelt(row: Mapping[str, float]) -> str:
    return " ".join(f"{weight:+g} {name}" for name, weight in row.items())


def _by_names(row: Hypothesis, names: Sequence[str]) -> list[float]:
    weights = _parsed(row, names) if isinstance(row, str) else row
    if unknown := [name for name in weights if name not in names]:
        raise ValueError(f"There is no parameter {unknown[0]!r} among {list(names[:40])}.")
    return [weights.get(name, 0) for name in names]


def _parsed(text: str, names: Sequence[str]) -> dict[str, float]:
    """A sum of whole names, which may themselves hold signs. "a = b" is "a - b"."""
    weights: dict[str, float] = {}
    rest = text.strip()
    sign = 1
    side = 1
    while rest:
        fits = [n for n in names if rest.startswith(n) and rest[len(n) :].lstrip()[:1] in "+-="]
        if fits:
            name = max(fits, key=len)
            weights[name] = weights.get(name, 0) + sign * side
            rest = rest[len(name) :].lstrip()
        elif rest[0] in "+-=":
            sign = -1 if rest[0] == "-" else 1
            side = -1 if rest[0] == "=" else side
            rest = rest[1:].lstrip()
        else:
            return {rest: 1}
    return weights


@kernel()
def _contrast(fit: Fit, matrix: Array, places: Array, value: Array) -> tuple[Contrast, Array]:
    stacked = fit.params.stacked
    cov = jnp.asarray(fit.cov)
    aliased = jnp.broadcast_to(per_row(jnp.pad(fit.aliased, (1, 0)), stacked), stacked.shape)
    aliased = aliased.ravel()[places]
    own = places - (stacked.size - len(cov))
    cov = jnp.where(aliased | aliased[:, None], 0, cov[own][:, own])
    unknown = jnp.any((matrix != 0) & aliased, axis=1)
    estimate = jnp.where(unknown, jnp.nan, matmul(matrix, stacked.ravel()[places]))
    spread = matmul(matrix, matmul(cov, matrix.T))
    variance = diagonal_of(spread)
    # Hypotheses that follow from earlier ones add no degree of freedom.
    threshold = eps(cov) ** 0.75 * variance
    basis, squares = eliminate(spread, threshold)
    whitened = matmul(estimate - value, basis)
    joint = jnp.sum(jnp.where(squares > threshold, ratio(whitened**2, squares), 0))
    df = jnp.sum(squares > threshold, dtype=cov.dtype)
    each = (estimate - value) ** 2 / variance
    p_values = wald_tail(fit, each, jnp.ones_like(df)), wald_tail(fit, joint, df)
    return Contrast(estimate, root_of(variance), p_values[0], joint, df, p_values[1]), unknown.any()
