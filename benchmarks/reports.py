"""Profile intervals beside R's `confint`, and leave-one-out beside one path."""

import subprocess
import tempfile

import jax
import numpy as np

import pgem
from benchmarks import measure, workloads
from benchmarks.paths import has_r

CONFINT = """
library(MASS)
model <- glm(V1 ~ ., binomial, read.table(commandArgs(TRUE)[1]))
seconds <- system.time(bounds <- suppressMessages(confint(model)))[["elapsed"]]
cat(seconds, bounds)
"""


def main():
    X, y = workloads.tall(10_000, 30, measure.SEED)
    fit = pgem.fit(X, y)
    seconds, first, found = measure.compiled(lambda: pgem.profile_intervals(fit, X, y))
    print(f"profile_intervals {X.shape}: {seconds:.3f} s, first call {first:.1f} s", flush=True)
    if has_r("MASS"):
        with tempfile.NamedTemporaryFile() as file:
            np.savetxt(file.name, np.column_stack([y, X]))
            printed = subprocess.check_output(["Rscript", "-e", CONFINT, file.name], text=True)
        peer, *bounds = map(float, printed.split())
        np.testing.assert_allclose(np.r_[found.lower, found.upper], bounds, atol=1e-4)
        print(f"  R: {peer:.2f} s, {peer / seconds:.0f}x", flush=True)

    data = jax.device_put(workloads.path(2000, 50, measure.SEED))
    calls = (
        lambda: pgem.fit_path(*data),
        lambda: pgem.cross_validate(*data, folds="loo"),
        lambda: pgem.cross_validate(*data, key=0),
    )
    path, alone, folds = (measure.compiled(call)[0] for call in calls)
    print(
        f"in paths of {path:.3f} s: leave-one-out {alone / path:.1f}, ten folds {folds / path:.1f}"
    )
