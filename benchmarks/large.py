"""A stream of generated rows, and a sparse X beside scikit-learn."""

import pgem
from benchmarks import dense, measure, workloads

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


def main():
    for rows in (2_000_000, 20_000_000):
        seconds, peak = measure.in_fresh_process(STREAM.format(rows=rows))
        print(
            f"stream of {rows:,} x 100: {rows / seconds:,.0f} rows/s, peak {peak:.0f} MB",
            flush=True,
        )

    X, y = workloads.text_like(seed=measure.SEED)
    print(f"text_like {X.shape}: peak {measure.in_fresh_process(TEXT)[1]:.0f} MB", flush=True)
    optimum = dense.objective(X, y, *dense.sklearn_peer(X, y, "newton-cg")(1e-11))

    def gap(params):
        return dense.objective(X, y, *params) - optimum

    peer = measure.fastest(
        {solver: dense.sklearn_peer(X, y, solver) for solver in ("newton-cg", "lbfgs")}, gap
    )
    measure.beside("from SciPy", lambda: pgem.fit(X, y, penalty=pgem.Ridge(1.0)), gap, *peer)
