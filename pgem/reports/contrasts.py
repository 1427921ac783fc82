"""`pgem.contrast`."""

import itertools
from collections.abc import Mapping, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pgem.numerics import eps, finite_or_zero, identity, is_traced, matmul, per_row, ratio, root_of
from pgem.numerics.arrays import as_argument, as_float, as_numbers
from pgem.numerics.blocks import BlockRoot, along
from pgem.numerics.compilation import executable
from pgem.numerics.differentiation import constant
from pgem.numerics.linalg import as_root_of
from pgem.numerics.precision import in_data_precision
from pgem.numerics.pytree import static
from pgem.objective.coordinates import centred_at
from pgem.prediction import Result
from pgem.reports.estimates import as_ratios
from pgem.reports.layout import one_fit, parameter_places, ratios_note, wald_quantile, wald_tail
from pgem.reports.table import Report, Summary
from pgem.results import Fit, Params, warn

Hypothesis = str | Mapping[str, float]


class Contrast(Report):
    """The `estimate`, `std_error`, `p_value`, `lower` and `upper` of each combination.

    The Wald test of all has a `joint_statistic`, `joint_df` and `joint_p_value`.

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
    lower: Array | None = None
    upper: Array | None = None
    notes: tuple[str, ...] = static(default=())
    _unbatched_axes: ClassVar = "estimate", 1
    _column_names: ClassVar = "estimate", "std_error", "p_value", "lower", "upper"

    def _table(self) -> Summary:
        joint = f"{float(self.joint_statistic):.5g} on {float(self.joint_df):.0f} df"
        note = f"Joint Wald statistic: {joint}, p = {float(self.joint_p_value):.3g}"
        return Summary.of("Linear hypotheses", self.terms, self._columns(), [*self.notes, note])


@in_data_precision
def contrast(
    fit: Result,
    L: ArrayLike | Hypothesis | Sequence[Hypothesis],
    value: ArrayLike = 0,
    *,
    level: float = 0.95,
    exponentiate: bool = False,
) -> Contrast:
    """Wald tests that L·parameters = `value`, under the fit's covariance.

    Args:
        fit: one with a covariance.
        L: a matrix with a column for each line of `summary`, or for each coefficient without the
            intercept. Or it is by those lines' names: "a", "a - b", `{"a": 2, "b": -1}`, or a list
            of such. "a = b = c" is two hypotheses.
        value: a scalar, or one for each hypothesis.
        level: the probability that an interval is to have.
        exponentiate: whether to give estimates and intervals as odds ratios or rate ratios.

    Returns:
        A `Contrast`, with a line for each hypothesis and their joint test.

    Raises:
        ValueError: if the fit has no covariance, or `L` has a wrong shape, an unknown name or an
            aliased column.

    >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10, covariance="observed")
    >>> round(float(pgem.contrast(fit, "(Intercept) + x0").estimate[0]), 3)  # log(8/2)
    1.386
    """
    fit = one_fit(fit, with_covariance=True)
    names, places = zip(*parameter_places(fit), strict=True)
    given = [L] if isinstance(L, str | Mapping) else L
    if isinstance(given, Sequence) and given and isinstance(given[0], str | Mapping):
        terms, rows = zip(*(line for row in given for line in _lines(row, names)), strict=True)
        matrix = as_argument([_by_names(row, names) for row in rows], fit.coef.dtype)
    else:
        matrix = as_float("L", [] if given is None else given, fit.coef.dtype)
        matrix = matrix[None] if matrix.ndim == 1 else matrix
        slopes = [place for place in places if place >= fit.intercept.size]
        if matrix.ndim != 2 or matrix.shape[1] not in (len(places), len(slopes)):
            raise ValueError(
                f"L has shape {matrix.shape}; it needs a column for each of the {len(places)} "
                "lines of the summary."
            )
        places = places if matrix.shape[1] == len(places) else tuple(slopes)
        terms = tuple(f"L{i}" for i in range(len(matrix)))
    if (null := as_float("value", value, fit.coef.dtype)).shape not in ((), (len(terms),)):
        raise ValueError(f"value must be a scalar, or one for each of {len(terms)} hypotheses.")
    found, aliased = wald_test(fit, matrix, places, null, level)
    if not is_traced(aliased) and aliased:
        raise ValueError("L involves an aliased column, which has no estimate.")
    notes = (f"Intervals at {100 * level:g}%.",) + ((ratios_note(fit),) if exponentiate else ())
    found = as_ratios(found) if exponentiate else found
    return found.replace(terms=terms, notes=notes)


def wald_test(
    fit: Fit, matrix: Array, places: Sequence[int], value: Array, level: float = 0.95
) -> tuple[Contrast, Array]:
    """For a `matrix` over those `places` of the parameters; and whether it meets an aliased one."""
    given = matrix, as_argument(places, np.int32), value, wald_quantile(fit, level)
    found, aliased = _contrast(fit.unnamed(), *given)
    clusters = fit.n_clusters
    if clusters is not None and not is_traced(found) and int(found.joint_df) >= int(clusters):
        warn(
            f"A joint test of {int(found.joint_df)} hypotheses needs more than {clusters} "
            "clusters, so it is NaN. Test fewer at a time."
        )
    return found, aliased


def _title(row: Mapping[str, float]) -> str:
    return " ".join(f"{weight:+g} {name}" for name, weight in row.items())


def _lines(row: Hypothesis, names: Sequence[str]) -> list[tuple[str, Mapping[str, float]]]:
    """Each hypothesis in `row`, with its title."""
    if isinstance(row, Mapping):
        weights = {name: float(as_numbers(f"L[{name!r}]", value)) for name, value in row.items()}
        return [(_title(weights), weights)]
    if not isinstance(row, str) or not all(sides := _sides(row, names)):
        raise ValueError(
            f'L holds {row!r}. Give each hypothesis by names, as in "a - b" or "a = b", or all as '
            "rows of numbers."
        )
    differences = [
        {name: left.get(name, 0) - right.get(name, 0) for name in left | right}
        for left, right in itertools.pairwise(sides)
    ]
    if len(differences) > 1:
        return [(_title(own), own) for own in differences]
    return [(row, (differences or sides)[0])]


def _by_names(weights: Mapping[str, float], names: Sequence[str]) -> list[float]:
    if unknown := [name for name in weights if name not in names]:
        raise ValueError(
            f"There is no parameter {unknown[0]!r} among {list(names[:40])}. Multiples go in a "
            "dict, and a constant in value=."
        )
    return [weights.get(name, 0) for name in names]


def _sides(text: str, names: Sequence[str]) -> list[dict[str, float]]:
    """Between each "=", a sum of whole names, which may themselves hold signs."""
    sides: list[dict[str, float]] = [{}]
    rest = text.strip()
    sign = 1
    while rest:
        fits = [n for n in names if rest.startswith(n) and rest[len(n) :].lstrip()[:1] in "+-="]
        if fits:
            name = max(fits, key=len)
            sides[-1][name] = sides[-1].get(name, 0) + sign
            rest = rest[len(name) :].lstrip()
        elif rest[0] in "+-=":
            sign = -1 if rest[0] == "-" else 1
            if rest[0] == "=" and sides[-1]:
                sides.append({})
            rest = rest[1:].lstrip()
        else:
            return [{rest: 1}]
    return sides


@executable()
def _contrast(
    fit: Fit, matrix: Array, places: Array, value: Array, quantile: Array
) -> tuple[Contrast, Array]:
    stacked = fit.params.stacked
    weights = jnp.zeros((len(matrix), stacked.size), stacked.dtype).at[:, places].set(matrix)
    weights = weights.reshape(-1, *stacked.shape)
    aliased = per_row(jnp.pad(fit.aliased, (1, 0)), stacked)
    unknown = ((weights != 0) & aliased).reshape(len(matrix), -1).any(axis=1)
    estimate = jnp.where(unknown, jnp.nan, matmul(matrix, stacked.ravel()[places]))

    unshifted = centred_at(jnp.asarray(fit.cov_origin), fit.family).unshifted
    centred = jax.vmap(jax.linear_transpose(unshifted, stacked))(weights)[0].reshape(
        len(matrix), -1
    )
    root = fit.cov_root
    unknown_errors = jnp.isnan(root.own if isinstance(root, BlockRoot) else jnp.asarray(root)[:, 0])
    lost = jnp.any((centred != 0) & unknown_errors, axis=1)  # as at a bound
    # Or where a zero part has vanished, or a level is infinite.
    errors = Params(fit.std_errors, fit.intercept_std_error).stacked
    lost |= (
        ((weights != 0) & (jnp.isnan(errors) & ~aliased)[None]).reshape(len(matrix), -1).any(axis=1)
    )
    moves = along(centred, jax.tree.map(finite_or_zero, root))
    error = jnp.where(lost, jnp.nan, root_of(jnp.sum(moves**2, axis=1)))

    joint, df = _joint_statistic(ratio(moves, error[:, None]), ratio(estimate - value, error))
    joint = jnp.where(lost.any(), jnp.nan, joint)
    if fit.n_clusters is not None:  # whose scores sum to 0
        df = _joint_statistic(ratio(matrix, jnp.abs(matrix).max(axis=1, keepdims=True)), error)[1]
        joint = jnp.where(df < fit.n_clusters, joint, jnp.nan)
    each = wald_tail(fit, ((estimate - value) / error) ** 2, jnp.ones_like(df))
    lower, upper = estimate - quantile * error, estimate + quantile * error
    found = Contrast(estimate, error, each, joint, df, wald_tail(fit, joint, df), (), lower, upper)
    return found, unknown.any()


def _joint_statistic(moves: Array, scores: Array) -> tuple[Array, Array]:
    """scoresᵀ·(moves·movesᵀ)⁺·scores and its rank: a hypothesis that others imply adds nothing."""
    left, singular, _ = jnp.linalg.svd(constant(moves), full_matrices=False)
    kept = singular > eps(moves) ** 0.75 * singular[0]
    basis = left * jnp.where(kept, 1 / singular, 0)
    whitened = matmul(basis.T, moves)  # orthonormal, and formed only for its derivatives
    root = as_root_of(identity(len(kept), moves.dtype), matmul(whitened, whitened.T))
    return jnp.sum(matmul(matmul(scores, basis), root) ** 2), jnp.sum(kept, dtype=moves.dtype)
