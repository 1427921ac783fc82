"""`pgem.profile_intervals`."""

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
from pgem.mixed.laplace import entries
from pgem.mixed.notes import MARGINAL
from pgem.mixed.profile import bounds
from pgem.mixed.refitting import OwnModel
from pgem.mixed.rows import Random
from pgem.numerics import is_traced, matmul, per_row
from pgem.numerics.arrays import as_argument
from pgem.numerics.compilation import executable
from pgem.numerics.differentiation import constant
from pgem.numerics.linalg import require_matrix_fits
from pgem.numerics.precision import in_data_precision
from pgem.numerics.pytree import static
from pgem.prediction import Result
from pgem.reports.layout import one_fit, parameter_places, require_level
from pgem.reports.rows import own_rows, refuse_survey
from pgem.reports.table import Report, Summary
from pgem.results import ConvergenceWarning, Fit, Status, warn
from pgem.results.status import CONVERGED

# Numbers that all the profiles in progress may hold, each a few predictors and a Hessian.
_HELD_AT_ONCE = 2**22
# Beside a variance that is this many times its own, an effect has no correlation to speak of.
_NO_VARIANCE = 1e-16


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

    def _table(self) -> Summary:
        columns = {"estimate": self.estimate, "lower": self.lower, "upper": self.upper}
        return Summary.of(
            f"{100 * self.level:g}% profile intervals", self.terms, columns, self.notes
        )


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
    if isinstance(own, OwnModel):
        return _of_mixed(own, rise, level)
    if fit.covariance in ROBUST:
        warn(
            f"{method} trusts the model's own variance, and ignores this fit's robust errors. "
            "For robust intervals, use summary or contrast."
        )
    terms, places = zip(*parameter_places(fit), strict=True)
    given = as_argument(places, np.int32), as_argument(rise, own.data.dtype)
    *found, failed = _profile(*constant((own.fit, own.inputs)), *given)
    _warn_if(failed)
    estimate, lower, upper = own.or_nan(found)
    return Intervals(estimate, lower, upper, terms, level)


def _warn_if(failed: Array | np.bool_) -> None:
    if not is_traced(failed) and failed:
        warn("Some profiles could not be followed, and give NaN: use float64.", ConvergenceWarning)


def _of_mixed(own: OwnModel, rise: float, level: float) -> Intervals:
    fit, marginal = own.fit, own.optimum.marginal
    errors = np.r_[0, np.zeros_like(fit.coef) if fit.std_errors is None else fit.std_errors]
    lines = parameter_places(fit)
    groupings = list(fit.random.items())
    effects = [
        (i, *groupings[i], j)
        for i in marginal.pattern.order
        for j in range(len(groupings[i][1].names))
    ]
    of_random = []
    for entry, (row, column) in enumerate(zip(*entries(marginal.blocks), strict=True)):
        (order, grouping, effect, j), k = effects[row], effects[column][3]
        title = f"sd({effect.names[j]})" if j == k else f"cor({effect.names[k]}, {effect.names[j]})"
        cov = np.asarray(effect.cov)
        is_defined = j == k or min(cov[j, j], cov[k, k]) > _NO_VARIANCE * max(cov[j, j], cov[k, k])
        of_random.append((order, f"{grouping}: {title}", marginal.n_fixed + entry, is_defined))
    lines = [(*line, not np.isnan(errors[line[1]])) for line in lines]  # type: ignore[misc]
    terms, places, known = zip(
        *lines, *(line[1:] for line in sorted(of_random, key=lambda o: o[0])), strict=True
    )
    found = np.full((3, len(terms)), np.nan, fit.coef.dtype)
    found[:, np.array(known)] = bounds(own.optimum, np.compress(known, places).tolist(), rise)
    _warn_if(np.any(~np.isnan(found[0]) & np.isnan(found).any(axis=0)))
    estimate, lower, upper = jax.device_put(tuple(found))
    return Intervals(estimate, lower, upper, terms, level, MARGINAL)


@executable(rounds=1000)
def _profile(fit: Fit, inputs: Inputs, places: Array, rise: Array) -> tuple[Array, ...]:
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
    return (
        estimate,
        lower,
        upper,
        jnp.any(~jnp.isnan(estimate) & (jnp.isnan(lower) | jnp.isnan(upper))),
    )
