"""The coefficient table."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, Self

import numpy as np

from pgem.results import Fit, Status


class Summary(str):
    """A coefficient table as text. `terms` and `columns` hold its names and numbers."""

    terms: list[str]
    columns: dict[str, np.ndarray]
    heading: str
    notes: list[str]

    @classmethod
    def of(cls, heading: str, terms: list[str], columns: dict[str, Any], notes: list[str]) -> Self:
        table = [
            ["", *columns],
            *([term, *row] for term, row in zip(terms, _cells(columns), strict=True)),
        ]
        widths = [max(len(cell) for cell in column) for column in zip(*table, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in table
        ]
        text = cls("\n".join([heading, "", *lines, "", *notes]))
        text.heading, text.terms, text.columns, text.notes = heading, terms, columns, notes
        return text

    def __repr__(self) -> str:
        return str(self)


def _cells(columns: dict[str, np.ndarray]) -> list[tuple[str, ...]]:
    def cell(title: str, value: float) -> str:
        if math.isnan(value):
            return "NA"
        if title == "Pr(>|z|)":
            return "<2e-16" if value < 2e-16 else f"{value:.3g}"
        return f"{value:.3f}" if title == "z value" else f"{value:#.5g}".rstrip(".")

    return list(
        zip(*([cell(title, v) for v in values] for title, values in columns.items()), strict=True)
    )


def summary(fit: Fit, names: Sequence[Any] | None = None, *, level: float = 0.95) -> Summary:
    """The table that R prints: estimate, standard error, z, p and the Wald interval at `level`.

    Without `covariance=` in the fit there are only estimates. `names` has one entry for each
    column of X. Aliased columns show as NA.

    >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10, covariance="observed")
    >>> pgem.summary(fit, names=["dose"]).terms
    ['(Intercept)', 'dose']
    """
    if np.ndim(fit.status) > 0:
        raise ValueError(f"This Fit holds a batch of shape {fit.status.shape}. Pick one: fit[i].")
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level}.")
    p, names = len(fit.coef), fit.names if names is None else names
    labels = [f"x{j}" for j in range(p)] if names is None else [str(name) for name in names]
    if len(labels) != p:
        raise ValueError(f"names has {len(labels)} entries, but the fit has {p} columns.")
    first = 0 if fit.has_intercept else 1
    terms, shown = ["(Intercept)", *labels][first:], slice(None)
    if fit.coef.ndim == 2:
        shown = slice(0 if fit.family.symmetric else 1, None)
        terms = [f"{k}: {term}" for k in range(fit.coef.shape[1])[shown] for term in terms]

    def stacked(intercept: Any, coef: Any) -> np.ndarray:
        values = np.concatenate([np.asarray(intercept)[None], np.asarray(coef)], dtype=float)
        values[1:][np.asarray(fit.aliased)] = np.nan
        return values[first:].T[shown].ravel()

    estimate = stacked(fit.intercept, fit.coef)
    columns = {"Estimate": estimate}
    if fit.std_errors is not None:
        columns |= _wald(estimate, stacked(fit.intercept_std_error, fit.std_errors), level)
    heading = f"{type(fit.family).__name__} regression on {float(fit.n_obs):.10g} observations"
    return Summary.of(heading, terms, columns, _notes(fit))


def _wald(estimate: np.ndarray, error: np.ndarray, level: float) -> dict[str, np.ndarray]:
    with np.errstate(divide="ignore", invalid="ignore"):
        z = estimate / error
    half_width = NormalDist().inv_cdf((1 + level) / 2) * error
    return {
        "Std. Error": error,
        "z value": z,
        "Pr(>|z|)": np.array([math.erfc(abs(value) / math.sqrt(2)) for value in z]),
        f"{50 * (1 - level):.3g} %": estimate - half_width,
        f"{50 * (1 + level):.4g} %": estimate + half_width,
    }


def _notes(fit: Fit) -> list[str]:
    status, count = Status(int(fit.status)), int(fit.n_params)
    log_likelihood = float(fit.log_likelihood)
    aic = 2 * (count - log_likelihood)
    notes = [f"Log-likelihood: {log_likelihood:.3f} (df = {count})   AIC: {aic:.3f}"]
    if fit.dispersion is not None and status != Status.POISSON_LIMIT:
        error = fit.dispersion_std_error
        spread = "" if error is None else f" (std. error {float(error):.4g})"
        notes.append(f"Size r: {float(fit.dispersion):.5g}{spread}")
    if fit.penalised:
        notes.append(
            f"Penalised objective: {float(fit.objective):.3f}; df and AIC ignore shrinkage."
        )
    if aliased := int(np.sum(fit.aliased)):
        notes.append(f"{aliased} not defined because of singularities (aliased).")
    if fit.covariance is not None:
        notes.append(f"Standard errors: {fit.covariance}.")
    elif fit.std_errors is None:
        notes.append('For standard errors, fit with covariance="observed".')
    ending = f"{status.name} after {int(fit.n_iter)} iterations."
    return [*notes, ending if status == Status.CONVERGED else f"{ending} {status.message}"]
