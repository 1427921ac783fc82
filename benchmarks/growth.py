"""Whole jobs at a usual size and at ten times that: the second call's time, and its memory.

Each job names the size that grows, and the factor by which its arithmetic must.
"""

import functools
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import pgem
from benchmarks import measure

KEY = jax.random.key(0)


def arrays(n=5000, p=20, classes=2):
    rng = np.random.default_rng(measure.SEED)
    X = rng.standard_normal((n, p))
    eta = X @ rng.standard_normal((p, classes)) / np.sqrt(p)
    return X, np.argmax(eta + rng.gumbel(size=eta.shape), axis=1)


def table(n=50_000, levels=10):
    X, y = arrays(n, 2)
    sites = np.char.add("site ", (np.arange(n) % levels).astype(str))
    return pd.DataFrame({"y": y, "x": X[:, 0], "z": X[:, 1], "site": sites})


def with_errors(frame):
    return pgem.fit("y ~ x * z + site", frame, covariance="observed")


def after_formula(report, **sizes):
    frame = table(**sizes)
    return functools.partial(report, with_errors(frame), frame)


def after_fit(report, **sizes):
    X, y = arrays(**sizes)
    family = pgem.Multinomial() if "classes" in sizes else pgem.Binomial()
    return functools.partial(report, pgem.fit(X, y, family=family, covariance="observed"), X, y)


def effects(fit, X, y):
    return pgem.marginal_effects(fit, X)


def on(function, n=5000, **options):
    return functools.partial(function, *arrays(n), **options)


def sampler(n=1000, draws=1000):
    return functools.partial(pgem.sample_posterior, KEY, *arrays(n, 10), draws=draws)


def clustered(n):
    return on(pgem.fit, n, covariance="sandwich", clusters=np.arange(n) // 5)


def stream(batches):
    return functools.partial(pgem.fit_stream, [arrays(10_000)] * batches, tol=1e-4)


# The usual size, the growth that the job needs, and the job at a size.
JOBS = {
    "formula with errors, rows": (50_000, 10, lambda n: functools.partial(with_errors, table(n))),
    "formula with errors, levels": (
        100,
        1000,
        lambda k: functools.partial(with_errors, table(levels=k)),
    ),
    "clustered errors, rows and clusters": (50_000, 10, clustered),
    "diagnose, rows": (50_000, 10, lambda n: after_formula(pgem.diagnose, n=n)),
    "marginal_effects, rows": (50_000, 10, lambda n: after_formula(pgem.marginal_effects, n=n)),
    "marginal_effects, levels": (
        20,
        10,
        lambda k: after_formula(pgem.marginal_effects, n=10_000, levels=k),
    ),
    "marginal_effects, classes": (3, 1000, lambda k: after_fit(effects, p=10, classes=k)),
    "drop1, columns": (10, 1000, lambda p: after_fit(pgem.drop1, p=p)),
    "profile_intervals, columns": (10, 1000, lambda p: after_fit(pgem.profile_intervals, p=p)),
    "fit_path, strengths": (100, 10, lambda k: on(pgem.fit_path, n_lams=k)),
    "cross_validate, rows": (5000, 10, lambda n: on(pgem.cross_validate, n, key=KEY)),
    "cross_validate, folds": (5, 10, lambda k: on(pgem.cross_validate, key=KEY, folds=k)),
    "leave-one-out, rows": (5000, 10, lambda n: on(pgem.cross_validate, n, folds="loo")),
    "sample_posterior, rows": (1000, 10, sampler),
    "sample_posterior, draws": (1000, 10, lambda k: sampler(draws=k)),
    "fit_stream, batches": (10, 10, stream),
}


def megabytes(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def cost(job):
    """Seconds for the first call and for the second, and the peak MB that the two add."""
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = megabytes("VmRSS")
    return measure.once(job)[0], measure.once(job)[0], megabytes("VmHWM") - before


def main(only=""):
    for name, (size, needed, job) in JOBS.items():
        if only in name:
            usual, large = cost(job(size)), cost(job(10 * size))
            print(
                f"{name}, {size:,} to {10 * size:,}: {usual[1]:.3f} to {large[1]:.3f} s, "
                f"{large[1] / usual[1]:.1f}x (needs up to {needed}x); first calls {usual[0]:.1f} "
                f"and {large[0]:.1f} s; {usual[2]:.0f} and {large[2]:.0f} MB",
                flush=True,
            )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
