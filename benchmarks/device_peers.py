"""What users would run on an accelerator without pgem. Each stops at the jobs' common error."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from benchmarks.device_jobs import FOLDS, GOAL, Data, Job, matmul

_MAX_STEPS = 5_000


def vmapped(job: Job, data: Data) -> tuple[Array, Array]:
    """FISTA for a lasso, and otherwise `optax.lbfgs`. The parameters on all rows, and on any."""
    X, y, lams = data
    step = 4 / _largest_eigenvalue(X) if job.lasso else None

    def member(y: Array, lam: Array, weights: Any = 1) -> Array:
        zeros = jnp.zeros((X.shape[1] + 1, job.classes)[: 1 + (job.classes > 1)])

        def loss(theta: Array) -> Array:
            return job.loss(theta, X, y, lam, weights)

        return (
            _lbfgs(job, loss, zeros, lam) if step is None else _fista(job, loss, zeros, lam, step)
        )

    if job.kind != "folds":
        thetas = jax.vmap(member, (0 if job.kind == "responses" else None, 0))(y, lams)
        return thetas, thetas
    kept = 1.0 * (jnp.arange(len(y)) % FOLDS != jnp.arange(-1, FOLDS)[:, None])
    thetas = jax.vmap(lambda w: jax.vmap(lambda lam: member(y, lam * w.mean(), w))(lams))(kept)
    return thetas[0], thetas


def _largest_eigenvalue(X: Array) -> Array:
    def power(_: Array, vector: Array) -> Array:
        return matmul(matmul(X, vector / jnp.linalg.norm(vector)), X)

    return len(X) + jnp.linalg.norm(lax.fori_loop(0, 10, power, X[0]))


def _fista(job: Job, loss: Callable[..., Array], zeros: Array, lam: Array, step: Array) -> Array:
    """With O'Donoghue & Candès's (2015) restarts. It checks the point whose gradient it has."""
    threshold = jnp.full_like(zeros, step * lam).at[0].set(0)

    def turn(at: tuple[Array, ...]) -> tuple[Array, ...]:
        theta, ahead, run, _, steps = at
        gradient = jax.grad(loss)(ahead)
        moved = ahead - step * gradient
        moved -= jnp.clip(moved, -threshold, threshold)
        run = jnp.where(jnp.sum((ahead - moved) * (moved - theta)) > 0, 0, run + 1)
        error = job.error(ahead, gradient, lam)
        following = jnp.where(error > GOAL, moved + run / (run + 3) * (moved - theta), ahead)
        return moved, following, run, error, steps + 1

    first: tuple[Array, ...] = zeros, zeros, jnp.float32(0), jnp.float32(jnp.inf), jnp.int32(0)
    return lax.while_loop(lambda at: (at[3] > GOAL) & (at[4] < _MAX_STEPS), turn, first)[1]


def _lbfgs(job: Job, loss: Callable[..., Array], zeros: Array, lam: Array) -> Array:
    solver = optax.lbfgs()

    def turn(at: tuple[Array, Any]) -> tuple[Array, Any]:
        theta, state = at
        value, gradient = optax.value_and_grad_from_state(loss)(theta, state=state)
        change, state = solver.update(
            gradient, state, theta, value=value, grad=gradient, value_fn=loss
        )
        return theta + change, state

    def unfinished(at: tuple[Array, Any]) -> Array:
        steps, gradient = (optax.tree.get(at[1], name) for name in ("count", "grad"))
        return (steps == 0) | (
            (job.error(at[0], gradient, lam) > GOAL) & (steps < _MAX_STEPS // 10)
        )

    return lax.while_loop(unfinished, turn, (zeros, solver.init(zeros)))[0]


def with_cuml(job: Job, data: Data, tol: float) -> np.ndarray:
    """One binomial strength at a time, by cuML's quasi-Newton method."""
    import cupy
    from cuml.linear_model import LogisticRegression

    X, y = cupy.from_dlpack(data.X), cupy.from_dlpack(data.y)
    options = {"penalty": "l1" if job.lasso else "l2", "tol": tol, "max_iter": _MAX_STEPS}
    fits = (LogisticRegression(C=1 / lam, **options).fit(X, y) for lam in data.lams.tolist())
    return np.array([np.r_[cupy.asnumpy(f.intercept_), cupy.asnumpy(f.coef_)[0]] for f in fits])
