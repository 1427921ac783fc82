"""The size of the programs that calls under `jax.jit` make, and the time to their first answer."""

import re
import time

import jax
import numpy as np

import pgem
from benchmarks import workloads

LAMS = np.geomspace(1, 300, 50)


def fit_with(**options):
    return lambda X, y, lams: pgem.fit(X, y, **options)


def traced_grid(X, y, lams):
    return jax.vmap(lambda lam: pgem.fit(X, y, penalty=pgem.Lasso(lam)))(lams)


def known_grid(X, y, lams):
    return traced_grid(X, y, LAMS)


def gradient(X, y, lams):
    return jax.grad(lambda lam: pgem.fit(X, y, penalty=pgem.Ridge(lam)).coef.sum())(lams[0])


CALLS = {
    "errors": (fit_with(covariance="observed"), (500, 20)),
    "counts": (fit_with(family=pgem.NegativeBinomial()), (500, 20)),
    "ridge": (fit_with(penalty=pgem.Ridge(1.0)), (20_000, 200)),
    "classes": (fit_with(family=pgem.Multinomial(10), penalty=pgem.Ridge(1.0)), (5_000, 100)),
    "lasso": (fit_with(penalty=pgem.Lasso(3.0)), (2_000, 100)),
    "path": (lambda X, y, lams: pgem.fit_path(X, y), (2_000, 100)),
    "grid": (known_grid, (2_000, 100)),
    "wide grid": (known_grid, (200, 4_000)),
    "traced grid": (traced_grid, (2_000, 100)),
    "traced wide grid": (traced_grid, (200, 4_000)),
    "gradient": (gradient, (2_000, 100)),
}


def kernels(name, compiler_options=None):
    """The fusions, products and library calls that XLA makes of this call, in float32."""
    function, shape = CALLS[name]
    arguments = [a.astype(np.float32) for a in (*workloads.path(*shape), LAMS)]
    with jax.enable_x64(False):
        text = jax.jit(function).lower(*arguments).compile(compiler_options).as_text() or ""
    return len(re.findall(r" (?:fusion|dot|custom-call)\(", text))


def main():
    for name in CALLS:
        began = time.perf_counter()
        count = kernels(name)
        print(f"{name:18} {count:4} kernels, {time.perf_counter() - began:.1f} s", flush=True)
