"""What each special route saves, on the job that it is kept for.

A route earns its place if that job is at least 20% slower without it.
"""

import sys

from benchmarks import measure

PRELUDE = """
import numpy as np
from benchmarks import measure, workloads
from pgem.design import Dense
from pgem.objective.costs import Costs
from pgem.solvers import directions, working_set

def instead_of(kind, other):
    chosen = Costs.preconditioner
    Costs.preconditioner = lambda *a, **k: other if chosen(*a, **k) == kind else chosen(*a, **k)

def altering(**changes):
    made = directions.Factored.of
    directions.Factored.of = lambda *a, **k: made(*a, **k).replace(**changes)
"""
RIDGE = "pgem.fit(*data, penalty=pgem.Ridge(1.0))"
CLASSES = "pgem.fit(*data, family=pgem.Multinomial({}, reference=False), penalty=pgem.Ridge(1.0))"
MANY = "jax.jit(jax.vmap(lambda X, y: pgem.fit(X, y, covariance='observed'), (None, 0)))"
CROSSED = "pgem.fit_mixed('y ~ x0 + x1 + x2 + x3 + x4 + (1 | g0) + (1 | g1)', data)"

# The data, the job, and what takes the route away.
ROUTES = {
    "float32 Gram matrix": ("collinear()", RIDGE, "altering(single=None)"),
    "subsampled Hessian": ("collinear()", RIDGE, "Costs.stride = 1"),
    "reused factor": ("collinear()", RIDGE, "Costs.reuses_matrix = False"),
    "shared preconditioner": (
        "embeddings(9001, 300, 80)",
        CLASSES.format(80),
        "instead_of('shared', 'spiked')",
    ),
    "low-rank preconditioner": (
        "embeddings(2000, 3000, 10)",
        CLASSES.format(10),
        "instead_of('spiked', 'diagonal')",
    ),
    "row space": ("path(301, 20_000)", RIDGE, "Costs.favours_row_space = False"),
    "working set": (
        "path(200, 10_000)",
        "pgem.fit_path(*data)",
        "working_set.sizes = lambda _: []",
    ),
    "long sums in float32": (
        "embeddings(2000, 3000, 3)",
        CLASSES.format(3),
        "Dense.with_fast_sums = lambda self: self",
    ),
    "products in place": ("tall()", RIDGE, "Dense._in_place = lambda _, raw, blocks: blocks()"),
    "rank screened by a matrix": ("collinear()", "pgem.fit(*data)", "Costs.screens_rank = False"),
    "occupied cells": ("grouped()", CROSSED, "pgem.mixed.tuning.PAIR_COST = 1e12"),
}


def seconds(data, job, change):
    setup = f"""{PRELUDE}
{change}
data, many = workloads.{data}, {MANY}
data = data if isinstance(data, dict) else jax.device_put(data[:2])
run = lambda: [jax.block_until_ready({job}) for _ in range(3)]
jax.block_until_ready({job})
"""
    return measure.in_fresh_process("run()", setup)[0] / 3


def main(names=ROUTES):
    for name in names:
        data, job, change = ROUTES[name]
        own, without = (seconds(data, job, patch) for patch in ("", change))
        print(
            f"{name}, {data}: {own:.3f} s, and {without / own:.2f} times that without", flush=True
        )


if __name__ == "__main__":
    main(sys.argv[1:] or ROUTES)
