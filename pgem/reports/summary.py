"""The coefficient table."""

import html
import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, Self

import numpy as np

from pgem.prediction import Result, fit_of
from pgem.results import Fit, Posterior, Status

_FORMATS = {"Pr(>|z|)": ".3g", "z value": ".3f", "R-hat": ".3f", "ESS": ".0f", "Missing": ".3f"}
_CAVEATS = {
    "complete": ", which are too small",
    "variational": ", which are too small",
    "sandwich": ", with any weights as numbers of identical rows",
    "survey": ", a sandwich with each row as one unit, whatever its weight",
}


class Summary(str):
    """A coefficient table: text, HTML in a notebook, or `to_frame()`.

    `terms` holds its row names, and `columns` its numbers by title.

    >>> list(pgem.summary(pgem.fit([[0], [1]], [5, 8], trials=10)).columns)
    ['Estimate']
    """

    terms: list[str]
    columns: dict[str, np.ndarray]
    heading: str
    notes: list[str]

    @classmethod
    def of(
        cls, heading: str, terms: list[str], columns: dict[str, np.ndarray], notes: list[str]
    ) -> Self:
        table = _table(terms, columns)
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

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: Sequence[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        titles, *rows = _table(self.terms, self.columns)
        body = "".join(f"<tr>{tagged('th', row[:1])}{tagged('td', row[1:])}</tr>" for row in rows)
        head = f"{tagged('caption', [self.heading])}<thead><tr>{tagged('th', titles)}</tr></thead>"
        table = f"<table>{head}<tbody>{body}</tbody></table>"
        # Without these classes, notebooks would typeset whatever lies between two dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{tagged("p", self.notes)}</div>'

    def to_frame(self) -> Any:
        """The numbers as a pandas DataFrame, indexed by term."""
        import pandas

        return pandas.DataFrame(self.columns, index=self.terms)


def _table(terms: list[str], columns: dict[str, np.ndarray]) -> list[list[str]]:
    def cell(title: str, value: float) -> str:
        if math.isnan(value):
            return "NA"
        if title == "Pr(>|z|)" and value < 2e-16:
            return "<2e-16"
        return format(value, _FORMATS.get(title, "#.5g")).rstrip(".")

    rows = (
        [term, *(cell(title, values[i]) for title, values in columns.items())]
        for i, term in enumerate(terms)
    )
    return [["", *columns], *rows]


def summary(
    fit: Result,
    names: Sequence[object] | None = None,
    *,
    level: float = 0.95,
    classes: Sequence[object] | None = None,
) -> Summary:
    """The table that R prints: estimate, standard error, z, p and the Wald interval at `level`.

    Without `covariance=` in the fit there are only estimates. For a `Posterior` it has the mean,
    standard deviation, central interval, R-hat and effective sample size. `names` has one entry
    for each column of X; a table's own are used by default. `classes` renames all of a
    multinomial's. Aliased columns show as NA. A `CrossValidation` shows its best fit.

    >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10, covariance="observed")
    >>> pgem.summary(fit, names=["dose"]).terms
    ['(Intercept)', 'dose']
    """
    result, fit = fit, fit_of(fit)
    if np.ndim(fit.status) > 0:
        raise ValueError(f"This holds a batch of shape {fit.status.shape}. Pick one: fit[i].")
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level}.")
    tails = {f"{100 * tail:.6g} %": tail for tail in ((1 - level) / 2, (1 + level) / 2)}
    if isinstance(result, Posterior):
        columns, notes = _of_draws(result, tails), _sampling_notes(result)
    else:
        columns, notes = _of_fit(fit, tails), _notes(fit)

    first = 0 if fit.has_intercept else 1
    terms, shown = ["(Intercept)", *column_labels(fit, names)][first:], slice(None)
    labels = class_labels(fit, classes)
    notes = [*_notes_on_rows(fit, labels), *notes]
    if fit.coef.ndim == 2:
        shown = slice(0 if fit.family.symmetric else 1, None)
        terms = [f"{k}: {term}" for k in labels[shown] for term in terms]

    def by_term(stacked: np.ndarray) -> np.ndarray:
        values = np.array(stacked, float)
        values[1:][np.asarray(fit.aliased)] = np.nan
        return values[first:].T[shown].ravel()

    heading = f"{type(fit.family).__name__} regression on {float(fit.n_obs):.10g} observations"
    return Summary.of(
        heading, terms, {title: by_term(values) for title, values in columns.items()}, notes
    )


def class_labels(fit: Fit, classes: Sequence[object] | None = None) -> list[object]:
    count = fit.family.n_outcomes
    if classes is not None and fit.family.has_labels and len(classes) != count:
        raise ValueError(
            f"classes has {len(classes)} entries, but the fit has {count}, the reference included."
        )
    return list((fit.classes or range(count)) if classes is None else classes)


def _notes_on_rows(fit: Fit, labels: list[object]) -> list[str]:
    notes = []
    if fit.coef.ndim == 2 and not fit.family.symmetric:
        notes.append(f"Log odds of each class against {labels[0]}.")
    elif fit.coef.ndim == 1 and fit.family.has_labels and list(map(str, labels)) != ["0", "1"]:
        notes.append(f"Log odds of {labels[1]} against {labels[0]}.")
    if dropped := 0 if fit.n_dropped is None else int(fit.n_dropped):
        notes.append(f"{dropped} row{'s' * (dropped > 1)} dropped for missing values.")
    return notes


def column_labels(fit: Fit, names: Sequence[object] | None) -> list[str]:
    p, names = fit.aliased.shape[-1], fit.names if names is None else names
    labels = [f"x{j}" for j in range(p)] if names is None else [str(name) for name in names]
    if len(labels) != p:
        raise ValueError(f"names has {len(labels)} entries, but the fit has {p} columns.")
    return labels


def _of_fit(fit: Fit, tails: dict[str, float]) -> dict[str, np.ndarray]:
    estimate = np.asarray(fit.params.stacked, float)
    if fit.std_errors is None:
        return {"Estimate": estimate}
    error = np.concatenate([np.asarray(fit.intercept_std_error)[None], fit.std_errors], dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = estimate / error
        p = np.vectorize(math.erfc)(np.abs(z) / math.sqrt(2))
        limits = {
            title: estimate + NormalDist().inv_cdf(tail) * error for title, tail in tails.items()
        }
    columns = {"Estimate": estimate, "Std. Error": error, "z value": z, "Pr(>|z|)": p} | limits
    if fit.missing_information is not None:
        columns["Missing"] = np.insert(np.asarray(fit.missing_information), 0, np.nan)
    return columns


def _of_draws(posterior: Posterior, tails: dict[str, float]) -> dict[str, np.ndarray]:
    draws = np.asarray(posterior.stacked, float)
    limits = {title: np.quantile(draws, tail, axis=0) for title, tail in tails.items()}
    mixing = {
        "R-hat": np.asarray(posterior.r_hat.stacked),
        "ESS": np.asarray(posterior.ess.stacked),
    }
    return (
        {"Estimate": draws.mean(axis=0), "Std. Error": draws.std(axis=0, ddof=1)} | limits | mixing
    )


def _sampling_notes(posterior: Posterior) -> list[str]:
    chains, draws = posterior.coef.shape[:2]
    notes = [f"Posterior means and standard deviations from {chains} chains of {draws} draws."]
    if not posterior.mode.converged:
        return [*notes, Status(int(posterior.status)).message]
    return (
        notes
        if posterior.converged
        else [*notes, "The chains have not mixed: raise draws or thin."]
    )


def _notes(fit: Fit) -> list[str]:
    status, count, notes = Status(int(fit.status)), int(fit.n_params), []
    if math.isfinite(log_likelihood := float(fit.log_likelihood)):
        aic = 2 * (count - log_likelihood)
        notes.append(f"Log-likelihood: {log_likelihood:.3f} (df = {count})   AIC: {aic:.3f}")
        if fit.penalised:
            notes.append(
                f"Penalised objective: {float(fit.objective):.3f}; df and AIC ignore shrinkage."
            )
    if fit.lams is not None:
        notes.append(f"Strength lam: {float(fit.lams):.5g}")
    if fit.lower_bound is not None:
        notes.append(f"Lower bound on the log evidence: {float(fit.lower_bound):.3f}")
    if fit.dispersion is not None and status != Status.POISSON_LIMIT:
        error = fit.dispersion_std_error
        spread = "" if error is None else f" (std. error {float(error):.4g})"
        notes.append(f"Size r: {float(fit.dispersion):.5g}{spread}")
    if aliased := int(np.asarray(fit.aliased).sum()):
        notes.append(f"{aliased} not defined because of singularities (aliased).")
    if fit.covariance is None:
        notes.append('For standard errors, fit with covariance="observed" and no sparse penalty.')
    else:
        notes.append(f"Standard errors: {fit.covariance}{_CAVEATS.get(fit.covariance, '')}.")
    ending = f"{status.name} after {int(fit.n_iter)} iterations."
    return [*notes, ending if status == Status.CONVERGED else f"{ending} {status.message}"]
