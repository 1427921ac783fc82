"""Average effects and predictions on the scale of the response."""

import functools
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from pgem.inputs.arguments import Features, PerRow
from pgem.inputs.formulas.variables import Setting, Variables
from pgem.inputs.reading import named_column
from pgem.inputs.tables.table import read_table
from pgem.mixed.rows import Unknown
from pgem.numerics.arrays import namespace_of
from pgem.numerics.compilation import executable
from pgem.numerics.precision import in_data_precision
from pgem.prediction import Result
from pgem.reports.averaging import Averaging, Found
from pgem.reports.estimates import Estimates, as_ratios, quantile_of, with_errors
from pgem.reports.layout import class_labels, one_fit
from pgem.results import Fit

# Each level takes a pass over the rows, and has a derivative in every other.
_MOST_LEVELS = 1024
_MOST_GROUPS = 100


@in_data_precision
def marginal_effects(
    fit: Result,
    data: Features,
    offset: PerRow = None,
    *,
    by: PerRow = None,
    ratio: bool = False,
    weights: PerRow = None,
    trials: PerRow = None,
    zero: PerRow = None,
    random: Unknown | None = None,
    level: float = 0.95,
) -> Estimates:
    """The average effect of each variable on `predict`, over the complete rows of `data`.

    After a formula, a number has a slope through all its transforms and interactions. Each level
    of a factor has its difference from the reference, as has each band of a number that is only cut
    or compared, and a column of 0 and 1. Without a formula each column of X has a slope.

    Args:
        fit: any single result.
        data: the table, or X.
        offset: as in `predict`.
        by: a column's name, or (n,) labels. Each group of rows gets its own averages.
        ratio: whether to give the ratio of two mean predictions, such as a risk ratio, in the place
            of their difference. That of a slope is for one unit. Errors are of the logarithm.
        weights: of the rows; by default the column that the fit named.
        trials: likewise. A row counts as its weight times its trials, or as the weight alone if the
            fit had none.
        zero: as in `predict`.
        random: for a mixed fit, "average" (the default) to average over the random effects, or
            "zero" to set them to 0.
        level: the probability that an interval is to have.

    Returns:
        `Estimates`, with a line for each effect. One that the data cannot give is NaN.

    Raises:
        ValueError: without the weights or trials that the fit had.

    >>> data = {"y": [5, 8], "arm": ["control", "drug"]}
    >>> effects = pgem.marginal_effects(pgem.fit("y ~ arm", data, trials=10), data)
    >>> effects.terms, round(float(effects.estimate[0]), 3)
    (('arm[T.drug]',), 0.3)
    """
    fit = one_fit(fit)
    averaging = functools.partial(Averaging, fit, data, offset, zero=zero, random=random)
    whole = averaging(weights, trials)
    groups = {"": whole}
    if by is not None:
        masks = _groups(by, data, whole.mass > 0)
        groups = {title: averaging(whole.mass * mask, trials=1) for title, mask in masks.items()}
    terms, parts = [], []
    for title, rows in groups.items():
        names, found = _effects(rows, whole.variables, ratio)
        terms += [name + title for name in names]
        parts.append(found)
    xp = namespace_of(parts)
    estimate, moves = jax.tree.map(lambda *own: xp.concatenate(own), *parts)
    effects = with_errors(whole.model.fit, estimate, moves, quantile_of(fit, level))
    notes = [*dict.fromkeys(note for rows in groups.values() for note in rows.notes)]
    if ratio:
        effects = as_ratios(effects)
        notes.insert(0, "Standard errors and tests are of the ratios' logarithms.")
    return effects.replace(
        terms=tuple(terms),
        classes=tuple(class_labels(fit)),
        heading="Ratios of average predictions" if ratio else "Average marginal effects",
        notes=tuple(notes),
    )


def _groups(by: PerRow, data: Features, counted: np.ndarray) -> dict[str, np.ndarray]:
    """A mask of each group's rows, by its title. A group needs a row that is `counted`."""
    column = named_column("by", by, read_table(data)).as_levels()
    if column.values.shape != counted.shape:
        raise ValueError(f"by has shape {column.values.shape}, but there are {len(counted)} rows.")
    if len(levels := column.used_levels(counted)) > _MOST_GROUPS:
        raise ValueError(f"by has {len(levels):,} groups, and the limit is {_MOST_GROUPS}: cut it.")
    places = column.places_in(levels, counted)
    name = f"{by} = " if isinstance(by, str) else ""
    return {f" | {name}{level}": places == i for i, level in enumerate(levels)}


def _effects(rows: Averaging, variables: Variables | None, ratio: bool) -> tuple[list[str], Found]:
    """Levels are those of `variables`, which some groups of rows may lack."""

    def per_unit(slopes: Found) -> Found:
        return _quotient(slopes, rows.mean()) if ratio else slopes

    if variables is None:
        return list(rows.fit.column_names), per_unit(rows.column_slopes())
    effects: dict[str, Found] = {}
    for name in variables:
        if (levels := variables.levels(name, rows.fit.column_names)) is None:
            effects[name] = per_unit(rows.slope(name))
            continue
        if len(levels.values) > _MOST_LEVELS:
            rows.notes[f"{name} is left out, as it has over {_MOST_LEVELS:,} levels."] = None
            continue
        means = rows.at([{name: value} for value in levels.values.values()])
        reference, *others = map(_logarithm, means) if ratio else means
        for label, own in zip(list(levels.values)[1:], others, strict=True):
            term = name if levels.is_indicator else f"{levels.title}[T.{label}]"
            effects[term] = jax.tree.map(operator.sub, own, reference)
    if not effects:
        raise ValueError(" ".join(["The formula has no variable to report on.", *rows.notes]))
    return list(effects), stacked(list(effects.values()))


@executable()
def _logarithm(found: Found) -> Found:
    mean, moves = found
    return jnp.log(mean), None if moves is None else moves / mean[..., None]


@executable()
def _quotient(top: Found, bottom: Found) -> Found:
    (numerator, top_moves), (mean, mean_moves) = top, bottom
    quotient = numerator / mean
    if top_moves is None or mean_moves is None:
        return quotient, None
    return quotient, (top_moves - quotient[..., None] * mean_moves) / mean[..., None]


@in_data_precision
def average_predictions(
    fit: Fit,
    data: Features,
    settings: Sequence[Setting],
    level: float,
    weights: PerRow = None,
    trials: PerRow = None,
    random: Unknown | None = None,
    offset: PerRow = None,
) -> Estimates:
    """The mean prediction if some of a formula's variables had these values in every row.

    The interval is Wald's for its log odds or logarithm, so it holds no impossible value.
    """
    rows = Averaging(fit, data, offset, weights, trials, random=random)
    found = with_errors(rows.model.fit, *stacked(rows.at(settings)), quantile_of(fit, level))
    mean = np.asarray(found.estimate, float)
    share = mean if fit.family.has_labels else 0
    with np.errstate(all="ignore"):  # a mean that rounds to 0 or 1 gets no interval
        shrink = np.exp((np.asarray(found.lower) - mean) / (mean * (1 - share)))
        lower, upper = (mean / (share + (1 - share) * by) for by in (1 / shrink, shrink))
    return found.replace(lower=lower, upper=upper, p_value=None, notes=tuple(rows.notes))


def stacked(pairs: list[Found]) -> Found:
    return jax.tree.map(lambda *parts: namespace_of(parts).stack(parts), *pairs)
