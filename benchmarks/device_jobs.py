"""The work that an accelerator is for, with its data made on the device, and how to judge it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

import pgem
from benchmarks import measure

matmul = functools.partial(jnp.matmul, precision="highest")

# The error to which every contender is asked to solve. Twice as much, in float64, is accepted.
GOAL = 1e-3
FOLDS = 10


class Data(NamedTuple):
    X: Array
    y: Array
    lams: Array


class Job(NamedTuple):
    kind: str  # "grid", "folds", "responses" or "one"
    shape: tuple[int, int]
    members: int
    lasso: bool = False
    classes: int = 1

    @property
    def width(self) -> int:
        """How many columns of coefficients X multiplies."""
        return self.members * self.classes * (FOLDS + 1 if self.kind == "folds" else 1)

    def shrunk(self) -> "Job":
        """For a machine with no accelerator."""
        n, p = self.shape
        shape = (n, p) if self.kind == "responses" else (max(n // 50, 100), max(p // 10, 70))
        members = self.members // 100 if self.kind == "responses" else self.members
        return self._replace(shape=shape, members=members, classes=min(self.classes, 10))

    def data(self) -> Data:
        """Columns of correlation 0.5, of which 20 matter, and strengths over a factor of 100."""
        n, p = self.shape
        keys = jax.random.split(jax.random.key(measure.SEED), 4)
        X = 0.5**0.5 * (jax.random.normal(keys[0], (n, p)) + jax.random.normal(keys[1], (n, 1)))
        used = X[:, :20]
        if self.classes > 1:
            effects = jax.random.normal(keys[2], (used.shape[1], self.classes)) / 2
            return Data(X, jax.random.categorical(keys[3], matmul(used, effects)), jnp.ones(1))
        effects = jnp.linspace(1, 0.2, 20) * (-1) ** jnp.arange(20)
        shape = (self.members, n) if self.kind == "responses" else (n,)
        y = 1.0 * (jax.random.logistic(keys[3], shape) < matmul(used, effects[: used.shape[1]]))
        if self.kind in ("responses", "one"):
            return Data(X, y, jnp.full(self.members, 1.0 * (self.kind == "one")))
        largest = jnp.abs(matmul(y - y.mean(), X)).max()
        return Data(X, y, largest * jnp.geomspace(1, 0.01, self.members))

    def solve(self, data: Data) -> tuple[Array, Any]:
        """pgem's parameters, with a leading axis of members, and all of its result."""
        X, y, lams = data
        result: Any
        if self.kind == "folds":
            result = pgem.cross_validate(X, y, key=0, folds=FOLDS, lams=lams, tol=GOAL)
            return jax.vmap(lambda fit: fit.params.stacked)(result.path), result
        if self.kind == "one":
            family = pgem.Multinomial(self.classes) if self.classes > 1 else pgem.Binomial()
            result = pgem.fit(X, y, family=family, penalty=pgem.Ridge(1.0))
            return result.params.stacked[None], result
        if self.kind == "responses":
            result = jax.vmap(lambda y: pgem.fit(X, y, covariance="observed"))(y)
        else:
            penalty, tol = (pgem.Lasso, GOAL) if self.lasso else (pgem.Ridge, None)
            result = jax.vmap(lambda lam: pgem.fit(X, y, penalty=penalty(lam), tol=tol))(lams)
        return jax.vmap(lambda fit: fit.params.stacked)(result), result

    def loss(self, theta: Array, X: Array, y: Array, lam: Array, weights: Any = 1) -> Array:
        """The smooth part of one member's objective. Class 0 is the reference."""
        ridge = 0 if self.lasso else lam * jnp.sum(theta[1:] ** 2) / 2
        if self.classes == 1:
            eta = theta[0] + matmul(X, theta[1:])
            return jnp.sum(weights * (jax.nn.softplus(eta) - y * eta)) + ridge
        theta = theta.at[:, 0].set(0)
        logs = jax.nn.log_softmax(theta[0] + matmul(X, theta[1:]))
        return ridge - jnp.take_along_axis(logs, y[:, None], axis=1).sum()

    def error(self, theta: Array, gradient: Array, lam: Array) -> Array:
        """The largest KKT violation: over lam in a grid, and otherwise over the root of n."""
        if self.lasso:
            slopes = jnp.full_like(theta, lam).at[0].set(0)
            at_zero = gradient - jnp.clip(gradient, -slopes, slopes)
            gradient = jnp.where(theta == 0, at_zero, gradient + slopes * jnp.sign(theta))
        unit = lam if self.kind in ("grid", "folds") else self.shape[0] ** 0.5
        return jnp.abs(gradient).max() / unit

    def worst_error(self, thetas: Any, data: Data) -> float:
        """Of all members, in float64."""

        def of_member(theta: Array, X: Array, y: Array, lam: Array) -> Array:
            theta, X = theta.astype(jnp.float64), X.astype(jnp.float64)
            return self.error(theta, jax.grad(self.loss)(theta, X, y, lam), lam)

        axes = 0, None, 0 if self.kind == "responses" else None, 0
        with jax.enable_x64(True):
            return float(jax.jit(jax.vmap(of_member, axes))(thetas, *data).max())


JOBS = {
    "lasso grid": Job("grid", (100_000, 1_000), 100, lasso=True),
    "lasso grid of 10": Job("grid", (100_000, 1_000), 10, lasso=True),
    "wide lasso grid": Job("grid", (1_000, 50_000), 100, lasso=True),
    "ridge grid": Job("grid", (100_000, 1_000), 100),
    "folds": Job("folds", (50_000, 500), 100, lasso=True),
    "many fits": Job("responses", (200, 5), 100_000),
    "large fit": Job("one", (5_000_000, 250), 1),
    "probe": Job("one", (1_000_000, 1_024), 1, classes=1_000),
}
