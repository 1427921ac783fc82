"""What a grid would cost an accelerator, counted on a CPU that takes its route.

A GPU is idle between launches, so for small steps their number is the cost. XLA's profiler counts
them, and the compiler gives the memory.
"""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import pgem
from benchmarks import workloads
from pgem.solvers.batches import bytes_held

SHAPES = {"tall": (5_000, 100), "wide": (200, 2_000)}
PENALTIES: dict[str, Callable[..., Any]] = {
    "ridge": pgem.Ridge,
    "lasso": pgem.Lasso,
    "elastic net": lambda lam=None: pgem.ElasticNet(lam, 0.5),
}


class Cost(NamedTuple):
    launches: int
    bytes_held: int
    result: Any


def cost(
    function: Callable[..., Any], *arguments: Any, route: str = "accelerator", **compiler: Any
) -> Cost:
    with mock.patch.dict(os.environ, PGEM_ROUTE=route):
        compiled: Any = jax.jit(lambda *args: function(*args)).lower(*arguments).compile(compiler)
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            result = jax.block_until_ready(compiled(*arguments))
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = (event for plane in profile.planes for line in plane.lines for event in line.events)
    launches = sum(any(name == "hlo_op" for name, _ in event.stats) for event in events)
    return Cost(launches, compiled.memory_analysis().temp_size_in_bytes, result)


def grid_cost(shape: tuple[int, int], name: str, count: int, **options: Any) -> Cost:
    """Of `count` strengths that span a factor of 100, from the one that zeroes a lasso."""
    X, y = (values.astype(np.float32) for values in workloads.path(*shape))
    lams = np.abs((y - y.mean()) @ X).max() * np.geomspace(1, 0.01, count, dtype=np.float32)

    def grid(X: Any, y: Any) -> pgem.Fit:
        return jax.vmap(lambda lam: pgem.fit(X, y, penalty=PENALTIES[name](lam)))(lams)

    return cost(grid, X, y, **options)


def bytes_allowed(shape: tuple[int, int], name: str) -> int:
    """What the budget counts for each member."""
    X, y = (values.astype(np.float32) for values in workloads.path(*shape))
    return bytes_held(pgem.Problem(X, y, penalty=PENALTIES[name](1.0)))


def main() -> None:
    for kind, shape in SHAPES.items():
        for name in PENALTIES:
            few, many = (grid_cost(shape, name, count) for count in (10, 100))
            in_turn = grid_cost(shape, name, 100, route="")
            assert many.result.converged.all()
            np.testing.assert_allclose(many.result.objective, in_turn.result.objective, 1e-4)
            print(
                f"{name}, {kind} {shape}: {few.launches:,} launches for 10 strengths, "
                f"{many.launches:,} for 100, {in_turn.launches:,} for 100 in turn; "
                f"{few.bytes_held / 1e6:.0f} and {many.bytes_held / 1e6:.0f} MB, "
                f"{bytes_allowed(shape, name) / 1e4:.0f} allowed",
                flush=True,
            )
