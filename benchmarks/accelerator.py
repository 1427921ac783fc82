"""This machine's GPU or TPU beside its CPU, in float32, with their answers compared.

Without one, the CPU takes the accelerator's route in its place, which checks only the answers.
"""

import os
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import pgem
from benchmarks import measure, workloads

Job = tuple[Callable[..., pgem.Fit], tuple[np.ndarray, ...]]


def grid() -> Job:
    X, y = workloads.path(10_000, 200, measure.SEED)
    lams = workloads.path_grid(X, y)

    def lassos(X: jax.Array, y: jax.Array) -> pgem.Fit:
        return jax.vmap(lambda lam: pgem.fit(X, y, penalty=pgem.Lasso(lam), tol=1e-3))(lams)

    return lassos, (X, y)


def many_fits() -> Job:
    each = jax.vmap(lambda X, y: pgem.fit(X, y, covariance="observed"), (None, 0))
    return each, workloads.many(seed=measure.SEED)


def large_fit() -> Job:
    rows = workloads.collinear(500_000, seed=measure.SEED)
    return lambda X, y: pgem.fit(X, y, penalty=pgem.Ridge(1.0)), rows


def timed(job: Job, device: Any, route: str = "") -> tuple[float, float, pgem.Fit]:
    function, arrays = job
    placed = jax.device_put([values.astype(np.float32) for values in arrays], device)
    compiled = jax.jit(lambda *arguments: function(*arguments))
    with mock.patch.dict(os.environ, PGEM_ROUTE=route):
        seconds, first, fit = measure.compiled(lambda: compiled(*placed))
    return seconds, first, jax.device_get(fit)


def main() -> None:
    device, cpu = jax.devices()[0], jax.devices("cpu")[0]
    name, route = device.device_kind, ""
    if device == cpu:
        name, route = "the CPU on an accelerator's route", "accelerator"
        print("JAX finds no accelerator, so these times say nothing about one.")
    for make in (grid, many_fits, large_fit):
        job = make()
        seconds, first, found = timed(job, device, route)
        on_cpu, first_on_cpu, wanted = timed(job, cpu)
        print(
            f"{make.__name__}: {name} {seconds:.3f} s (first call {first:.1f}), the CPU "
            f"{on_cpu:.3f} s ({first_on_cpu:.1f}), ratio {on_cpu / seconds:.2f}; coefficients "
            f"differ by at most {np.abs(found.coef - wanted.coef).max():.0e}",
            flush=True,
        )
        np.testing.assert_array_equal(found.status, wanted.status)
        np.testing.assert_allclose(found.objective, wanted.objective, rtol=1e-4)
        np.testing.assert_allclose(found.coef, wanted.coef, rtol=0.01, atol=0.01)
