"""The negative binomial beside statsmodels and glum, and the multinomial beside scikit-learn."""

import jax
import numpy as np
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor, NegativeBinomialDistribution
from scipy import special, stats

import pgem
from benchmarks import measure, solvers, workloads


def counts():
    X, y = workloads.counts(seed=measure.SEED)
    Z, data = sm.add_constant(X), jax.device_put((X, y))
    print(f"counts {X.shape}, r estimated", flush=True)

    def loss(coef, intercept, r):
        return -stats.nbinom.logpmf(y, r, r / (r + np.exp(X @ coef + intercept))).sum()

    def statsmodels(method):
        def run(tol):
            limit = {
                "newton": {"tol": tol},
                "bfgs": {"gtol": tol},
                "lbfgs": {"pgtol": tol, "factr": 10},
            }
            params = (
                sm.NegativeBinomial(y, Z)
                .fit(method=method, maxiter=500, disp=0, skip_hessian=True, **limit[method])
                .params
            )
            return params[1:-1], params[0], 1 / params[-1]

        return run

    def estimated():
        return pgem.fit(*data, family=pgem.NegativeBinomial())

    best = statsmodels("newton")(1e-10)
    r, optimum = float(best[2]), loss(*best)
    peers = {f"statsmodels {method}": statsmodels(method) for method in ("newton", "bfgs", "lbfgs")}
    peer = measure.fastest(peers, lambda params: loss(*params) - optimum)

    def gap(params):
        return loss(params[0], params[1], r) - optimum

    measure.beside("float64", estimated, gap, *peer)

    def glum(tol):
        model = GeneralizedLinearRegressor(
            family=NegativeBinomialDistribution(1 / r), alpha=0, gradient_tol=tol
        ).fit(X, y)
        return model.coef_, model.intercept_

    print("counts, r known")
    measure.beside(
        "float64",
        lambda: pgem.fit(*data, family=pgem.NegativeBinomial(r)),
        gap,
        *measure.fastest({"glum": glum}, gap),
    )


def classes(name, X, y):
    k, data = y.max() + 1, jax.device_put((X, y))
    print(f"{name} {X.shape}, {k} classes", flush=True)

    def objective(coef, intercept):
        rows = special.log_softmax(X @ np.asarray(coef) + np.asarray(intercept), axis=1)[
            np.arange(len(y)), y
        ]
        return np.sum(np.square(coef)) / 2 - rows.sum()

    optimum = objective(*solvers.fitted(X, y, "newton-cholesky", 1e-12))

    def gap(params):
        return objective(*params) - optimum

    peer = solvers.fastest(X, y, gap)
    family = pgem.Multinomial(k, reference=False)

    def ours():
        return pgem.fit(*data, family=family, penalty=pgem.Ridge(1.0))

    measure.beside("float64", ours, gap, *peer)


def main():
    counts()
    classes("classes", *workloads.classes(seed=measure.SEED))
