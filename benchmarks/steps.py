"""One jitted EM step, by `e_step` and `m_step`, beside the same step in plain JAX."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import pgem
from benchmarks import measure, workloads


def plain_step(X, y, beta):
    """With a ridge of 1, and the intercept as beta[0]."""
    Z = jnp.column_stack([jnp.ones(len(X)), X])
    psi = Z @ beta
    is_zero = jnp.abs(psi) < 1e-6
    safe = jnp.where(is_zero, 1, psi)
    omega = jnp.where(is_zero, 0.25, jnp.tanh(safe / 2) / (2 * safe))
    precision = Z.T @ (omega[:, None] * Z) + jnp.diag(jnp.ones(len(beta)).at[0].set(0))
    return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(precision), Z.T @ (y - 0.5))


def own_step(problem, beta):
    params = pgem.m_step(problem, pgem.e_step(problem, pgem.Params(beta[1:], beta[0])))
    return jnp.append(params.intercept, params.coef)


def compare(n, p):
    X, y = (jnp.asarray(own, float) for own in workloads.tall(n, p, measure.SEED))
    beta = jnp.full(p + 1, 0.01)
    problem = pgem.Problem(X, y, penalty=pgem.Ridge(1.0))
    runs = (
        functools.partial(jax.jit(own_step), problem, beta),
        functools.partial(jax.jit(plain_step), X, y, beta),
    )
    (first, own), (plain_first, plain) = map(measure.once, runs)
    np.testing.assert_allclose(own, plain, atol=1e-9)
    later, plain_later = (1e3 * measure.median(run, 100) for run in runs)
    print(
        f"{n} x {p}: first call {first:.2f} s against {plain_first:.2f} "
        f"({first / plain_first:.2f}x); later {later:.3f} ms against {plain_later:.3f} "
        f"({later / plain_later:.2f}x)",
        flush=True,
    )


def main():
    for step in (jnp.linalg.cholesky, jnp.tanh):  # so that neither side pays for loading libraries
        step(jnp.eye(2))
    for n, p in ((1000, 10), (20_000, 50), (100_000, 200)):
        compare(n, p)
