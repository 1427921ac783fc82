"""Seeded problems of a few fixed shapes, so that tests share compiled programs."""

import itertools

import numpy as np
import pytest
from scipy import special

import pgem

FAMILIES = {
    "binomial": pgem.Binomial(),
    "negbin": pgem.NegativeBinomial(3.0),
    "negbin_free_r": pgem.NegativeBinomial(),
    "multinomial": pgem.Multinomial(3),
    "symmetric": pgem.Multinomial(3, reference=False),
}


def slow_but(cases, *quick):
    """Parameters of which `make test` runs only the `quick` ones; `make test-all` runs the rest."""
    assert all(case in cases for case in quick)
    marks = [() if case in quick else pytest.mark.slow for case in cases]
    values = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [pytest.param(*value, marks=mark) for value, mark in zip(values, marks, strict=True)]


def covering(*axes):
    """The fewest cases that hold every value of every axis. Each case costs a compilation."""
    cycles = zip(*map(itertools.cycle, axes), strict=False)
    return list(itertools.islice(cycles, max(map(len, axes))))


def sample(family="binomial", seed=0, n=120, p=4):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p)) + 0.5 * rng.standard_normal((n, 1))
    eta = X[:, :3] @ (0.6 * rng.standard_normal((min(p, 3), 3)))
    if family == "binomial":
        return X, (rng.random(n) < special.expit(eta[:, 0])).astype(float)
    if family.startswith("negbin"):
        return X, rng.negative_binomial(2, 2 / (2 + np.exp(1 + eta[:, 0]))).astype(float)
    return X, np.argmax(eta + rng.gumbel(size=eta.shape), axis=1).astype(float)


def described(family):
    """The fields of a `certificate.Case` for one of `FAMILIES`."""
    if family in ("multinomial", "symmetric"):
        return {"family": "multinomial", "classes": 3, "reference": family == "multinomial"}
    return {"family": family.removesuffix("_free_r")}


# The prior of the paper's appendix A.
VAGUE = pgem.Normal(precision=1e-5)


def stacked(fit, intercept="intercept", coef="coef"):
    return np.concatenate([np.asarray(getattr(fit, intercept))[None], getattr(fit, coef)])


def errors(fit):
    return stacked(fit, "intercept_std_error", "std_errors")
