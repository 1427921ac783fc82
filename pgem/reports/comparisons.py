"""Likelihood-ratio tests: `pgem.anova` and `pgem.drop1`."""

import itertools
from collections.abc import Iterable
from typing import ClassVar, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.fitting import fit_inputs
from pgem.inference.covariance import ROBUST
from pgem.inference.likelihood_ratio import at_the_limit, log_likelihood_ratio
from pgem.inference.tuning import NEAR_OPTIMUM
from pgem.inputs import Data, Inputs, RowOptions
from pgem.inputs.arguments import Features
from pgem.mixed import MixedFit
from pgem.mixed.notes import MARGINAL
from pgem.mixed.refitting import OwnModel
from pgem.mixed.rows import Random
from pgem.numerics import eps, is_traced
from pgem.numerics.compilation import executable
from pgem.numerics.precision import in_data_precision
from pgem.numerics.pytree import static
from pgem.prediction import Result
from pgem.reports.layout import (
    chi_square_tail,
    coefficient_count,
    family_title,
    is_separated,
    one_fit,
)
from pgem.reports.nesting import are_nested, is_on_boundary
from pgem.reports.rows import OwnRows, own_rows, refuse_survey, require_status
from pgem.reports.table import Report, Summary
from pgem.results import Fit, Status, warn, warn_of
from pgem.results.status import CONVERGED
from pgem.solvers import Search

# Twice the difference of two log-likelihoods is off by about so many roundings of either.
_ROUNDINGS = 4
_BOUNDARY = (
    "A variance of 0 lies on the boundary, as do Poisson among negative binomials and no excess "
    "zeros.",
    "There the p-value is from an even mix of chi-squares with df and df - 1, which halves it for "
    "df = 1.",
    "It errs on the large side if several variances are tested at once.",
)
_NOT_NESTED = (
    "A fit and the one before are not nested, so they have no test. Each has a column, an offset "
    "or a random effect that the other cannot make up. Compare their aic.",
)
_UNCHECKED = ("These fits do not show whether they are nested, which the test needs.",)
_SEPARATED = (
    "The data are separated, so each log-likelihood is a limit, and the p-values are rough. If one "
    "is NA, pass a single fit and its rows, outside jit.",
)
_WITH_A_LIKELIHOOD = (*CONVERGED, Status.SEPARATED)


class Tests(Report):
    """A likelihood-ratio `statistic`, its `df` and `p_value` for each of `terms`.

    `log_likelihood`, `deviance` and `aic` are those of each line's own model.

    >>> X, y = [[0], [1]], [5, 8]
    >>> pgem.drop1(pgem.fit(X, y, trials=10), X, y, trials=10).df.tolist()
    [1.0]
    """

    log_likelihood: Array
    deviance: Array
    aic: Array
    statistic: Array
    df: Array
    p_value: Array
    terms: tuple[str, ...] = static(default=())
    heading: str = static(default="")
    notes: tuple[str, ...] = static(default=())
    __test__ = False  # for pytest
    _unbatched_axes: ClassVar = "statistic", 1
    _column_names: ClassVar = "log_likelihood", "deviance", "aic", "statistic", "df", "p_value"

    def _table(self) -> Summary:
        return Summary.of(self.heading, self.terms, self._columns(), self.notes)


@in_data_precision
def anova(*fits: Result | Features, random: Random = None, **options: Unpack[RowOptions]) -> Tests:
    """Test each of some nested fits of the same rows against the one before. The first gets NaN.

    So does a fit that neither contains the one before nor is contained in it.
    Given one fit and its rows, as `drop1` takes them, it adds the terms in order, as R does.
    Quasi-likelihood statistics are divided by the largest model's dispersion.

    Args:
        *fits: two or more fits; or one fit and its rows.
        random: the groupings of those rows, for a mixed fit of arrays.
        **options: the rest of the rows' description, as the fit was given it.

    Returns:
        `Tests`, with a line for each fit or term.

    >>> data = {"y": [5, 8], "x": [0, 1]}
    >>> small, large = (pgem.fit(formula, data, trials=10) for formula in ("y ~ 1", "y ~ x"))
    >>> round(float(pgem.anova(small, large).statistic[1]), 3)
    2.027
    >>> pgem.anova(large, data, trials=10).terms
    ('NULL', 'x')
    """
    if len(fits) > 1 and not isinstance(fits[1], Result):
        return _in_sequence(one_fit(fits[0]), fits[1:], options, random)
    if options:
        raise TypeError(f"{min(options)}= describes rows, but anova was given only fits.")
    if len(fits) < 2:
        raise ValueError("anova takes two or more fits, or one fit and its rows.")
    models = [one_fit(fit) for fit in fits]
    for fit in models:
        _require_likelihood("anova", fit)
    on_boundary = (False, *itertools.starmap(is_on_boundary, itertools.pairwise(models)))
    bare = [fit.unnamed() for fit in models]
    verdicts = [True, *itertools.starmap(are_nested, itertools.pairwise(models))]
    tested = tuple(i > 0 and nested is not False for i, nested in enumerate(verdicts))
    tests, gained, too_rounded = _compare(
        bare, [bare[0], *bare[:-1]], None, on_boundary=on_boundary, tested=tested
    )
    if not is_traced(gained) and not gained:
        raise ValueError(
            "These fits are not nested: a larger one fits no better. Compare their aic."
        )
    _warn_of_rounding(tests, too_rounded)
    if False in verdicts:
        warn(_NOT_NESTED[0])
    names = [_formula_of(fit) or f"model {i + 1}" for i, fit in enumerate(models)]
    if len({family_title(fit.family) for fit in models}) > 1:
        names = [f"{family_title(f.family)}: {n}" for f, n in zip(models, names, strict=True)]
    notes = _BOUNDARY * any(map(all, zip(on_boundary, tested, strict=True))) + _caveats(models)
    notes += _NOT_NESTED * (False in verdicts) + _UNCHECKED * (None in verdicts)
    return tests.replace(terms=tuple(names), heading="Likelihood-ratio tests", notes=notes)


def _warn_of_rounding(tests: Tests, too_rounded: Array) -> None:
    if not is_traced(too_rounded) and too_rounded:
        warn(
            f"Rounding in {tests.statistic.dtype} hides some statistics, which are NaN. Fit in "
            "float64, by a plain call or with jax_enable_x64; or without random effects use drop1 "
            "or anova(fit, data), which work from the rows."
        )


def _formula_of(fit: Fit) -> str | None:
    formula = fit.formula if isinstance(fit, MixedFit) else fit.encoder and fit.encoder.formula
    zero = fit.zero_part and fit.zero_part.encoder
    return f"{formula}, zero {zero.formula.removeprefix('1 ')}" if zero else formula


def _is_lost_to_rounding(statistic: Array, log_likelihood: Array) -> Array:
    """Whether rounding may have moved a difference of two such totals by 1%."""
    rounding = _ROUNDINGS * eps(statistic) * jnp.abs(log_likelihood)
    return rounding > 0.01 * jnp.maximum(statistic, 1)


def _require_likelihood(method: str, fit: Fit) -> None:
    if fit.is_penalised() or fit.covariance == "variational":
        raise ValueError(
            f"{method} refuses penalised fits, and bounded ones: their likelihood ratios are not "
            "chi-square. Refit without the penalty and the bounds, or use contrast or log_evidence."
        )
    refuse_survey(method, fit)
    require_status(method, fit, _WITH_A_LIKELIHOOD)


def _caveats(fits: list[Fit]) -> tuple[str, ...]:
    notes = _SEPARATED * any(map(is_separated, fits)) + MARGINAL * any(f.is_mixed for f in fits)
    if any(fit.covariance in ROBUST for fit in fits):
        return *notes, "These tests trust the model's own variance. For robust ones, use contrast."
    scaled = any(fit.scale is not None for fit in fits)
    return notes + ("Statistics are divided by the largest model's Pearson dispersion.",) * scaled


@executable()
def _compare(
    fits: list[Fit],
    others: list[Fit],
    gains: list[Array] | None,
    *,
    on_boundary: tuple[bool, ...],
    tested: tuple[bool, ...],
) -> tuple[Tests, Array, Array]:
    """Each fit against its other, where it is to be `tested`.

    Also whether no larger fit is worse, and whether rounding hides some statistic.
    The `gains` in log-likelihood of the larger of each pair are given if the rows were at hand.
    """

    def column(fits: list[Fit], name: str) -> Array:
        return jnp.stack([jnp.nan if (v := getattr(fit, name)) is None else v for fit in fits])

    def sizes(fits: list[Fit]) -> Array:
        return jnp.stack([coefficient_count(f) + f.family.estimates_dispersion for f in fits])

    def maximised(fits: list[Fit]) -> Array:
        at_limit = (column(fits, "status") == Status.SEPARATED) & (
            column(fits, "residual") < NEAR_OPTIMUM
        )
        return (column(fits, "converged") | at_limit) & ~column(fits, "penalised")

    own = column(fits, "log_likelihood")
    theirs = column(others, "log_likelihood")
    more = (sizes(fits) - sizes(others)).astype(own.dtype)
    gain = jnp.sign(more) * (own - theirs) if gains is None else jnp.stack(gains)
    df = jnp.abs(more)
    gained = gain >= -(NEAR_OPTIMUM**2) - 64 * eps(own) * jnp.abs(own)
    scales = column(fits + others, "scale")
    scale = scales[jnp.argmax(jnp.where(jnp.isnan(scales), -1, sizes(fits + others)))]
    statistic = jnp.where(df > 0, 2 * jnp.maximum(gain, 0), 2 * (own - theirs)) / jnp.nan_to_num(
        scale, nan=1
    )
    p_value = chi_square_tail(statistic, df)
    fewer = jnp.where(df > 1, chi_square_tail(statistic, df - 1), 0)
    p_value = jnp.where(np.array(on_boundary), (p_value + fewer) / 2, p_value)
    digests = column(fits, "digest"), column(others, "digest")
    same_rows = (digests[0] == digests[1]) | (jnp.minimum(*digests) == 0)
    valid = np.array(tested) & gained & maximised(fits) & maximised(others) & same_rows
    too_rounded = valid & (gains is None and _is_lost_to_rounding(statistic, own))
    valid &= ~too_rounded
    statistic, df, p_value = (
        jnp.where(valid, v, jnp.nan) for v in (statistic, df, jnp.where(df > 0, p_value, jnp.nan))
    )
    tests = Tests(own, column(fits, "deviance"), column(fits, "aic"), statistic, df, p_value)
    return tests, jnp.all(gained | ~np.array(tested)), too_rounded.any()


@in_data_precision
def drop1(
    fit: Result, *rows: Features, random: Random = None, **options: Unpack[RowOptions]
) -> Tests:
    """Refit without each term that no interaction contains, and test it by the likelihood ratio.

    Without a formula each column is a term. An unknown r is estimated again in each model.

    Args:
        fit: one that converged or is separated, with no penalty.
        *rows: those that were fitted: (X, y), or after a formula the table.
        random: after a mixed fit to arrays, its groupings. Only fixed terms are dropped.
        **options: `trials`, `weights`, `offset`, `zero` and `missing`, as in `fit`. Columns that
            the fit named need not be given again.

    Returns:
        `Tests`, with a line for each term.

    Raises:
        ValueError: for any other fit, or if these are not its rows.

    >>> X, y = [[0], [1]], [5, 8]
    >>> round(float(pgem.drop1(pgem.fit(X, y, trials=10), X, y, trials=10).statistic[0]), 3)
    2.027
    """
    _require_likelihood("drop1", fit := one_fit(fit))
    own = own_rows("drop1", fit, rows, options, random, statuses=_WITH_A_LIKELIHOOD)
    columns = _columns_of_terms(fit, own.data)
    terms = {
        _title(term): mask
        for term, mask in columns.items()
        if not any(term[0] == other[0] and set(term) < set(other) for other in columns)
    }
    smaller, whole = _refits(own, terms.values())
    tests = _tests(own, smaller, [whole] * len(terms), (True,), larger_first=False)
    heading = "Likelihood-ratio tests of dropping each term"
    return tests.replace(terms=tuple(terms), heading=heading, notes=_caveats([fit]))


def _in_sequence(
    fit: Fit, rows: tuple[Features, ...], options: RowOptions, random: Random
) -> Tests:
    _require_likelihood("anova", fit)
    own = own_rows("anova", fit, rows, options, random, statuses=_WITH_A_LIKELIHOOD)
    columns = _columns_of_terms(fit, own.data)
    smaller, whole = _refits(own, np.logical_or.accumulate([*columns.values()][::-1])[::-1])
    tested = (False, *[True] * len(columns))
    tests = _tests(own, [*smaller, whole], [smaller[0], *smaller], tested, larger_first=True)
    heading = "Likelihood-ratio tests of adding the terms in order"
    terms = ("NULL", *map(_title, columns))
    return tests.replace(terms=terms, heading=heading, notes=_caveats([fit]))


def _tests(
    own: OwnRows | OwnModel,
    fits: list[Fit],
    others: list[Fit],
    tested: tuple[bool, ...],
    *,
    larger_first: bool,
) -> Tests:
    if isinstance(own, OwnModel):
        tests, _, too_rounded = _compare(fits, others, None, on_boundary=(False,), tested=tested)
        _warn_of_rounding(tests, too_rounded)
        return tests
    pairs = zip(fits, others, strict=True) if larger_first else zip(others, fits, strict=True)
    gains = [_gain(own.inputs, *pair) for pair in pairs]
    return own.or_nan(_compare(fits, others, gains, on_boundary=(False,), tested=tested)[0])


def _refits(own: OwnRows | OwnModel, dropped: Iterable[np.ndarray]) -> tuple[list[Fit], Fit]:
    """Without each set of parameters, and with all."""

    def without(mask: np.ndarray) -> Fit:
        if isinstance(own, OwnModel):
            return own.without(mask)
        inputs = own.inputs.replace(dropped=mask)
        return _with_limiting_likelihood(inputs, fit_inputs(inputs, Search.of()))

    fits = list(map(without, dropped))
    for each in fits:
        if not is_separated(each):  # as the whole model then is, which the table says
            warn_of(each.status)
    if isinstance(own, OwnModel):
        return fits, own.fit.unnamed()
    return fits, _with_limiting_likelihood(own.inputs, own.fit)


def _with_limiting_likelihood(inputs: Inputs, fit: Fit) -> Fit:
    return at_the_limit(inputs, fit) if is_separated(fit) else fit


@executable(rounds=10)
def _gain(inputs: Inputs, larger: Fit, smaller: Fit) -> Array:
    plainly = larger.log_likelihood - smaller.log_likelihood
    return jnp.where(larger.converged, log_likelihood_ratio(inputs, larger, smaller), plainly)


def _columns_of_terms(fit: Fit, data: Data) -> dict[tuple[str, ...], np.ndarray]:
    """Each term, as its part's prefix and its factors; and its places among the parameters."""
    p, names = fit.n_features, fit.column_names
    terms: dict[tuple[str, ...], int] = {}
    for prefix, widths, own in (
        ("", data.terms, names[:p]),
        ("zero: ", data.zero_terms, names[p:]),
    ):
        if widths is None:
            terms |= {(prefix, name.removeprefix(prefix)): 1 for name in own}
        else:
            terms |= {(prefix, *(f.text for f in term)): width for term, width in widths.items()}
    if not terms:
        raise ValueError("The model has no term to test.")
    owner = np.repeat(np.arange(-1, len(terms) + 1), [1, *terms.values(), fit.family.n_constants])
    return {term: owner == i for i, term in enumerate(terms)}


def _title(term: tuple[str, ...]) -> str:
    return term[0] + ":".join(term[1:])
