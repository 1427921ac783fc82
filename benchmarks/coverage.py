"""How often each kind of 95% interval holds the true coefficient, on the paper's appendix A."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import pgem
from benchmarks import measure, workloads

DATA_SETS = 300
VAGUE: dict[str, Any] = {"intercept": False, "penalty": pgem.Normal(precision=1e-5)}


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


def main():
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
