"""A repeated plain fit with standard errors, from NumPy, beside statsmodels' two ways."""

import itertools

import numpy as np
import statsmodels.api as sm

import pgem
from benchmarks import measure, workloads

REPEATS = 100


def compare(n, p):
    X, y = workloads.tall(n, p, measure.SEED)
    runs = {
        "pgem": lambda: np.asarray(pgem.fit(X, y, covariance="observed").std_errors),
        "Logit": lambda: sm.Logit(y, sm.add_constant(X)).fit(disp=0).bse[1:],
        "GLM": lambda: sm.GLM(y, sm.add_constant(X), sm.families.Binomial()).fit().bse[1:],
    }
    first, errors = measure.once(runs["pgem"])
    np.testing.assert_allclose(errors, runs["Logit"](), rtol=1e-5)
    own, logit, glm = (1e3 * measure.median(run, REPEATS) for run in runs.values())
    print(
        f"{n} x {p}: {own:.2f} ms, {logit / own:.2f}x Logit, {glm / own:.2f}x GLM; "
        f"first call {first:.1f} s",
        flush=True,
    )


def main():
    for n, p in itertools.product((130, 530, 2000, 5000), (4, 20)):
        compare(n, p)
