"""`pgem.diagnose`."""

from typing import ClassVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.families import Family, Likelihood, RowCurvature
from pgem.families.joint import MainPredictor
from pgem.inference.deviance import deviance, null_model_eta
from pgem.inference.influence import Influence, influence
from pgem.inference.restoring import restore
from pgem.inputs import Inputs, RowOptions
from pgem.inputs.arguments import Features
from pgem.inputs.arrays.padding import first_rows
from pgem.inputs.tables.table import labels_of_rows
from pgem.mixed.influence import drawn_eta, spreads
from pgem.mixed.laplace import Evaluation, Marginal
from pgem.mixed.refitting import OwnModel
from pgem.mixed.rows import Random
from pgem.numerics import eps, per_row, ratio, root_of
from pgem.numerics.arrays import as_key
from pgem.numerics.compilation import executable
from pgem.numerics.linalg import require_matrix_fits
from pgem.numerics.precision import in_data_precision
from pgem.numerics.pytree import static
from pgem.penalties import Penalty
from pgem.prediction import Result
from pgem.reports.checks import simulated
from pgem.reports.layout import class_labels, coefficient_count, one_fit
from pgem.reports.rows import own_rows
from pgem.reports.table import Report, Summary
from pgem.results import Fit


class Diagnostics(Report):
    """A line for each of n rows; NaN for one that was dropped or has no weight.

    Attributes:
        fitted: what `predict` gives.
        pearson_residuals: (n,), or (n, K) for K classes.
        deviance_residuals: signed roots of the rows' deviances; unsigned for classes. None for
            ordered levels and excess zeros, which have no perfect fit to compare with.
        leverage: the diagonal of the hat matrix; for classes, the trace of each row's block.
        cooks_distance: NaN where the leverage is 1.
        loo_log_prob: a row's `log_prob` under one Newton step toward the fit without it.
        null_deviance: (), of the intercept and the offset alone, if the fit has one.
        quantile_residuals: by simulation; standard normal if the model is right.
        dispersion_ratio, zero_ratio: (), Pearson's statistic and the number of zeros, over their
            means in simulations. NaN for a response of one label to a row.
        dispersion_p_value, zero_p_value: the shares of simulations with as much or more.

    >>> X, y = [[0.0], [1.0], [3.0]], [0, 1, 0]
    >>> pgem.diagnose(pgem.fit(X, y), X, y).to_frame().shape
    (3, 6)
    """

    fitted: Array
    pearson_residuals: Array
    deviance_residuals: Array | None
    leverage: Array
    cooks_distance: Array
    loo_log_prob: Array
    null_deviance: Array | None
    classes: tuple[object, ...] = static(default=())
    quantile_residuals: Array | None = None
    dispersion_ratio: Array | None = None
    dispersion_p_value: Array | None = None
    zero_ratio: Array | None = None
    zero_p_value: Array | None = None
    notes: tuple[str, ...] = static(default=())
    _unbatched_axes: ClassVar = "leverage", 1
    _column_names: ClassVar = (
        *("fitted", "pearson_residuals", "deviance_residuals", "leverage", "cooks_distance"),
        *("loo_log_prob", "quantile_residuals"),
    )

    def _table(self) -> Summary:
        columns = {}
        for name, own in self._columns().items():
            if (values := np.asarray(own)).ndim == 1:
                columns[name] = values
            else:
                columns |= {f"{k}: {name}": v for k, v in zip(self.classes, values.T, strict=True)}
        notes = [] if self.null_deviance is None else [f"Null deviance: {self.null_deviance:.3f}"]
        notes.append(f"Leave-one-out log-likelihood: {np.nansum(self.loo_log_prob):.3f}")
        spread = self.dispersion_ratio, self.dispersion_p_value
        notes += _check_note("Overdispersion: Pearson's statistic is", *spread)
        notes += _check_note("Excess zeros: there are", self.zero_ratio, self.zero_p_value)
        notes += self.notes
        return Summary.of("Residuals and influence", range(len(self.leverage)), columns, notes)


_GIVEN_EFFECTS = (
    "Given the random effects: at their modes, and in simulations drawn given the data.",
)


def _check_note(title: str, times: Array | None, p_value: Array | None) -> list[str]:
    if p_value is None or not np.isfinite(p_value):
        return []
    return [f"{title} {times:.3g} times what is simulated, p = {p_value:.3g}"]


@in_data_precision
def diagnose(
    fit: Result,
    *rows: Features,
    penalty: Penalty | None = None,
    standardize: bool = False,
    key: Array | int | None = None,
    random: Random = None,
    **options: Unpack[RowOptions],
) -> Diagnostics:
    """Residuals, leverage and influence, as R defines them: with r held at its estimate.

    Leaving a row out removes all of its weight. For a mixed fit all is given the random effects,
    with their variances held.

    Args:
        fit: one that converged.
        *rows: those that were fitted: (X, y), or after a formula the table.
        penalty: the fit's own, if it had any but Firth's.
        standardize: the fit's own.
        key: for quantile residuals and the checks of dispersion and zeros, which take 499
            simulations. Mixed and ordinal fits and those with a zero part get them by default.
        random: after a mixed fit to arrays, its groupings.
        **options: `trials`, `weights`, `offset`, `zero` and `missing`, as in `fit`. Columns that
            the fit named need not be given again.

    Returns:
        `Diagnostics`, with a line for each row. Dropped rows hold NaN.

    Raises:
        ValueError: for any other fit, or if these rows and this penalty are not its own.

    >>> X, y = [[0.0], [1.0], [3.0]], [0, 1, 0]
    >>> round(float(pgem.diagnose(pgem.fit(X, y), X, y).leverage.sum()), 3)
    2.0
    """
    fit = one_fit(fit)
    require_matrix_fits(fit.coef.size + fit.intercept.size, "diagnose", "Fit fewer columns.")
    if key is not None and fit.family.class_shape:
        raise ValueError("Classes with no order have no quantile residuals: leave key= out.")
    drawn = as_key(0 if key is None else key)
    remedy = "diagnose needs the fit's own penalty= and standardize=, to reproduce its objective."
    own = own_rows("diagnose", fit, rows, options, random, remedy, penalty, standardize)
    if isinstance(own, OwnModel):
        marginal, *_, state = own.optimum
        found = _of_mixed(fit.unnamed(), own.inputs, marginal, state.point, drawn)
        found = found.replace(notes=_GIVEN_EFFECTS)
    else:
        simulates = key is not None or fit.family.is_joint
        found = own.or_nan(_diagnose(own.fit, own.inputs, drawn if simulates else None))
    n = own.data.shape[0]
    trimmed = {name: first_rows(values, n) for name, values in found._columns().items()}
    found = found.replace(**trimmed, classes=tuple(class_labels(fit)))
    return found.remarked(row_labels=labels_of_rows(*rows))


@executable(rounds=30)
def _diagnose(fit: Fit, inputs: Inputs, key: Array | None) -> Diagnostics:
    problem, theta, eta = restore(fit, inputs)
    likelihood = problem.likelihood
    plain = problem.tangent(eta)
    expected = influence(problem, theta, eta, likelihood.information(eta))
    observed = influence(plain, theta, eta, plain.likelihood.curvature(eta))
    main, family = (
        inputs.main_predictor(fit.params.stacked) if fit.family.is_joint else (eta, fit.family)
    )
    found = _rows(fit, inputs, likelihood, eta, family, main, expected, observed.move)
    if not fit.family.is_joint:
        null = deviance(problem, null_model_eta(problem))
        if null is None:
            raise ValueError(f"{type(fit.family).__name__}'s likelihood defines no deviances.")
        found = found.replace(null_deviance=_weight_unit(fit, inputs) * null)
    if key is None:
        return found
    main = jnp.where(problem.weights > 0, main, 0)
    return found.replace(**simulated(key, inputs, family, fit.dispersion, lambda _: main))


@executable(rounds=1000)
def _of_mixed(
    fit: Fit, inputs: Inputs, marginal: Marginal, point: Evaluation, key: Array
) -> Diagnostics:
    given, main = marginal.given(point.theta), point.mode.eta
    likelihood = given.bound

    def of_rows(rows: RowCurvature) -> Influence:
        weights = jnp.maximum(rows.diagonal, 0)
        return Influence.of(
            likelihood.gradient(main), weights, spreads(marginal, given, main, weights)
        )

    expected, observed = map(of_rows, (likelihood.information(main), likelihood.curvature(main)))
    family = inputs.main_predictor(fit.params.stacked)[1]
    eta = likelihood.whole(main) if isinstance(likelihood, MainPredictor) else main
    found = _rows(
        fit, inputs, likelihood, eta, family, main, expected, inputs.in_eta(observed.move)
    )
    checks = simulated(
        key, inputs, family, fit.dispersion, lambda own: drawn_eta(own, given, point.mode)
    )
    return found.replace(**checks)


def _weight_unit(fit: Fit, inputs: Inputs) -> Array:
    """The factor that gives a survey's weights a mean of 1. It is 1 for any other fit."""
    weights = inputs.usable_weights()
    return (fit.n_obs / jnp.sum(inputs.likelihood(weights).observations(weights))).astype(
        weights.dtype
    )


def _rows(
    fit: Fit,
    inputs: Inputs,
    likelihood: Likelihood,
    eta: Array,
    family: Family,
    main: Array,
    expected: Influence,
    move: Array,
) -> Diagnostics:
    """`family` is a function of the `main` predictor. Leaving a row out adds `move` to `eta`."""
    weights, unit = inputs.usable_weights(), _weight_unit(fit, inputs)
    fitted, signed = family.mean(main), None
    if fit.family.is_joint:
        y = inputs.y
        if fitted.ndim == 2:
            y = jax.nn.one_hot(y.astype(jnp.int32), fitted.shape[1], dtype=y.dtype)
        variance = family.variance(main, fit.dispersion)
        pearson = (y - fitted) * root_of(ratio(unit * per_row(weights, y), variance))
    else:
        pearson = jnp.sqrt(unit) * likelihood.pearson(eta)
        if (deviances := likelihood.deviances(eta)) is not None:
            signed = root_of(unit * deviances) * (jnp.sign(pearson) if eta.ndim == 1 else 1)
    scale = coefficient_count(fit) * (1 if fit.scale is None else fit.scale) / unit
    alone = (expected.move.ndim == 1) & (expected.leverage > 1 - 64 * eps(eta))
    left_out = weights * inputs.log_probs(eta + move, likelihood.dispersion)
    left_out = unit * (left_out + likelihood.orderings())
    by_row = (
        fitted,
        pearson,
        signed,
        expected.leverage,
        jnp.where(alone, jnp.nan, expected.distance / scale.astype(eta.dtype)),
        jnp.where(alone, jnp.nan, left_out),
    )
    shown = jax.tree.map(lambda own: jnp.where(per_row(weights > 0, own), own, jnp.nan), by_row)
    return Diagnostics(*shown, None)  # type: ignore[call-arg]
