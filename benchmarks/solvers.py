"""Every solver of scikit-learn's LogisticRegression that suits a problem."""

import functools

from sklearn.linear_model import LogisticRegression

from benchmarks import measure

# Beyond this many parameters newton-cholesky has no chance, and takes minutes to show it.
LARGEST_CHOLESKY = 1100


def fitted(X, y, solver, tol, max_iter=3000, *, lam=1.0, lasso=False):
    """coef, as (p, K), and the intercept. liblinear penalises that, but little at this scaling."""
    options = {"l1_ratio": float(lasso), "intercept_scaling": 100, "max_iter": max_iter}
    model = LogisticRegression(C=1 / lam, solver=solver, tol=tol, **options).fit(X, y)
    return model.coef_.T, model.intercept_


def fastest(X, y, gap_of, others=None, *, lam=1.0, lasso=False):
    """As `measure.fastest`, among these solvers and any `others`."""
    binary = y.max() == 1
    small = X.shape[1] * (1 if binary else y.max() + 1) <= LARGEST_CHOLESKY
    usual = ["newton-cholesky"] * int(small) + ["newton-cg", "lbfgs"]
    long_shots = ["liblinear"] * int(binary) + ["sag", "saga"]
    if lasso:
        usual, long_shots = ["liblinear"], ["saga"]

    def runs(names):
        return {n: functools.partial(fitted, X, y, n, lam=lam, lasso=lasso) for n in names}

    peers = (others or {}) | runs(usual) if lasso else runs(usual) | (others or {})
    return measure.fastest(peers, gap_of, runs(long_shots))
