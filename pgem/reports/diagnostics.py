"""`pgem.diagnose`."""

import math
from typing import ClassVar, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.inference.deviance import deviance, null_model_eta
from pgem.inference.influence import influence
from pgem.inference.restoring import restore
from pgem.inputs import Inputs, RowOptions
from pgem.inputs.arguments import Features
from pgem.inputs.arrays.padding import first_rows
from pgem.inputs.tables.table import labels_of_rows
from pgem.numerics import eps, per_row, root_of
from pgem.numerics.compilation import executable
from pgem.numerics.linalg import require_matrix_fits
from pgem.numerics.precision import in_data_precision
from pgem.numerics.pytree import static
from pgem.penalties import Penalty
from pgem.prediction import Result
from pgem.reports.layout import class_labels, coefficient_count, one_fit
from pgem.reports.rows import own_rows
from pgem.reports.table import Report, Summary
from pgem.results import Fit


class Diagnostics(Report):
    """A line for each of n rows; NaN for one that was dropped or has no weight.

    Attributes:
        fitted: what `predict` gives.
        pearson_residuals: (n,), or (n, K) for K classes.
        deviance_residuals: signed roots of the rows' deviances; unsigned for classes.
        leverage: the diagonal of the hat matrix; for classes, the trace of each row's block.
        cooks_distance: NaN where the leverage is 1.
        loo_log_prob: a row's `log_prob` under one Newton step toward the fit without it.
        null_deviance: (), of the intercept and the offset alone.

    >>> X, y = [[0.0], [1.0], [3.0]], [0, 1, 0]
    >>> pgem.diagnose(pgem.fit(X, y), X, y).to_frame().shape
    (3, 6)
    """

    fitted: Array
    pearson_residuals: Array
    deviance_residuals: Array
    leverage: Array
    cooks_distance: Array
    loo_log_prob: Array
    null_deviance: Array
    classes: tuple[object, ...] = static(default=())
    _unbatched_axes: ClassVar = "leverage", 1

    def _table(self) -> Summary:
        columns = {}
        for name in _BY_ROW:
            if (values := np.asarray(getattr(self, name))).ndim == 1:
                columns[name] = values
            else:
                columns |= {f"{k}: {name}": v for k, v in zip(self.classes, values.T, strict=True)}
        notes = [
            f"Null deviance: {float(self.null_deviance):.3f}",
            f"Leave-one-out log-likelihood: {np.nansum(self.loo_log_prob):.3f}",
        ]
        return Summary.of("Residuals and influence", range(len(self.leverage)), columns, notes)


_BY_ROW = list(Diagnostics.__annotations__)[:6]


@in_data_precision
def diagnose(
    fit: Result,
    *rows: Features,
    penalty: Penalty | None = None,
    standardize: bool = False,
    **options: Unpack[RowOptions],
) -> Diagnostics:
    """Residuals, leverage and influence, as R defines them: with r held at its estimate.

    Leaving a row out removes all of its weight.

    Args:
        fit: one that converged, without random effects.
        *rows: those that were fitted: (X, y), or after a formula the table.
        penalty: the fit's own, if it had any but Firth's.
        standardize: the fit's own.
        **options: `trials`, `weights`, `offset` and `missing`, as in `fit`. Columns that the fit
            named need not be given again.

    Returns:
        `Diagnostics`, with a line for each row. Dropped rows hold NaN.

    Raises:
        ValueError: for any other fit, or if these rows and this penalty are not its own.

    >>> X, y = [[0.0], [1.0], [3.0]], [0, 1, 0]
    >>> round(float(pgem.diagnose(pgem.fit(X, y), X, y).leverage.sum()), 3)
    2.0
    """
    fit = one_fit(fit)
    size = (fit.coef.shape[0] + 1) * math.prod(fit.family.class_shape)
    require_matrix_fits(size, "diagnose", "Fit fewer columns.")
    remedy = "diagnose needs the fit's own penalty= and standardize=, to reproduce its objective."
    own = own_rows("diagnose", fit, rows, options, remedy, penalty, standardize)
    found = own.or_nan(_diagnose(own.fit, own.inputs))
    trimmed = {name: first_rows(getattr(found, name), own.data.shape[0]) for name in _BY_ROW}
    found = found.replace(**trimmed, classes=tuple(class_labels(fit)))
    return found.remarked(row_labels=labels_of_rows(*rows))


@executable(rounds=30)
def _diagnose(fit: Fit, inputs: Inputs) -> Diagnostics:
    problem, theta, eta, *_ = restore(fit, inputs)
    # A survey's weights are given a mean of 1.
    unit = (fit.n_obs / jnp.sum(problem.observations)).astype(eta.dtype)
    likelihood = problem.likelihood
    plain = problem.tangent(eta)
    expected = influence(problem, theta, eta, likelihood.information(eta))
    observed = influence(plain, theta, eta, plain.likelihood.curvature(eta))
    deviances = likelihood.deviances(eta)
    null = deviance(problem, null_model_eta(problem))
    if deviances is None or null is None:
        raise ValueError(f"{type(fit.family).__name__}'s likelihood defines no deviances.")
    pearson = jnp.sqrt(unit) * likelihood.pearson(eta)
    scale = coefficient_count(fit) * (1 if fit.scale is None else fit.scale) / unit
    alone = (eta.ndim == 1) & (expected.leverage > 1 - 64 * eps(eta))
    left_out = problem.weights * inputs.log_probs(eta + observed.move, likelihood.dispersion)
    left_out = unit * (left_out + likelihood.orderings())
    by_row = (
        inputs.family.mean(eta),
        pearson,
        root_of(unit * deviances) * (jnp.sign(pearson) if eta.ndim == 1 else 1),
        expected.leverage,
        jnp.where(alone, jnp.nan, expected.distance / scale.astype(eta.dtype)),
        jnp.where(alone, jnp.nan, left_out),
    )
    shown = [jnp.where(per_row(problem.weights > 0, a), a, jnp.nan) for a in by_row]
    fitted, pearson, signed, leverage, cook, left_out = shown
    return Diagnostics(fitted, pearson, signed, leverage, cook, left_out, unit * null)
