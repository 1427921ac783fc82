"""Linear probes, square and wide X and many dummies, beside the fastest peer."""

from typing import NamedTuple

import jax
import numpy as np
from glum import GeneralizedLinearRegressor
from scipy import sparse, special

import pgem
from benchmarks import measure, solvers, workloads

# float32 cannot resolve `measure.GAP`.
SINGLE_GAP = 0.05


class Comparison(NamedTuple):
    peer: str
    peer_seconds: float
    seconds: float  # at the `tol` that the gap calls for
    at_default: float
    first: float


def compare(X, y, lam=1.0, lasso=False):
    """Each side is within the gap of the best objective that any found."""
    classes, single = int(y.max()) + 1, X.dtype == np.float32
    wide, gap = X.astype(float), SINGLE_GAP if single else measure.GAP

    def objective(params):
        coef, intercept = (np.asarray(values, float) for values in params)
        eta = wide @ coef.reshape(X.shape[1], -1) + intercept
        eta = np.column_stack([np.zeros(len(y)), eta]) if classes == 2 else eta
        loss = -special.log_softmax(eta, axis=1)[np.arange(len(y)), y.astype(int)].sum()
        return loss + lam * (np.abs(coef).sum() if lasso else np.sum(coef**2) / 2)

    def glum(tol):
        model = GeneralizedLinearRegressor(
            family="binomial", alpha=lam / len(y), l1_ratio=1, gradient_tol=tol
        )
        return model.fit(wide, y).coef_, model.intercept_  # its lasso fails in float32

    data = (X, y) if sparse.issparse(X) else jax.device_put((X, y))
    family = pgem.Binomial() if classes == 2 else pgem.Multinomial(classes, reference=False)
    penalty = (pgem.Lasso if lasso else pgem.Ridge)(lam)

    def ours(tol=None):
        return pgem.fit(*data, family=family, penalty=penalty, tol=tol)

    default, first, fit = measure.compiled(ours, 3)
    assert fit.converged
    best = objective((fit.coef, fit.intercept))
    seconds = default
    if not lasso:  # a decrement of t leaves t²/2 to gain
        seconds, _, fit = measure.compiled(lambda: ours(np.sqrt(gap)), 3)
        assert fit.converged and objective((fit.coef, fit.intercept)) - best <= gap

    def excess(params):
        found = objective(params) - best
        assert found > -gap, "a peer did better"
        return found

    name, theirs = solvers.fastest(
        X, y, excess, {"glum": glum} if lasso else {}, lam=lam, lasso=lasso
    )
    found = Comparison(name, theirs, seconds, default, first)
    print(
        f"  pgem: {seconds:.3f} s, {theirs / seconds:.1f}x {name}; at the default tol "
        f"{default:.3f} s, {theirs / default:.1f}x; first call {first:.1f} s",
        flush=True,
    )
    return found


def factors():
    X, y = workloads.factors(seed=measure.SEED)
    print(f"factors {X.shape}, no penalty", flush=True)

    def glum(tol):
        model = GeneralizedLinearRegressor(family="binomial", alpha=0, gradient_tol=tol).fit(X, y)
        return model.coef_, model.intercept_

    def loss(coef, intercept):
        eta = X @ np.asarray(coef) + float(intercept)
        return np.sum(np.logaddexp(0, eta) - y * eta)

    def gap(params, best=loss(*glum(1e-10))):
        return loss(*params) - best

    peer = measure.fastest({"glum": glum}, gap)
    measure.beside("with errors", lambda: pgem.fit(X, y, covariance="observed"), gap, *peer)


def main():
    seed = measure.SEED
    for name, make in {
        "2 classes": lambda: workloads.embeddings(20_011, 768, 2, seed),
        "10 classes": lambda: workloads.embeddings(10_000, 1024, 10, seed),
        "80 classes": lambda: workloads.embeddings(9001, 300, 80, seed),
        "1,000 classes": lambda: workloads.embeddings(10_000, 256, 1000, seed),
        "square": lambda: workloads.path(5003, 2000, seed),
        "wide": lambda: workloads.path(301, 20_000, seed),
        "prime": lambda: workloads.tall(500_009, seed=seed),
    }.items():
        X, y = make()
        print(name, X.shape, X.dtype, flush=True)
        compare(X, y)
    factors()
