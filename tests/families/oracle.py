"""Log-likelihoods of other links, ordered levels and excess zeros, by SciPy alone."""

import numpy as np
from scipy import special, stats

LINKS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}


def of_levels(link, cutpoints, eta, level):
    ends = np.r_[-np.inf, cutpoints, np.inf]
    upper, lower, F = ends[level + 1] - eta, ends[level] - eta, LINKS[link]
    return np.log(np.where(lower > 0, F.sf(lower) - F.sf(upper), F.cdf(upper) - F.cdf(lower)))


def of_counts(is_hurdle, eta, zero, r, y):
    mean = np.exp(eta)
    count = stats.poisson(mean) if r is None or r > 1e9 else stats.nbinom(r, r / (r + mean))
    is_zero, is_count = special.log_expit(zero), special.log_expit(-zero)
    if is_hurdle:
        return np.where(y == 0, is_zero, is_count + count.logpmf(y) - count.logsf(0))
    return np.where(
        y == 0, np.logaddexp(is_zero, is_count + count.logpmf(0)), is_count + count.logpmf(y)
    )


def log_probs(fit, X, y, offset=0.0, zero=None):
    """Of anything with a fit's fields."""
    eta = np.asarray(X, float) @ np.asarray(fit.coef, float) + float(fit.intercept) + offset
    kind = type(fit.family).__name__
    if kind == "Binomial":
        F = LINKS[fit.family.link]
        return np.where(y > 0, F.logcdf(eta), F.logsf(eta))
    if kind == "Ordinal":
        level = np.unique(y, return_inverse=True)[1]
        return of_levels(fit.family.link, np.asarray(fit.cutpoints, float), eta, level)
    log_odds = float(fit.zero.intercept)
    log_odds += 0 if zero is None else np.asarray(zero, float) @ np.asarray(fit.zero.coef, float)
    r = None if fit.dispersion is None else float(fit.dispersion)
    return of_counts(kind == "Hurdle", eta, log_odds, r, y)


def log_likelihood(fit, X, y, weights=1.0, **rows):
    with np.errstate(all="ignore"):
        return np.sum(weights * log_probs(fit, X, y, **rows))
