"""How often each kind of 95% interval holds the true coefficient, on the paper's appendix A."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import pgem
from benchmarks import measure, workloads

DATA_SETS = 300
VAGUE: dict[str, Any] = {"intercept": False, "penalty": pgem.Normal(precision=1e-5)}
# Moderate effects, rare events and strong effects; the intercept is first.
TRUTHS = np.array([[-0.5, 1, -1, 0.5, 0, 0.3], [-3, 1, -1, 0.5, 0, 0.3], [0, 5, -4, 1, 0, 0.3]])
SCHEDULES = {
    "default": None,
    "the paper's schedule": pgem.online.PowerSchedule(),
    "a constant step": lambda _: 0.05,
}


def wald(fit):
    return fit.coef + 1.96 * jnp.array([[-1], [1]]) * fit.std_errors


def central(key, X, y, model=VAGUE):
    draws = pgem.sample_posterior(key, X, y, chains=1, draws=2000, **model).coef[0]
    return jnp.quantile(draws, jnp.array([0.025, 0.975]), axis=0)


METHODS = {
    **{
        kind: lambda _, X, y, kind=kind: wald(pgem.fit(X, y, covariance=kind, **VAGUE))
        for kind in ("observed", "sandwich", "quasi_newton", "complete")
    },
    "variational": lambda _, X, y: wald(pgem.fit_variational(X, y, **VAGUE)),
    "sampler": central,
    "sampler, prior N(0, 2²)": lambda key, X, y: central(
        key, X, y, VAGUE | {"penalty": pgem.Normal(precision=0.25)}
    ),
    "Firth": lambda _, X, y: wald(
        pgem.fit(X, y, intercept=False, penalty=pgem.Firth(), covariance="observed")
    ),
}


def online_errors(key, truth, batch_size, schedule):
    """After one pass over 4,000 rows with no prior, in the estimate's own standard errors."""
    for_x, for_y = jax.random.split(key)
    X = jax.random.normal(for_x, (4000 // batch_size, batch_size, 5))
    y = jax.random.bernoulli(for_y, jax.nn.sigmoid(X @ truth[1:] + truth[0]))
    state, _ = jax.lax.scan(
        lambda state, batch: (pgem.online.update(state, *batch), None),
        pgem.online.init(5, schedule=schedule),
        (X, y),
    )
    fit = pgem.online.finalize(state, "observed")
    assert fit.cov is not None
    return (jnp.append(fit.intercept, fit.coef) - truth) / jnp.sqrt(jnp.diag(fit.cov))


def online_coverage():
    keys = jax.random.split(jax.random.key(measure.SEED), DATA_SETS)
    for name, schedule in SCHEDULES.items():
        for size in (1, 10, 500):
            one = functools.partial(online_errors, batch_size=size, schedule=schedule)
            run = jax.jit(jax.vmap(one, (0, None)))
            shares = (np.mean(np.abs(run(keys, truth)) < 1.96) for truth in TRUTHS)
            print(f"online, {name}, batches of {size}:", *(f"{s:.1%}" for s in shares), flush=True)


def main():
    online_coverage()
    sets = [workloads.appendix_a(measure.SEED * DATA_SETS + i) for i in range(DATA_SETS)]
    data = jax.random.split(jax.random.key(0), DATA_SETS), *map(np.stack, zip(*sets, strict=True))
    for name, method in METHODS.items():
        limits = jax.lax.map(lambda row, method=method: method(*row), data, batch_size=10)
        lower, upper = np.asarray(limits).swapaxes(0, 1)
        covered = (lower <= workloads.APPENDIX_A_COEF) & (upper >= workloads.APPENDIX_A_COEF)
        print(
            f"{name}: covers {covered.mean():.1%}, median width {np.median(upper - lower):.2f}",
            flush=True,
        )
