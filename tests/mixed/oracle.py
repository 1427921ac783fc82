"""Mixed models in dense NumPy, sharing no code with pgem."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats


class Case(NamedTuple):
    family: str
    X: np.ndarray  # with the intercept's column
    y: np.ndarray
    groupings: list  # of (index, size, design)
    trials: np.ndarray | float = 1.0
    weights: np.ndarray | float = 1.0
    offset: np.ndarray | float = 0.0

    def log_probs(self, eta, r=None):
        if self.family == "binomial":
            n, y = self.trials, self.y
            ways = special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)
            return ways + y * special.log_expit(eta) + (n - y) * special.log_expit(-eta)
        if r is None or r > 1e9:
            return self.y * eta - np.exp(eta) - special.gammaln(self.y + 1)
        return stats.nbinom.logpmf(self.y, r, r / (r + np.exp(eta)))

    def derivatives(self, eta, r):
        """The weighted score in eta, and the observed curvature."""
        if self.family == "poisson" or (r is not None and r > 1e9):
            return self.weights * (self.y - np.exp(eta)), self.weights * np.exp(eta)
        total, psi = (self.trials, eta) if r is None else (self.y + r, eta - np.log(r))
        p, q = special.expit(psi), special.expit(-psi)
        return self.weights * (self.y - total * p), self.weights * total * p * q

    def Z(self):
        """Level by level within each grouping."""
        rows = len(self.y)
        return np.hstack(
            [
                (np.eye(size)[index][:, :, None] * design[:, None, :]).reshape(rows, -1)
                for index, size, design in self.groupings
            ]
        )

    def at_mode(self, beta, covs, r=None):
        """Laplace's log-likelihood, the modes, and their covariance."""
        roots = []
        for (_, size, _), cov in zip(self.groupings, covs, strict=True):
            scale = np.sqrt(np.maximum(np.diag(cov), 1e-300))
            values, vectors = np.linalg.eigh(cov / scale / scale[:, None])
            roots += [scale[:, None] * vectors * np.sqrt(values.clip(0))] * size
        root = linalg.block_diag(*roots)
        A = self.Z() @ root
        fixed = self.X @ beta + self.offset

        def joint(u):
            with np.errstate(all="ignore"):
                return np.sum(self.weights * self.log_probs(fixed + A @ u, r)) - u @ u / 2

        u = np.zeros(A.shape[1])
        for _ in range(300):
            score, curvature = self.derivatives(fixed + A @ u, r)
            H = np.eye(len(u)) + A.T @ (curvature[:, None] * A)
            step = np.linalg.solve(H, A.T @ score - u)
            if np.abs(A @ step).max() < 1e-10:
                break
            while np.abs(A @ step).max() > 0.1 and not joint(u + step) >= joint(u):
                step /= 2
            u += step
        return joint(u) - np.linalg.slogdet(H)[1] / 2, root @ u, root @ np.linalg.solve(H, root.T)

    def laplace(self, beta, covs, r=None):
        return self.at_mode(beta, covs, r)[0]

    def integrated(self, beta, cov, r=None):
        """The log-likelihood of one grouping, by the trapezoid rule on a fine grid."""
        ((index, size, design),) = self.groupings
        line = np.linspace(-8, 8, 161)
        grid = np.stack(np.meshgrid(*[line] * len(cov)), -1).reshape(-1, len(cov))
        eta = self.X @ beta + self.offset + grid @ np.linalg.cholesky(cov).T @ design.T
        by_level = (self.weights * self.log_probs(eta, r)) @ np.eye(size)[index]
        prior = special.log_softmax(-np.sum(grid**2, axis=1) / 2)
        return special.logsumexp(by_level + prior[:, None], axis=0).sum()


def parameters(fit):
    """beta, the covariances and r, in float64."""
    roots = [np.asarray(own.root, float) for own in fit.random.values()]
    r = None if fit.dispersion is None else float(fit.dispersion)
    return np.asarray(fit.params.stacked, float), [root @ root.T for root in roots], r
