"""`pgem.profile_intervals`."""

from collections.abc import Iterator
from statistics import NormalDist
from typing import ClassVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.inference.covariance import ROBUST
from pgem.inference.profile import bound, lowest
from pgem.inference.restoring import restore
from pgem.inputs import Inputs, RowOptions
from pgem.inputs.arguments import Features
from pgem.mixed import MixedFit
from pgem.mixed.laplace import Marginal, entries
from pgem.mixed.notes import MARGINAL
from pgem.mixed.profile import bounds
from pgem.mixed.refitting import OwnModel
from pgem.mixed.rows import Random
from pgem.numerics import is_traced, matmul, per_row
from pgem.numerics.arrays import as_argument, on_host, require_level
from pgem.numerics.compilation import executable
from pgem.numerics.differentiation import constant
from pgem.numerics.linalg import require_matrix_fits
from pgem.numerics.precision import in_data_precision
from pgem.numerics.pytree import static
from pgem.prediction import Result
from pgem.reports.layout import one_fit, parameter_places
from pgem.reports.rows import own_rows, refuse_survey
from pgem.reports.table import Report, Summary
from pgem.results import ConvergenceWarning, Fit, Status, warn
from pgem.results.status import CONVERGED

# Numbers that all the profiles in progress may hold, each a few predictors and a Hessian.
_HELD_AT_ONCE = 2**22
# Beside a variance that is this many times its own, an effect has no correlation to speak of.
_NO_VARIANCE = 1e-16
_NOT_FOLLOWED = "Some profiles could not be followed, and give NaN: use float64."


class Intervals(Report):
    """`estimate`, `lower` and `upper` for the parameters in `terms`, in the order of `summary`.

    >>> X, y = [[0], [1]], [5, 8]
    >>> pgem.profile_intervals(pgem.fit(X, y, trials=10), X, y, trials=10).terms
    ('(Intercept)', 'x0')
    """

    estimate: Array
    lower: Array
    upper: Array
    terms: tuple[str, ...] = static()
    level: float = static()
    notes: tuple[str, ...] = static(default=())
    _unbatched_axes: ClassVar = "lower", 1
    _column_names: ClassVar = "estimate", "lower", "upper"

    def _table(self) -> Summary:
        heading = f"{100 * self.level:g}% profile intervals"
        return Summary.of(heading, self.terms, self._columns(), self.notes)


@in_data_precision
def profile_intervals(
    fit: Result,
    *rows: Features,
    level: float = 0.95,
    random: Random = None,
    **options: Unpack[RowOptions],
) -> Intervals:
    """The values of each parameter that a likelihood-ratio test would not reject, as R's `confint`.

    An estimated r is profiled out too. A mixed fit also has a line for each standard deviation and
    correlation.

    Args:
        fit: one with no penalty, or with Firth's, whose penalised likelihood is then profiled.
        *rows: those that were fitted: (X, y), or after a formula the table.
        level: the probability that an interval is to have.
        random: after a mixed fit to arrays, its groupings.
        **options: `trials`, `weights`, `offset`, `zero` and `missing`, as in `fit`. Columns that
            the fit named need not be given again.

    Returns:
        `Intervals`. On separated data a bound that does not exist is infinite. Those of an aliased
        column are NaN.

    Raises:
        ValueError: for any other fit, a multinomial without a reference class, or if these are not
            its rows.

    Warns:
        ConvergenceWarning: if a profile could not be followed. It then gives NaN.

    >>> X, y = [[0], [1]], [5, 8]
    >>> found = pgem.profile_intervals(pgem.fit(X, y, trials=10), X, y, trials=10)
    >>> [round(float(bounds[1]), 2) for bounds in (found.lower, found.upper)]
    [-0.51, 3.6]
    """
    fit = one_fit(fit)
    method = "profile_intervals"
    require_level(level)
    refuse_survey(method, fit)
    require_matrix_fits(fit.coef.size + fit.intercept.size, method, "Fit fewer columns.")
    if fit.family.symmetric:
        raise ValueError(f"{method} needs a reference class: fit Multinomial(reference=True).")
    rise = NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2
    remedy = f"{method} needs a fit with no penalty, or Firth's. Under a prior, sample_posterior."
    statuses = CONVERGED if fit.is_mixed else (*CONVERGED, Status.SEPARATED)
    own = own_rows(method, fit, rows, options, random, remedy, statuses=statuses, absorbs=False)
    if fit.covariance in ROBUST:
        warn(
            f"{method} trusts the model's own variance, and ignores this fit's robust errors. "
            "For robust intervals, use summary or contrast."
        )
    if isinstance(own, OwnModel):
        terms, found = _of_mixed(own, rise)
    else:
        terms, places = zip(*parameter_places(fit), strict=True)
        given = as_argument(places, np.int32), as_argument(rise, own.data.dtype)
        found = own.or_nan(_profile(*constant((own.fit, own.inputs)), *given))
    if not is_traced(found):
        no_estimate, no_lower, no_upper = (np.isnan(on_host(values)) for values in found)
        if np.any(~no_estimate & (no_lower | no_upper)):
            warn(_NOT_FOLLOWED, ConvergenceWarning)
    estimate, lower, upper = found
    return Intervals(estimate, lower, upper, terms, level, MARGINAL * fit.is_mixed)


def _of_mixed(own: OwnModel, rise: float) -> tuple[tuple[str, ...], tuple[Array, ...]]:
    """The terms, and what `_profile` gives for a plain fit."""
    fit, marginal = own.fit, own.optimum.marginal
    errors = np.r_[0, np.zeros_like(fit.coef) if fit.std_errors is None else fit.std_errors]
    fixed = [(name, place, not np.isnan(errors[place])) for name, place in parameter_places(fit)]
    terms, places, known = zip(*fixed, *_random_lines(fit, marginal), strict=True)
    found = np.full((3, len(terms)), np.nan, fit.coef.dtype)
    found[:, np.array(known)] = bounds(own.optimum, np.compress(known, places).tolist(), rise)
    return terms, jax.device_put(tuple(found))


def _random_lines(fit: MixedFit, marginal: Marginal) -> Iterator[tuple[str, int, bool]]:
    """Each deviation and correlation: its title, its place in theta, and whether it is defined."""
    sizes = [len(entries(effect.blocks)[0]) for effect in fit.random.values()]
    order = list(marginal.pattern.order)  # of the groupings in theta
    for i, (grouping, effect) in enumerate(fit.random.items()):
        first = marginal.n_fixed + sum(sizes[earlier] for earlier in order[: order.index(i)])
        names, variances = effect.names, np.asarray(effect.cov).diagonal()
        for place, (j, k) in enumerate(zip(*entries(effect.blocks), strict=True), first):
            title = f"sd({names[j]})" if j == k else f"cor({names[k]}, {names[j]})"
            small, large = sorted(variances[[j, k]])
            yield f"{grouping}: {title}", place, j == k or small > _NO_VARIANCE * large


@executable(rounds=1000)
def _profile(fit: Fit, inputs: Inputs, places: Array, rise: Array) -> tuple[Array, ...]:
    """The estimates at these `places` in the flat theta, and their lower and upper bounds."""
    # With no shift, theta's intercept is the user's.
    problem, theta, _ = restore(fit, inputs, shift=False)
    best = lowest(problem, theta)
    separated = (fit.status == Status.SEPARATED) | (fit.status == Status.NO_EXCESS_ZEROS)
    root = (
        problem.short_of_limits(best.eta)
        .hessian(problem.at(best.dispersion).likelihood.curvature(best.eta))
        .free_root()
    )
    covariance = matmul(root, root.T)
    rise = rise if fit.scale is None else rise * fit.scale.astype(rise.dtype)

    def one(which: tuple[Array, Array]) -> Array:
        column = covariance[which[0]].reshape(theta.shape)
        return bound(problem, best, *which, column, rise, separated)

    sides = jnp.repeat(jnp.array([-1, 1], theta.dtype), len(places))
    most = max(_HELD_AT_ONCE // (best.eta.size + theta.size**2), 1)
    batch = max(size for size in range(1, min(most, len(sides)) + 1) if len(sides) % size == 0)
    lower, upper = lax.map(one, (jnp.tile(places, 2), sides), batch_size=batch).reshape(2, -1)
    estimate = jnp.where(per_row(problem.aliased, theta), jnp.nan, theta).ravel()[places]
    return estimate, lower, upper
