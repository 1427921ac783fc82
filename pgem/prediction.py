"""Predictions from a fit."""

from typing import Any

import jax
from jax import Array

from pgem.design import Design
from pgem.inputs import as_design, as_rows
from pgem.results import Fit, Params


def linear_predictor(fit: Fit, X: Any, offset: Any = None) -> Array:
    """X·coef + intercept + offset, of shape (n,) or (n, K), after any leading axes that `fit` has.

    If the fit was made from a table and X is one too, its columns are matched by name.

    >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10)
    >>> round(float(pgem.linear_predictor(fit, [[1]])[0]), 3)  # log(8/2)
    1.386
    """
    design, offset = new_rows(fit, X, offset)
    return _predictor(design, fit.coef, fit.intercept, offset, fit.status)


def new_rows(fit: Fit, X: Any, offset: Any) -> tuple[Design, Array | None]:
    if fit.encoder is not None:
        X, offset = fit.encoder(X, offset)
    design = as_design(X, fit.names)
    n, d = design.shape
    if d - 1 != fit.aliased.shape[-1]:
        raise ValueError(f"X has {d - 1} columns, but the fit has {fit.aliased.shape[-1]}.")
    return design, as_rows("offset", offset, (n, *fit.family.class_shape), design.shift.dtype)


@jax.jit
def _predictor(design: Design, coef: Array, intercept: Array, offset: Any, status: Array) -> Array:
    if status.ndim > 0:
        return jax.vmap(_predictor, (None, 0, 0, None, 0))(design, coef, intercept, offset, status)
    eta = design.matvec(Params(coef, intercept).stacked.astype(design.shift.dtype))
    return eta if offset is None else eta + offset


def predict(fit: Fit, X: Any, offset: Any = None) -> Array:
    """The probability of success in one trial, the mean count, or each class's probability.

    The result is shaped as `linear_predictor`'s.

    >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10)
    >>> round(float(pgem.predict(fit, [[1]])[0]), 3)
    0.8
    """
    return fit.family.mean(linear_predictor(fit, X, offset))
