"""Streams, exact and of one pass, and a sparse X beside scikit-learn."""

import tempfile
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.linear_model import SGDClassifier
from sklearn.metrics import log_loss

import pgem
from benchmarks import dense, measure, solvers, workloads

STREAM = """
import numpy as np
rng = np.random.default_rng(0)
truth = rng.standard_normal(100) / 10

def batches():
    for _ in range({rows} // 10_000):
        X = rng.random((10_000, 100)) - 0.5
        yield X, rng.logistic(X @ truth) > 0

fit = pgem.fit_stream(batches(), covariance="observed")
assert np.abs((fit.coef - truth) / fit.std_errors).max() < 5
"""
TEXT = """
from benchmarks import workloads
assert pgem.fit(*workloads.text_like(), penalty=pgem.Ridge(1.0)).converged
"""


PARQUET = """
import sys, pyarrow.parquet as pq
FORMULA, file = "y ~ a + b + c + d + site", pq.ParquetFile({path!r}, pre_buffer=False)
"""
STREAMED = """
fit = pgem.fit_stream(FORMULA, lambda: file.iter_batches(2**17), tol=1e-4, covariance="observed")
assert fit.converged
print(" ", int(fit.n_iter), "passes, intercept", float(fit.intercept), file=sys.stderr)
"""
IN_MEMORY = """
import statsmodels.formula.api as smf
fit = smf.logit(FORMULA, file.read().to_pandas()).fit(disp=0)
print("  intercept", fit.params.iloc[0], file=sys.stderr)
"""


def parquet(rows):
    """A file that is sorted by y, of four numbers and a factor of five levels."""
    rng = np.random.default_rng(measure.SEED)
    table = pd.DataFrame(rng.standard_normal((rows, 4)), columns=list("abcd"))
    table["site"] = pd.Categorical.from_codes(rng.integers(0, 5, rows), list("vwxyz"))
    table["y"] = 1 * (rng.logistic(table["a"] - table["b"] / 2 + (table["site"] == "x")) > 0)
    with tempfile.TemporaryDirectory() as folder:
        table.sort_values("y").to_parquet(path := f"{folder}/rows.parquet", index=False)
        del table
        for name, script in {"fit_stream": STREAMED, "statsmodels": IN_MEMORY}.items():
            seconds, peak = measure.in_fresh_process(script, PARQUET.format(path=path))
            print(
                f"Parquet, {rows:,} rows, {name}: {seconds:.1f} s, peak {peak:.0f} MB", flush=True
            )


def sorted_streams():
    for workload, family in (
        (workloads.collinear, pgem.Binomial()),
        (workloads.counts, pgem.NegativeBinomial()),
    ):
        X, y = workload(seed=measure.SEED)
        batches = [(X[rows], y[rows]) for rows in np.array_split(np.argsort(y), 20)]
        options: dict[str, Any] = {"family": family, "covariance": "observed", "tol": 1e-4}
        fit, whole = pgem.fit_stream(batches, **options), pgem.fit(X, y, **options)
        off = np.max(np.abs(fit.coef - whole.coef) / whole.std_errors)
        print(
            f"{workload.__name__} sorted by y: {fit!r:.60}, {off:.0e} errors from fit", flush=True
        )


def wide_stream(p):
    X, y = workloads.text_like(220_000, p, seed=measure.SEED)
    (X, X_test), (y, y_test) = (X[:200_000], X[200_000:]), np.split(y, [200_000])
    batches = [(X[i : i + 10_000], y[i : i + 10_000]) for i in range(0, len(y), 10_000)]

    def loss(coef, intercept):
        return log_loss(y_test, special.expit(X_test @ np.ravel(coef) + np.asarray(intercept)))

    def sgd(rate):
        model = SGDClassifier("log_loss", alpha=10 / len(y), learning_rate="constant", eta0=rate)
        for batch in batches:
            model.partial_fit(*batch, classes=[0, 1])
        return loss(model.coef_, model.intercept_)

    ridge = pgem.Ridge(10.0)
    fits = {f"{k} passes": pgem.fit_stream(batches, penalty=ridge, passes=k) for k in (1, 6)}
    fits["in memory"] = pgem.fit(X, y, penalty=ridge)
    losses = {name: round(loss(fit.coef, fit.intercept), 4) for name, fit in fits.items()}
    best = min(map(sgd, (0.003, 0.01, 0.03, 0.1)))
    print(f"held-out log loss on {p:,} columns: {losses}; one pass of SGD {best:.4f}", flush=True)


def main():
    sorted_streams()
    wide_stream(2**20)
    parquet(2_000_000)
    parquet(20_000_000)
    for rows in (500_000, 5_000_000):
        seconds, peak = measure.in_fresh_process(STREAM.format(rows=rows))
        print(
            f"stream of {rows:,} x 100: {rows / seconds:,.0f} rows/s, peak {peak:.0f} MB",
            flush=True,
        )

    X, y = workloads.text_like(seed=measure.SEED)
    print(f"text_like {X.shape}: peak {measure.in_fresh_process(TEXT)[1]:.0f} MB", flush=True)
    optimum = dense.objective(X, y, *solvers.fitted(X, y, "newton-cg", 1e-11))

    def gap(params):
        return dense.objective(X, y, *params) - optimum

    peer = solvers.fastest(X, y, gap)
    measure.beside("from SciPy", lambda: pgem.fit(X, y, penalty=pgem.Ridge(1.0)), gap, *peer)
