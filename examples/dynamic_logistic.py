"""A logistic regression whose coefficients drift, by `augment` and a Kalman smoother.

beta_t = beta_(t-1) + N(0, drift²·I) from beta_1 ~ N(0, I), and y_t has log odds x_t·beta_t.
"""

import jax
import jax.numpy as jnp
import numpy as np

import pgem

DRIFT, TRIALS = 0.1, 5


def smooth(X, sites, drift):
    """The mean of each beta_t, given normal observations kappa/omega of precision omega."""
    identity = jnp.eye(X.shape[1], dtype=X.dtype)
    noise = drift**2 * identity

    def forward(predicted, row):
        (mean, cov), (x, omega, kappa) = predicted, row
        gain = cov @ x / (1 + omega * (x @ cov @ x))  # in this form, omega may be 0
        mean += gain * (kappa - omega * (x @ mean))
        cov -= omega * jnp.outer(gain, cov @ x)
        return (mean, cov + noise), (mean, cov)

    def backward(later, filtered):
        mean, cov = filtered
        mean += cov @ jnp.linalg.solve(cov + noise, later - mean)
        return mean, mean

    first = jnp.zeros_like(X[0]), identity
    _, (means, covs) = jax.lax.scan(forward, first, (X, sites.omega, sites.kappa))
    return jax.lax.scan(backward, means[-1], (means, covs), reverse=True)[1]


@jax.jit
def most_probable_path(X, y, drift, n_iter=50):
    def em_step(_, path):
        sites = pgem.augment(y, jnp.sum(X * path, axis=1), trials=TRIALS)  # E-step
        return smooth(X, sites, drift)  # M-step

    return jax.lax.fori_loop(0, n_iter, em_step, jnp.zeros_like(X))


def simulate(n=300):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(n), rng.standard_normal(n)])
    path = np.cumsum(DRIFT * rng.standard_normal((n, 2)), axis=0)
    return X, rng.binomial(TRIALS, 1 / (1 + np.exp(-np.sum(X * path, axis=1)))), path


if __name__ == "__main__":
    X, y, truth = simulate()
    estimates = {
        "drifting": most_probable_path(X, y, DRIFT),
        "fixed": pgem.fit(X, y, trials=TRIALS, intercept=False).coef,
    }
    for name, estimate in estimates.items():
        print(f"Error of {name} coefficients: {np.sqrt(np.mean((estimate - truth) ** 2)):.2f}")
