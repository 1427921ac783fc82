"""Judging a fit in float64 NumPy, with no code from pgem."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats


@dataclass
class Case:
    """A problem. The penalty is sum_j l1_j·|b_j|^alpha + l2_j·b_j²/2, and what is named below."""

    X: np.ndarray
    y: np.ndarray
    family: str = "binomial"  # or "negbin", "poisson", "multinomial"
    weights: np.ndarray | float = 1.0
    offset: np.ndarray | float = 0.0
    trials: np.ndarray | float = 1.0
    classes: int = 1
    reference: bool = True
    l1: np.ndarray | float = 0.0
    l2: np.ndarray | float = 0.0
    alpha: float = 1.0
    levelling: tuple[str, float] | None = None  # "mcp" or "scad" in the lasso's place, and gamma
    groups: np.ndarray | None = None  # with sum_g sqrt(size)·‖group_weights·b_g‖
    group_weights: np.ndarray | float = 0.0
    across_classes: bool = False
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf

    def __post_init__(self):
        n, p = np.shape(self.X)
        live = np.broadcast_to(self.weights, n) > 0
        for name in ("weights", "trials", "y"):
            setattr(self, name, np.broadcast_to(getattr(self, name), n)[live].astype(float))
        offset = np.asarray(self.offset, float)
        self.offset = offset.reshape(n, -1)[live] if offset.ndim else offset
        self.X = np.asarray(self.X, float)[live]
        self.centre = np.median(self.X, axis=0)
        self.Z = np.column_stack([np.ones(len(self.X)), self.X - self.centre])
        firsts = {"l1": 0, "l2": 0, "group_weights": 0, "lower": -np.inf, "upper": np.inf}
        for name, first in firsts.items():
            setattr(self, name, np.r_[first, np.broadcast_to(getattr(self, name), p)][:, None])
        self.bounded = np.isfinite(self.lower) | np.isfinite(self.upper)
        self.unpenalised = (self.l1 + self.l2 + self.group_weights == 0) & ~self.bounded

    def theta(self, fit):
        coef = np.asarray(fit.coef, float).reshape(self.X.shape[1], -1)
        return np.vstack([np.asarray(fit.intercept, float) + self.centre @ coef, coef])

    def rows(self, fit):
        """Each row's log-likelihood, and the gradient (n, K) and Hessian of minus it."""
        eta, y, w = self.Z @ self.theta(fit) + self.offset, self.y, self.weights
        if self.family == "multinomial":
            p, chosen = special.softmax(eta, axis=1), np.eye(self.classes)[y.astype(int)]
            value = np.sum(chosen * special.log_softmax(eta, axis=1), axis=1)
            rest = p @ (1 - np.eye(self.classes))
            hessian = np.where(
                np.eye(self.classes), (p * rest)[:, None], -p[:, :, None] * p[:, None]
            )
            return w * value, w[:, None] * np.where(chosen, -rest, p), w[:, None, None] * hessian
        psi, failures, constant = eta[:, 0], self.trials - y, 0
        if self.family == "poisson":
            mu = np.exp(psi)
            return w * (y * psi - mu), (w * (mu - y))[:, None], (w * mu)[:, None, None]
        if self.family == "negbin":
            failures, some = np.full_like(y, float(fit.dispersion)), np.where(y > 0, y, 1)
            psi = psi - np.log(failures)
            constant = np.where(y > 0, -special.betaln(some, failures) - np.log(some), 0)
        p, q = special.expit(psi), special.expit(-psi)
        value = y * special.log_expit(psi) + failures * special.log_expit(-psi) + constant
        gradient, hessian = w * (failures * p - y * q), w * (y + failures) * p * q
        return w * value, gradient[:, None], hessian[:, None, None]

    def objective(self, fit):
        theta = self.theta(fit)
        penalty = self.l1 * np.abs(theta) ** self.alpha
        if self.levelling:
            shares = (np.arange(4000) + 0.5) / 4000
            penalty = np.abs(theta) * np.mean([self.slopes(t * theta) for t in shares], axis=0)
        total = np.sum(penalty + self.l2 * theta**2 / 2) - self.rows(fit)[0].sum()
        scaled = self.group_weights * theta
        return total + sum(root * np.linalg.norm(scaled[at]) for at, root in self._groups())

    def slopes(self, theta):
        if self.levelling is None:
            return self.l1 * self.alpha * np.where(theta == 0, 1, np.abs(theta)) ** (self.alpha - 1)
        (kind, gamma), size = self.levelling, self.weights.sum() * np.abs(theta)
        if kind == "mcp":
            return np.maximum(self.l1 - size / gamma, 0)
        return np.clip((gamma * self.l1 - size) / (gamma - 1), 0, self.l1)

    def _groups(self):
        """The index into theta of each group's penalised entries, and the root of its size."""
        for label in () if self.groups is None else np.unique(self.groups):
            members = np.r_[False, np.asarray(self.groups) == label]
            rows = np.flatnonzero(members & (self.group_weights[:, 0] > 0))
            for k in [slice(None)] if self.across_classes else np.arange(self.classes)[:, None]:
                yield np.ix_(rows, np.arange(self.classes)[k]), np.sqrt(members.sum())

    def excess(self, fit, centred=True):
        """The smallest subgradient of the objective, shaped as theta."""
        theta = self.theta(fit)
        Z = self.Z if centred else np.column_stack([self.Z[:, 0], self.X])
        gradient = Z.T @ self.rows(fit)[1] + self.l2 * theta
        slopes = self.slopes(theta)
        room = np.where((self.alpha < 1) & (self.l1 > 0), np.inf, self.l1)
        at_zero = gradient - np.clip(gradient, -room, room)
        excess = np.where(theta == 0, at_zero, gradient + slopes * np.sign(theta))
        if self.classes > 1 and self.reference:
            excess[:, 0] = 0
        units = np.broadcast_to(self.group_weights, theta.shape)
        for at, root in self._groups():
            if norm := np.linalg.norm(units[at] * theta[at]):
                excess[at] += root * units[at] ** 2 * theta[at] / norm
                # A member is known only to the last digits of its group's norm.
                rounding = 4 * np.finfo(float).eps * root * units[at]
                excess[at] -= np.clip(excess[at], -rounding, rounding)
            elif pull := np.linalg.norm(excess[at] / units[at]):
                excess[at] *= max(1 - root / pull, 0)
        # At a bound only the slope into the interval counts.
        rising = np.maximum(-gradient - np.where(theta < 0, -slopes, slopes), 0)
        falling = np.maximum(gradient + np.where(theta > 0, slopes, -slopes), 0)
        movable = np.arange(self.classes) >= (self.classes > 1 and self.reference)
        at_lower, at_upper = movable & (theta <= self.lower), movable & (theta >= self.upper)
        excess = np.where(at_lower | at_upper, ~at_upper * rising + ~at_lower * falling, excess)
        return np.where(movable & ((theta < self.lower) | (theta > self.upper)), np.inf, excess)

    def violation(self, fit):
        """The largest KKT violation, in the units of X."""
        return np.max(np.abs(self.excess(fit, centred=False)))

    def decrement(self, fit):
        """The distance to the optimum in standard errors; with a lasso, that of each coordinate."""
        excess, row_hessians = self.excess(fit), self.rows(fit)[2]
        values, vectors = np.linalg.eigh(row_hessians)
        roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        root = np.einsum("nj,nkl->nljk", self.Z, roots).reshape(-1, excess.size)
        root = np.vstack([root, np.diag(np.sqrt(np.broadcast_to(self.l2, excess.shape)).ravel())])
        free = np.ones(excess.shape, bool)
        free[:, 0] = self.classes == 1 or not self.reference
        free[1:][np.asarray(getattr(fit, "aliased", False), bool)] = False
        norms = np.linalg.norm(root, axis=0)
        rounding = 1e-12 * np.repeat(self.weights @ np.abs(self.Z), self.classes)
        if np.any(free.ravel() & (norms == 0) & (np.abs(excess).ravel() > rounding)):
            return np.inf
        free = free.ravel() & (norms > 0)
        scaled = excess.ravel()[free] / norms[free]
        if self.l1.any() or self.group_weights.any() or self.bounded.any():
            return np.max(np.abs(scaled), initial=0)
        _, singular, right = np.linalg.svd(root[:, free] / norms[free], full_matrices=False)
        kept = singular > 1e-7
        return np.linalg.norm(right[kept] @ scaled / singular[kept])

    def representation_error(self, fit):
        """The distance, in standard errors, that rounding the answer to its dtype can add."""
        coef = np.abs(np.asarray(fit.coef)).reshape(self.X.shape[1], -1)
        error = np.finfo(coef.dtype).eps * (np.abs(self.X) @ coef + np.abs(fit.intercept))
        return np.sqrt(np.einsum("nkk,nk->", self.rows(fit)[2], error**2))

    def gain_from_r(self, fit):
        """How much a somewhat different r would raise the log-likelihood."""
        mu, r = np.exp((self.Z @ self.theta(fit) + self.offset)[:, 0]), float(fit.dispersion)
        if r > 1e9:
            own, others = stats.poisson.logpmf(self.y, mu), [100 * max(mu.max(), self.y.max())]
        else:
            own, others = stats.nbinom.logpmf(self.y, r, r / (r + mu)), [r / 1.1, r * 1.1]
        return max(
            self.weights @ (stats.nbinom.logpmf(self.y, s, s / (s + mu)) - own) for s in others
        )

    def rank(self):
        """That of the unpenalised columns."""
        return self._free_basis().shape[1]

    def _free_basis(self):
        Z = self.Z[:, self.unpenalised[:, 0]]
        norms = np.linalg.norm(Z, axis=0)
        left, singular, _ = np.linalg.svd(Z[:, norms > 0] / norms[norms > 0], full_matrices=False)
        basis = left[:, singular > 1e-9]
        # HiGHS drops entries under 1e-9. A rotation leaves none so small.
        mixture = np.random.default_rng(0).standard_normal(2 * basis.shape[1:])
        return basis @ np.linalg.qr(mixture)[0]

    def separated(self, fit=None):
        """Whether some direction lowers one row's loss for ever and raises none, by an LP.

        Where a penalty that levels off is flat depends on the `fit`.
        """
        Z, y, bounds = self._free_basis(), self.y, (-1, 1)
        if self.levelling or self.bounded.any():
            theta = np.nan_to_num(self.theta(fit))
            flat = (self.slopes(theta) == 0) & (self.l2 == 0)
            flat[:, 0] &= self.classes == 1 or not self.reference
            ends = -1.0 * (flat & np.isinf(self.lower)), 1.0 * (flat & np.isinf(self.upper))
            Z, bounds = (
                self.Z / (np.abs(self.Z).max(axis=0) + 1e-300),
                np.stack(ends, -1).reshape(-1, 2),
            )
        Z = Z / np.linalg.norm(Z, axis=1, keepdims=True)
        if self.family == "multinomial":
            unit = np.eye(self.classes)
            margins = np.einsum("nj,nlk->nljk", Z, unit[y.astype(int)][:, None] - unit)
            margins = margins.reshape(len(Z) * self.classes, -1)
        else:
            margins = np.vstack([Z[y > 0], -Z[(y < self.trials) | (self.family != "binomial")]])
        for tolerance in (1e-10, 1e-9, 1e-8):  # the tightest is sometimes beyond the solver
            limits = {"bounds": bounds, "options": {"primal_feasibility_tolerance": tolerance}}
            result = optimize.linprog(-margins.sum(0), -margins, np.zeros(len(margins)), **limits)
            if result.success:
                return bool(-result.fun > 1e-6)
        raise RuntimeError(result.message)
