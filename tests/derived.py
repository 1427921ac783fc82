"""Every figure that follows a fit, in float32 against float64, on columns far from zero.

python -m tests.derived COUNT [FIRST_SEED]
"""

import contextlib
import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special

import pgem
from tests.compiling import single_precision

FORMULAS = ("year + I(year^2)", "year * x", "year * g + I(year^2)", "x + I(x^2) + year")
FAMILIES = ("binomial", "poisson", "negative_binomial", "multinomial")
COVARIANCES = ("observed", "sandwich", "clustered", "weighted")


def problem(seed):
    """A formula, its table and the fit's options."""
    rng = np.random.default_rng(seed)
    family, kind = FAMILIES[seed % 4], COVARIANCES[seed // 4 % 4]
    n = int(rng.integers(300, 500))
    t, z = rng.integers(-10, 11, n), rng.standard_normal(n)
    table = pd.DataFrame({"year": rng.choice([1900, 2010]) + t, "x": rng.choice([0, 5, 200]) + z})
    table = table.assign(g=rng.choice(["a", "b"], n), site=rng.integers(0, 30, n))
    eta = 0.4 * z + t / 20 - t**2 / 100
    table["y"] = {
        "binomial": rng.random(n) < special.expit(eta),
        "poisson": rng.poisson(np.exp(eta + 1)),
        "negative_binomial": rng.negative_binomial(2, 2 / (2 + np.exp(eta + 1))),
        "multinomial": np.argmax(np.outer(eta, [0, 1, -0.5]) + rng.gumbel(size=(n, 3)), axis=1),
    }[family]
    table["w"] = rng.integers(1, 5, n) * 10 ** rng.integers(0, 6)
    options = {
        "observed": {},
        "sandwich": {"covariance": "sandwich"},
        "clustered": {"covariance": "sandwich", "clusters": "site"},
        "weighted": {"weights": "w"},
    }[kind]
    return f"y ~ {rng.choice(FORMULAS)}", table, options | {"family": family}


def figures(formula, table, options):
    fit = pgem.fit(formula, table, **options)
    found = {"converged": fit.converged & ~fit.aliased.any(), "errors": fit.std_errors}
    predictions = pgem.predict_intervals(fit, table[:20])
    band = pgem.posterior_predictive(fit, table[:20])
    effects = pgem.marginal_effects(fit, table)
    diagnostics = pgem.diagnose(fit, table)
    joint = pgem.contrast(fit, np.eye(len(fit.summary().terms))[1:3])
    found |= {
        "predictions": predictions.estimate,
        "their errors": predictions.std_error,
        "band": band.upper - band.lower,
        "errors of effects": effects.std_error,
        "leverage": diagnostics.leverage,
        "joint test": 1 + joint.joint_statistic,
        "likelihood ratios": 1 + pgem.drop1(fit, table).statistic,
    }
    return {name: np.asarray(values, float) for name, values in found.items()}


def relative_errors(formula, table, options):
    """By figure; none if either fit failed or found an aliased column."""
    both = []
    for wide in (False, True):
        with (
            contextlib.nullcontext() if wide else single_precision(),
            warnings.catch_warnings(action="ignore"),
        ):
            try:
                both.append(figures(formula, table, options))
            except ValueError:  # a report that refuses prints no figure
                return {}
    single, double = both
    if not (single.pop("converged") and double.pop("converged")):
        return {}
    sizes = {name: np.maximum(np.abs(values), 1e-30) for name, values in double.items()}
    return {name: np.max(np.abs(single[name] - double[name]) / sizes[name]) for name in double}


if __name__ == "__main__":
    first = int(sys.argv[2]) if len(sys.argv) > 2 else 0
    seeds = sorted(range(first, first + int(sys.argv[1])), key=lambda seed: seed % 16)
    compared = wrong = 0
    for seed in seeds:
        errors = relative_errors(*problem(seed))
        compared += bool(errors)
        if off := {name: f"{error:.3f}" for name, error in errors.items() if not error <= 0.01}:
            wrong += 1
            print(f"seed {seed}, {problem(seed)[0]}, {problem(seed)[2]}: {off}", flush=True)
    print(f"{compared} of {len(seeds)} compared; {wrong} have a figure that is over 1% off")
    sys.exit(wrong > 0)
