"""Binomial fits with Ridge(1), beside scikit-learn and glum."""

import jax
import numpy as np
from glum import GeneralizedLinearRegressor

import pgem
from benchmarks import measure, solvers, workloads


def objective(X, y, coef, intercept):
    coef = np.ravel(coef).astype(float)
    eta = X @ coef + np.ravel(intercept).astype(float)
    return np.sum(np.logaddexp(0, eta) - y * eta) + coef @ coef / 2


def glum_peer(X, y):
    def run(tol):
        model = GeneralizedLinearRegressor(
            family="binomial", alpha=1 / len(y), l1_ratio=0, gradient_tol=tol
        )
        model.fit(X, y)
        return model.coef_, model.intercept_

    return run


def compare(name, X, y):
    print(f"{name} {X.shape}", flush=True)
    ridge = pgem.Ridge(1.0)
    optimum = objective(X, y, *solvers.fitted(X, y, "newton-cholesky", 1e-12))

    def gap(params):
        return objective(X, y, *params) - optimum

    peer = solvers.fastest(X, y, gap, {"glum": glum_peer(X, y)})

    def beside(label, *data, **limits):
        return measure.beside(label, lambda: pgem.fit(*data, penalty=ridge), gap, *peer, **limits)

    beside("float64", *jax.device_put((X, y)))
    beside("float32", *jax.device_put((X.astype("float32"), y.astype("float32"))), gap=1e-2)
    beside("float64 from NumPy", X, y)


def main():
    for workload in (workloads.collinear, workloads.tall, workloads.rare):
        compare(workload.__name__, *workload(seed=measure.SEED))
