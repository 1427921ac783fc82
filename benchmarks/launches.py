"""What a grid would cost an accelerator, counted on a CPU that takes its route.

A GPU is idle between launches, and for longer while the host waits for it: at each branch, and at
each turn of a loop whose length XLA does not know. XLA's profiler counts both.
"""

import collections
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from scipy import special

import pgem
from benchmarks import measure, workloads

SHAPES = {"tall": (20_000, 400), "wide": (500, 5_000)}
KINDS = (
    *("lasso", "ridge", "elastic net", "Poisson", "multinomial", "1% events"),
    *("unscaled columns", "10 folds", "100 resamples", "100 responses"),
)
TOL = 1e-3
# Otherwise the CPU runs a small loop as one kernel, and its turns go uncounted.
_EVERY_LOOP = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0"


class Cost(NamedTuple):
    launches: int
    waits: int
    bytes_held: int
    result: Any


def cost(function: Callable[..., Any], *arguments: Any, **compiler: Any) -> Cost:
    with mock.patch.dict(os.environ, PGEM_ROUTE="accelerator"):
        compiled: Any = jax.jit(lambda *args: function(*args)).lower(*arguments).compile(compiler)
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            result = jax.block_until_ready(compiled(*arguments))
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = (event for plane in profile.planes for line in plane.lines for event in line.events)
    runs = collections.Counter(op for e in events for name, op in e.stats if name == "hlo_op")
    waits = _waits(compiled.as_text(), runs)
    return Cost(runs.total(), waits, compiled.memory_analysis().temp_size_in_bytes, result)


def _waits(program: str, runs: collections.Counter[str]) -> int:
    """An open loop asks once more than it turns, and turns as often as its body's kernels run."""
    bodies = dict(re.findall(r"^%([\w.-]+) \(.*?\{\n(.*?)^\}", program, re.M | re.S))
    waits = 0
    for name, kind, rest in re.findall(r"%([\w.-]+) = .* (while|conditional)\((.*)", program):
        if kind == "conditional":
            waits += runs[name]
        elif "known_trip_count" not in rest:
            body = bodies[re.findall(r"body=%([\w.-]+)", rest)[0]]
            waits += runs[name] + max(runs[op] for op in re.findall(r"%([\w.-]+) = ", body))
    return waits


def grid_cost(kind: str, shape: tuple[int, int], count: int = 100, **compiler: Any) -> Cost:
    """Of `count` strengths over a factor of 100, from the one that zeroes a lasso."""
    rng = np.random.default_rng(measure.SEED)
    X, y = workloads.path(*shape, measure.SEED)
    eta = X[:, :20] @ (np.linspace(1, 0.2, 20) * np.resize([1, -1], 20))
    family: Any = pgem.Binomial()
    if kind == "Poisson":
        family, y = pgem.Poisson(), rng.poisson(np.exp(1 + eta / 2))
    elif kind == "multinomial":
        family = pgem.Multinomial(3)
        y = np.argmax(np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(len(y), 3)), axis=1)
    elif kind == "1% events":
        y = (latent := rng.logistic(eta)) > np.quantile(latent, 0.99)
    elif kind == "unscaled columns":
        X = X * 10 ** rng.uniform(-1, 2, shape[1]) + rng.uniform(0, 100, shape[1])
    lams = workloads.path_grid(X, y == 1 if kind == "multinomial" else y)[:: 100 // count]
    mapped = lams
    if kind == "100 resamples":
        mapped = rng.poisson(1.0, (count, len(y)))
    elif kind == "100 responses":
        mapped = rng.random((count, len(y))) < special.expit(eta)
    penalty: Any = {"ridge": pgem.Ridge, "elastic net": pgem.ElasticNet}.get(kind, pgem.Lasso)

    def member(X: Any, y: Any, own: Any) -> pgem.Fit:
        lam = lams[count // 2] if own.ndim else own
        rows = {"y": y} | {"100 resamples": {"weights": own}, "100 responses": {"y": own}}.get(
            kind, {}
        )
        return pgem.fit(X, **rows, family=family, penalty=penalty(lam), tol=TOL)

    def statuses(X: Any, y: Any, mapped: Any) -> Any:
        if kind == "10 folds":
            return pgem.cross_validate(X, y, key=0, lams=mapped, tol=TOL).fold_status
        return jax.vmap(member, (None, None, 0))(X, y, mapped).status

    return cost(statuses, *(values.astype(np.float32) for values in (X, y, mapped)), **compiler)


def main() -> None:
    """XLA reads its flags once, so this takes a new process."""
    settings = os.environ | {"XLA_FLAGS": _EVERY_LOOP, "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-m", __name__], env=settings, check=True)


if __name__ == "__main__":
    for shape in SHAPES.values():
        for kind in KINDS:
            if kind == "100 resamples" and shape[0] < shape[1]:
                continue  # these share no matrix
            found = grid_cost(kind, shape)
            assert (found.result == pgem.Status.CONVERGED).all()
            print(
                f"{kind}, {shape}: {found.launches:,} launches, {found.waits} waits, "
                f"{found.bytes_held / 1e6:.0f} MB",
                flush=True,
            )
