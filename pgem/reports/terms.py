"""Wald tests of whole terms, and comparisons among a factor's levels."""

import functools
import itertools
import math
import re
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.inputs.arguments import Features, PerRow
from pgem.inputs.arrays.estimability import NOT_ESTIMABLE, is_estimable, testable
from pgem.inputs.formulas.encoder import Encoder
from pgem.inputs.formulas.syntax import INTERCEPT, title_of
from pgem.inputs.formulas.variables import Encoders, Variables
from pgem.inputs.tables.table import read_table
from pgem.numerics import is_traced
from pgem.numerics.arrays import as_argument, cast_leaves, require_level
from pgem.numerics.blocks import BlockRoot
from pgem.numerics.precision import in_data_precision
from pgem.numerics.pytree import static
from pgem.prediction import Result
from pgem.reports.averaging import mass_of
from pgem.reports.contrasts import Contrast, wald_test
from pgem.reports.estimates import as_ratios
from pgem.reports.layout import one_fit, ratios_note, residual_df, wald_tail
from pgem.reports.means import levels_of, reference_grid
from pgem.reports.table import Report, Summary
from pgem.results import Fit

_ADJUSTMENTS = ("tukey", "holm", "bonferroni", "none")
_MOST_COMPARED = 2**27
_ABSORBED = ("NA: other terms can make up that one's columns, so it has no test of its own.",)


class WaldTests(Report):
    """A `statistic`, its `df` and `p_value` for each of `terms`.

    >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10, covariance="observed")
    >>> pgem.wald_tests(fit).df.tolist()
    [1.0]
    """

    statistic: Array
    df: Array
    p_value: Array
    terms: tuple[str, ...] = static(default=())
    notes: tuple[str, ...] = static(default=())
    _unbatched_axes: ClassVar = "statistic", 1
    _column_names: ClassVar = "statistic", "df", "p_value"

    def _table(self) -> Summary:
        heading = "Wald tests of each term, given all the others"
        return Summary.of(heading, self.terms, self._columns(), self.notes)


@in_data_precision
def wald_tests(fit: Result) -> WaldTests:
    """Test that all the coefficients of a term are 0, in every class, under the fit's covariance.

    These are `car::Anova(type = 3, test = "Wald")`: a term that an interaction contains is tested
    where the other variables are 0 or at their reference. Only what no other term can make up is
    tested, so a term that is absorbed by another has no degrees of freedom, and NaN.

    >>> data = {"y": [5, 8, 2], "arm": ["a", "b", "c"]}
    >>> pgem.wald_tests(pgem.fit("y ~ arm", data, trials=10)).df.tolist()
    [2.0]
    """
    fit = one_fit(fit, with_covariance=True)
    owners = np.array(_terms_of_columns(fit), object)
    if not len(owners):
        raise ValueError("The model has no term to test.")
    terms = tuple(dict.fromkeys(owners))
    classes = fit.intercept.size
    places = range(classes, classes * (len(owners) + 1))
    # Rows of zeros add nothing to a test, and let all terms share one program.
    long = _long_factor(fit, owners)
    most = max([1, *(np.sum(owners == term) for term in terms if term != long)]) * classes
    zero = as_argument(0, fit.coef.dtype)
    found = []
    for term in terms:
        if term == long:
            found.append(_test_of_long_factor(fit, np.flatnonzero(owners == term)))
            continue
        own = np.kron(testable(fit, np.flatnonzero(owners == term)), np.eye(classes))
        matrix = np.zeros((most, len(places)), fit.coef.dtype)
        matrix[: len(own), (owners == term).repeat(classes)] = own
        test = wald_test(
            fit, jnp.where(fit.aliased[: len(owners)].repeat(classes), 0, matrix), places, zero
        )[0]
        found.append((test.joint_statistic, test.joint_df, test.joint_p_value))
    statistic, df, p_value = jax.tree.map(lambda *parts: jnp.stack(parts), *found)
    statistic, p_value = (jnp.where(df > 0, values, jnp.nan) for values in (statistic, p_value))
    return WaldTests(
        statistic, df, p_value, terms, _ABSORBED * (not is_traced(df) and 0 in df.tolist())
    )


def _long_factor(fit: Fit, owners: np.ndarray) -> str | None:
    """The term whose block of the covariance is a diagonal plus a matrix of low rank."""
    if not isinstance(fit.cov_root, BlockRoot) or is_traced(fit):
        return None
    terms, counts = np.unique(owners, return_counts=True)
    term = str(terms[counts.argmax()])
    own = np.asarray(fit.cov_root.own)[1:]
    return (
        term
        if np.all((own != 0) | np.isnan(np.asarray(fit.std_errors)), where=owners == term)
        else None
    )


def _test_of_long_factor(fit: Fit, columns: np.ndarray) -> tuple[Array, Array, Array]:
    """The statistic as a least-squares problem, with no matrix of the levels.

    What aliased columns could make up is free of cost, and takes its degrees of freedom.
    """
    assert isinstance(fit.cov_root, BlockRoot)
    columns = columns[~np.asarray(fit.aliased)[columns]]
    dense, own = (np.asarray(a)[1 + columns] for a in (fit.cov_root.dense, fit.cov_root.own))
    own = np.where(np.isnan(np.asarray(fit.std_errors)[columns]), np.nan, own)
    known = fit.remarks.dependencies
    null = np.zeros((len(columns), 0)) if known is None else known.weights[columns]
    rank = dense.shape[1]
    matrix = np.vstack(
        [np.hstack([dense, null]) / own[:, None], np.eye(rank, rank + null.shape[1])]
    )
    right = np.pad(np.asarray(fit.coef)[columns] / own, (0, rank))
    statistic, df = np.nan, len(columns)
    if np.isfinite(matrix).all():
        matrix /= np.linalg.norm(matrix, axis=0).clip(1e-300)
        solution, _, found, _ = np.linalg.lstsq(matrix, right)
        statistic, df = np.sum((right - matrix @ solution) ** 2), df + rank - found
    both = jnp.asarray([statistic, df], fit.coef.dtype)
    return both[0], both[1], wald_tail(fit, both[0], both[1])


def _terms_of_columns(fit: Fit) -> list[str]:
    p = fit.n_features
    names = fit.column_names
    of_zeros = [name.removeprefix("zero: ") for name in names[p:]]
    of_zeros = _terms_of(of_zeros, fit.zero_part and fit.zero_part.encoder)
    return _terms_of(list(names[:p]), fit.encoder) + [f"zero: {term}" for term in of_zeros]


def _terms_of(names: list[str], encoder: Encoder | None) -> list[str]:
    """A column's name is that of its term, with a level in brackets after some of the factors."""
    if encoder is None:
        return names
    terms = sorted((t for t in encoder.terms if t != INTERCEPT), key=len, reverse=True)
    patterns = {
        title_of(term): ":".join(rf"{re.escape(f.text)}(\[.*\])?" for f in term) for term in terms
    }
    return [
        name
        if name in patterns
        else next(t for t, p in patterns.items() if re.fullmatch(p, name, re.S))
        for name in names
    ]


@in_data_precision
def pairwise(
    fit: Result,
    data: Features,
    variable: str,
    *,
    adjust: str = "tukey",
    level: float = 0.95,
    exponentiate: bool = False,
    weights: PerRow = None,
    trials: PerRow = None,
) -> Contrast:
    """The difference in the linear predictor between each two levels of a factor.

    Args:
        fit: one made by a formula, with a covariance. Not a multinomial. With a zero part, the
            differences are in the count.
        data: the table. Where the factor interacts, differences are averaged over its rows.
        variable: the column of a factor, of 0 and 1, or of a number that is cut into bands.
        adjust: how p-values and intervals allow for their number: "tukey", "holm" (whose intervals
            are Bonferroni's), "bonferroni" or "none".
        level: of the intervals, taken together.
        exponentiate: whether to give odds ratios or rate ratios.
        weights: as in `marginal_effects`; or "equal", to compare the `marginal_means`.
        trials: likewise.

    Returns:
        A `Contrast`, whose joint test is that all levels are alike. A difference that the data
        cannot give is NaN, and is left out of that test.

    Raises:
        ValueError: for any other fit, or a variable that is not a factor in its formula.

    >>> data = {"y": [5, 8, 2], "arm": ["a", "b", "c"]}
    >>> pgem.pairwise(pgem.fit("y ~ arm", data, trials=10), data, "arm").terms
    ('a - b', 'a - c', 'b - c')
    """
    fit = one_fit(fit, with_covariance=True)
    require_level(level)
    if adjust not in _ADJUSTMENTS:
        raise ValueError(f"adjust must be one of {_ADJUSTMENTS}, not {adjust!r}.")
    if fit.encoder is None or (table := read_table(data)) is None or fit.family.class_shape:
        raise ValueError(
            "pairwise needs a fit made by a formula, not a multinomial, and its table."
        )
    if isinstance(weights, str) and weights == "equal":
        table, weights, trials = reference_grid(fit, table, None, trials), 1, 1
    variables = Variables(Encoders(fit.encoder), table)
    levels = levels_of(variables, variable := variables.required(variable))
    settings = [{variable: value} for value in levels.values()]
    mass = functools.cache(
        lambda: mass_of(fit, table, table.n_rows, weights, trials)[variables.rows]
    )
    if (count := math.comb(len(levels), 2)) * fit.n_columns > _MOST_COMPARED:
        raise ValueError(
            f"{variable} has {count:,} pairs of levels, which with {fit.n_columns:,} columns is "
            f"over the limit of {_MOST_COMPARED:,} numbers. Name those that matter to contrast."
        )
    means = {}  # less that of the first level
    for own, change in zip(
        levels, variables.changes(settings, variables.set_to(settings[0])), strict=True
    ):
        shares = np.bincount(change.cells, mass() if change.cells.any() else None)
        means[own] = change.X.T @ (shares / shares.sum())
    pairs = list(itertools.combinations(levels, 2))
    differences = np.array([means[a] - means[b] for a, b in pairs])
    known = is_estimable(fit, differences, of_changes=True)
    matrix = as_argument(
        differences * known[:, None] * ~np.asarray(fit.aliased)[: fit.n_features], fit.coef.dtype
    )
    found = wald_test(fit, matrix, range(1, matrix.shape[1] + 1), as_argument(0, matrix.dtype))[0]

    error = np.where(known, np.asarray(found.std_error, float), np.nan)
    estimate = np.where(np.isfinite(error), np.asarray(found.estimate, float), np.nan)
    df = np.inf if fit.scale is None else float(residual_df(fit))
    p_value, quantile = _adjusted(np.abs(estimate / error), len(levels), df, adjust, level)
    numbers = {"estimate": estimate, "std_error": error, "p_value": p_value}
    numbers |= {"lower": estimate - quantile * error, "upper": estimate + quantile * error}
    found = found.replace(**jax.device_put(cast_leaves(numbers, matrix.dtype)))
    found = as_ratios(found) if exponentiate else found
    notes = [f"Intervals at {100 * level:g}%. Adjustment for {len(pairs)} comparisons: {adjust}."]
    notes += [ratios_note(fit)] if exponentiate else []
    notes += ["Given the random effects: a comparison within one group."] * fit.is_mixed
    return found.replace(
        terms=tuple(f"{a} {'/' if exponentiate else '-'} {b}" for a, b in pairs),
        notes=(*notes, *[NOT_ESTIMABLE] * (not known.all())),
    )


def _adjusted(
    scores: np.ndarray, levels: int, df: float, adjust: str, level: float
) -> tuple[np.ndarray, float]:
    """The p-values of these absolute scores, and half an interval's width in standard errors."""
    from scipy import stats  # which JAX requires

    if adjust == "tukey":
        ranges = stats.studentized_range(levels, df)
        return ranges.sf(np.sqrt(2) * scores), ranges.ppf(level) / np.sqrt(2)
    count = 1 if adjust == "none" else len(scores)
    alone = 2 * stats.t.sf(scores, df)
    p_value = count * alone
    if adjust == "holm":
        order = np.argsort(alone)
        p_value[order] = np.maximum.accumulate(np.arange(count, 0, -1) * alone[order])
    return np.minimum(p_value, 1), stats.t.isf((1 - level) / 2 / count, df)
