"""The coefficient table."""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from pgem.families import Hurdle
from pgem.families.links import LINKS
from pgem.families.negative_binomial import POISSON
from pgem.mixed import MixedFit
from pgem.mixed.notes import on_random_effects
from pgem.numerics.arrays import require_level
from pgem.prediction import Result
from pgem.reports.layout import (
    NO_LEVEL_ERRORS,
    class_labels,
    family_title,
    lacks_level_errors,
    one_fit,
    parameter_places,
    ratios_note,
    residual_df,
)
from pgem.reports.table import Summary, long_factors
from pgem.results import Fit, Posterior, Status
from pgem.results.status import explained

_CAVEATS = {
    "complete": ", which are too small",
    "variational": ", which are too small",
    "quasi": ", scaled by Pearson's dispersion",
    "survey": ", a sandwich with each row as one unit. The sums above give weights a mean of 1",
}


def summary(
    fit: Result,
    names: Sequence[object] | None = None,
    *,
    level: float = 0.95,
    classes: Sequence[object] | None = None,
    exponentiate: bool = False,
) -> Summary:
    """The table that R prints: estimate, standard error, z, p and the Wald interval at `level`.

    Without a covariance in the fit there are only estimates. Aliased columns show as NA.

    Args:
        fit: a fit; a `CrossValidation`, for its best fit; or a `Posterior`, for the mean, standard
            deviation, central interval, R-hat and effective sample size.
        names: one for each column of X; by default a table's own.
        level: the probability that an interval is to have.
        classes: new names for all of a multinomial's.
        exponentiate: whether to give estimates and intervals as odds ratios or rate ratios.

    Returns:
        A `Summary`, which prints as that table.

    Raises:
        ValueError: for a batch of fits, or a wrong number of names.

    >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10, covariance="observed")
    >>> pgem.summary(fit, names=["dose"]).terms
    ['(Intercept)', 'dose']
    """
    result = fit
    fit = one_fit(fit)
    require_level(level)
    tails = {f"{100 * tail:.6g} %": tail for tail in ((1 - level) / 2, (1 + level) / 2)}
    if isinstance(result, Posterior):
        columns = _of_draws(result, tails)
        notes = _sampling_notes(result)
    else:
        columns = _of_fit(fit, tails)
        notes = _notes(fit)
    if isinstance(fit, MixedFit):
        notes = [*on_random_effects(fit), *notes]

    notes = [*_notes_on_rows(fit, class_labels(fit, classes)), *notes]
    if exponentiate:
        with np.errstate(over="ignore"):
            columns |= {t: np.exp(v) for t, v in columns.items() if t == "Estimate" or t in tails}
        notes.insert(0, ratios_note(fit))
    shown = parameter_places(fit, names, classes)

    def by_term(stacked: np.ndarray) -> np.ndarray:
        values = np.array(stacked, float)
        values[1:][np.asarray(fit.aliased)] = np.nan
        return values.ravel()[[place for _, place in shown]]

    model = "mixed model" if isinstance(fit, MixedFit) else "regression"
    heading = f"{family_title(fit.family)} {model} on {float(fit.n_obs):.10g} observations"
    columns = {title: by_term(values) for title, values in columns.items()}
    terms = [name for name, _ in shown]
    return Summary.of(heading, terms, columns, notes, long_factors(terms))


def _notes_on_rows(fit: Fit, labels: list[object]) -> list[str]:
    notes = []
    if fit.coef.ndim == 2 and not fit.family.symmetric:
        notes.append(f"Log odds of each class against {labels[0]}.")
    elif fit.family.has_cutpoints:
        notes.append("P(y <= a) = F(the cutpoint a|b - the predictor): positive effects raise y.")
    elif fit.family.has_zero_part:
        kind = "a" if isinstance(fit.family, Hurdle) else "an excess"
        notes.append(f'Log mean of the count, and after "zero:" the log odds of {kind} zero.')
    elif fit.coef.ndim == 1 and fit.family.has_labels and list(map(str, labels)) != ["0", "1"]:
        scale = LINKS[getattr(fit.family, "link", "logit")].scale
        notes.append(f"{scale} of {labels[1]} against {labels[0]}.")
    if dropped := 0 if fit.n_dropped is None else int(fit.n_dropped):
        notes.append(f"{dropped} row{'s' * (dropped > 1)} dropped for missing values.")
    return notes


def _of_fit(fit: Fit, tails: dict[str, float]) -> dict[str, np.ndarray]:
    estimate = np.asarray(fit.params.stacked, float)
    if fit.std_errors is None:
        return {"Estimate": estimate}
    error = np.concatenate([np.asarray(fit.intercept_std_error)[None], fit.std_errors], dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = estimate / error
        if fit.scale is None:
            letter = "z"
            p = np.vectorize(math.erfc)(np.abs(z) / math.sqrt(2))
            quantiles = [NormalDist().inv_cdf(tail) for tail in tails.values()]
        else:
            from scipy import special  # which JAX requires

            letter = "t"
            df = float(residual_df(fit))
            p = 2 * special.stdtr(df, -np.abs(z))
            quantiles = special.stdtrit(df, [*tails.values()])
        limits = {title: estimate + q * error for title, q in zip(tails, quantiles, strict=True)}
    columns = {"Estimate": estimate, "Std. Error": error, f"{letter} value": z}
    columns |= {f"Pr(>|{letter}|)": p} | limits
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
        notes.append(Status(int(posterior.status)).message)
    elif not posterior.converged:
        notes.append("The chains have not mixed: raise draws or thin.")
    return notes


def _notes(fit: Fit) -> list[str]:
    status = Status(int(fit.status))
    count = int(fit.n_params)
    notes = []
    null_df = (float(fit.n_obs) - fit.has_intercept) * max(fit.family.n_outcomes - 1, 1)
    for name, deviance in (("Null", fit.null_deviance), ("Residual", fit.deviance)):
        if deviance is not None and math.isfinite(deviance):
            df = null_df if name == "Null" else float(residual_df(fit))
            notes.append(f"{name} deviance: {float(deviance):.3f} on {df:.10g} degrees of freedom")
    if fit.scale is not None:
        notes.append(f"Pearson's dispersion: {float(fit.scale):.5g}")
    if math.isfinite(log_likelihood := float(fit.log_likelihood)):
        criteria = f"AIC: {float(fit.aic):.3f}   BIC: {float(fit.bic):.3f}"
        notes.append(f"Log-likelihood: {log_likelihood:.3f} (df = {count})   {criteria}")
        if fit.is_penalised():
            notes.append(
                f"Penalised objective: {float(fit.objective):.3f}; df and AIC ignore shrinkage."
            )
    if fit.lams is not None:
        notes.append(f"Strength lam: {float(fit.lams):.5g}")
    if fit.lower_bound is not None:
        notes.append(f"Lower bound on the log evidence: {float(fit.lower_bound):.3f}")
    if fit.dispersion is not None and not float(fit.dispersion) > POISSON / 2:
        error = fit.dispersion_std_error
        spread = "" if error is None else f" (std. error {float(error):.4g})"
        notes.append(f"Size r: {float(fit.dispersion):.5g}{spread}")
    if aliased := int(np.asarray(fit.aliased).sum()):
        notes.append(f"{aliased} not defined because of singularities (aliased).")
    if fit.covariance is None:
        selects = fit.is_penalised() and bool(
            np.any(np.asarray(fit.coef)[~np.asarray(fit.aliased)] == 0)
        )
        proviso = " and no sparse penalty" * (selects and not fit.family.class_shape)
        notes.append(f'For standard errors, fit with covariance="observed"{proviso}.')
    else:
        repeats = ", with weights as numbers of identical rows or of trials" * fit.remarks.weighted
        caveat = _CAVEATS.get(fit.covariance, repeats)
        caveat = caveat if fit.n_clusters is None else f", in {int(fit.n_clusters)} clusters"
        notes.append(f"Standard errors: {fit.covariance}{caveat}.")
    if lacks_level_errors(fit):
        notes.append(NO_LEVEL_ERRORS)
    ending = f"{status.name} after {int(fit.n_iter)} iterations."
    if status != Status.CONVERGED:
        ending += f" {explained(status, fit.remarks.separating, fit)}"
    return [*notes, ending]


Fit.summary = summary
