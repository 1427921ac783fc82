"""`pgem.marginal_means`: predictions on a balanced grid (Searle, Speed & Milliken 1980)."""

from collections.abc import Hashable

import numpy as np
from jax import Array

from pgem.families import Family
from pgem.inputs.arguments import Features, PerRow
from pgem.inputs.formulas.variables import Setting, Variables
from pgem.inputs.tables.table import Table, read_table
from pgem.mixed.rows import Unknown
from pgem.numerics.compilation import executable
from pgem.numerics.precision import in_data_precision
from pgem.prediction import Result
from pgem.reports.averaging import Averaging, encoders_of, mass_of
from pgem.reports.effects import average_predictions, stacked
from pgem.reports.estimates import Estimates, Quantile, quantile_of, with_errors
from pgem.reports.layout import class_labels, is_separated, one_fit
from pgem.results import Fit

_SEPARATED = (
    "NA: the data are separated, so these would average over infinite coefficients. Leave out the "
    "levels that have no events, or use marginal_effects."
)


@in_data_precision
def marginal_means(
    fit: Result,
    data: Features,
    variable: str,
    by: str | None = None,
    *,
    link: bool = False,
    level: float = 0.95,
    weights: PerRow = None,
    trials: PerRow = None,
    random: Unknown | None = None,
) -> Estimates:
    """The prediction at each level of a factor, as R's `emmeans` gives it.

    All combinations of the other factors' levels count equally, and numbers are at their means. The
    linear predictor is averaged, and then taken through the inverse link. Probabilities of several
    classes, and means with a zero part or with `random="average"`, are themselves averaged.

    Args:
        fit: one made by a formula.
        data: the table, which gives the means of numbers.
        variable: the column of a factor, of 0 and 1, or of a number that is cut into bands.
        by: another column. Each of its levels, or each quartile of a number, gets its own means.
        link: whether to stay on the scale of the link, as `emmeans` does by default.
        level: the probability that an interval is to have.
        weights: for the means of numbers, as in `marginal_effects`.
        trials: likewise.
        random: for a mixed fit, "zero" (the default) to set the random effects to 0, or "average".

    Returns:
        `Estimates`, with a line for each mean. One that the data cannot give is NaN.

    Raises:
        ValueError: for any other fit, or a variable that is not a factor in its formula.

    >>> data = {"y": [5, 8], "arm": ["control", "drug"]}
    >>> means = pgem.marginal_means(pgem.fit("y ~ arm", data, trials=10), data, "arm")
    >>> means.terms, [round(p, 3) for p in means.estimate.tolist()]
    (('arm = control', 'arm = drug'), [0.5, 0.8])
    """
    fit = one_fit(fit)
    if fit.encoder is None or (table := read_table(data)) is None:
        raise ValueError("marginal_means needs a fit made by a formula, and its table.")
    random = random or ("zero" if fit.is_mixed else None)
    variables = Variables(encoders_of(fit), table)
    levels_of(variables, variable := variables.required(variable))
    settings = _crossed(variables, variable, by)
    grid = reference_grid(fit, table, weights, trials, with_slopes=random == "average")
    offset = 0 if fit.offset_source else None
    at = list(settings.values())
    if not link and (fit.family.is_joint or fit.family.class_shape or random == "average"):
        found = average_predictions(fit, grid, at, level, 1, 1, random, offset)
    else:
        rows = Averaging(fit, grid, offset, weights=1, trials=1, random=random, link=True)
        found = with_errors(
            rows.model.fit, *stacked(rows.at(at)), quantile := quantile_of(fit, level)
        )
        if not link:
            found = _as_means(fit.family, found.estimate, found.std_error, quantile)
        found = found.replace(p_value=None, notes=tuple(rows.notes))
    if is_separated(fit):
        unknown = np.full_like(found.estimate, np.nan)
        ends = dict.fromkeys(("estimate", "std_error", "lower", "upper"), unknown)
        found = found.replace(**ends, notes=(_SEPARATED,))
    return found.replace(
        terms=tuple(settings),
        classes=tuple(class_labels(fit)),
        heading="Marginal means" + " of the linear predictor" * link,
        notes=found.notes + ("At an offset= of 0.",) * bool(fit.offset_source),
    )


@executable()
def _as_means(family: Family, eta: Array, error: Array, quantile: Quantile) -> Estimates:
    return Estimates.through(family.mean, eta, error, quantile)


def levels_of(variables: Variables, variable: str) -> dict[Hashable, Hashable]:
    if (levels := variables.levels(variable)) is None or len(levels.values) < 2:
        raise ValueError(f"{variable!r} is not a factor in the formula: write factor({variable}).")
    return levels.values


def settings_by(variables: Variables, variable: str, by: str | None) -> dict[str, Setting]:
    if by is None:
        return {"": {}}
    if (by := variables.required(by)) == variable:
        raise ValueError(f"by= must name another variable than {variable!r}.")
    return variables.settings(by)


def _crossed(variables: Variables, variable: str, by: str | None) -> dict[str, Setting]:
    return {
        " | ".join(filter(None, (title, group))): {**own, **other}
        for group, other in settings_by(variables, variable, by).items()
        for title, own in variables.settings(variable).items()
    }


def reference_grid(
    fit: Fit, table: Table, weights: PerRow, trials: PerRow, *, with_slopes: bool = False
) -> Table:
    variables = Variables(encoders_of(fit, with_slopes), table)
    has_numbers = any(
        name not in variables or not variables.levels(name) for name in variables.columns
    )
    mass = (
        mass_of(fit, table, table.n_rows, weights, trials) if has_numbers else np.ones(table.n_rows)
    )
    return variables.grid(mass[variables.rows])
