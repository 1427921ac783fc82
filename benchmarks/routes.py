"""What each special route saves, on the job that it is kept for.

A route earns its place if that job is at least 20% slower without it.
"""

import statistics
import subprocess
import sys
import time
from subprocess import PIPE

ROUNDS = 15

PRELUDE = """
import os, sys, warnings
os.environ["PGEM_CACHE_DIR"] = ""  # the disk cache would not see the change
import jax, numpy as np, pgem
from benchmarks import measure, workloads
from pgem.design import Dense
from pgem.objective.costs import Costs
from pgem.objective.preconditioner import Preconditioner
from pgem.solvers import directions, driver, working_set

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")

def instead_of(kind, other):
    chosen = Costs.preconditioner
    Costs.preconditioner = lambda *a, **k: other if chosen(*a, **k) == kind else chosen(*a, **k)

def altering(kind, method, **changes):
    made = getattr(kind, method)
    setattr(kind, method, lambda *a, **k: made(*a, **k).replace(**changes))
"""
RIDGE = "pgem.fit(*data, penalty=pgem.Ridge(1.0))"
CLASSES = "pgem.fit(*data, family=pgem.Multinomial({}, reference=False), penalty=pgem.Ridge(1.0))"
REFERENCE = "pgem.fit(*data, family=pgem.Multinomial(30), penalty=pgem.Ridge(1.0))"
PATH = "pgem.fit_path(*data)"
GRID = "pgem.fit_path(*data, penalty=pgem.Ridge(), lams=np.geomspace(100, 0.1, 100), tol=1e-4)"
LEVELS = "pgem.fit('count ~ x0 + x1 + factor(county) + factor(week)', data, family='poisson')"
CROSSED = "pgem.fit_mixed('y ~ x0 + x1 + x2 + x3 + x4 + (1 | g0) + (1 | g1)', data)"

# The data, the job, and what takes the route away.
ROUTES = {
    "float32 Gram matrix": (
        "collinear()",
        RIDGE,
        "altering(directions.Factored, 'of', single=None)",
    ),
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
        PATH,
        "working_set.sizes = lambda _: []",
    ),
    "long sums in float32": (
        "embeddings(9001, 300, 2)",
        RIDGE,
        "Dense.with_fast_sums = lambda self: self",
    ),
    "split sums": (
        "tall()",
        RIDGE,
        "Dense._rows_times = lambda _, x, rows: pgem.numerics.matmul(rows.T, x)",
    ),
    "sampled preconditioner": (
        "embeddings(20_000, 1000, 3)",
        CLASSES.format(3),
        "Dense.can_sample = False",
    ),
    "reference class": (
        "embeddings(9001, 300, 30)",
        REFERENCE,
        "altering(Preconditioner, 'correlated', of_reference=None)",
    ),
    "factor along a path": (
        "path(2100, 110)",
        GRID,
        "altering(directions.Factored, 'resumed', drift=np.float64(np.inf))",
    ),
    "extrapolated start": ("path(10_000, 200)", PATH, "pgem.solvers.tuning.FASTEST_PACE = 0.0"),
    "iterated faces": ("path(10_000, 200)", PATH, "pgem.m_steps.tuning.THREADED_SIZE = np.inf"),
    "start for each level": (
        "counties()",
        LEVELS,
        "driver._with_levels_moved = lambda problem, design, *start: start",
    ),
    "one program": (
        "tall(500, 5)",
        "pgem.fit(*data)",
        "pgem.fitting._ends_soon = lambda *_: False",
    ),
    "products in place": (
        "path(10_000, 200)",
        PATH,
        "Dense._in_place = lambda _, raw, blocks: blocks()",
    ),
    "rank screened by a matrix": ("collinear()", "pgem.fit(*data)", "Costs.screens_rank = False"),
    "occupied cells": ("grouped()", CROSSED, "pgem.mixed.tuning.PAIR_COST = 1e12"),
}


def worker(data, job, change):
    """A process that times `job` for each line that it is sent."""
    program = f"""{PRELUDE}
{change}
data = workloads.{data}
data = data if isinstance(data, dict) else jax.device_put(data[:2])
run = lambda: {job}
measure.once(run)
repeats = 1 + int(0.1 / measure.once(run)[0])
for _ in sys.stdin:
    print(np.mean([measure.once(run)[0] for _ in range(repeats)]), flush=True)
"""
    return subprocess.Popen([sys.executable, "-c", program], stdin=PIPE, stdout=PIPE, text=True)


def seconds(process):
    time.sleep(0.05)  # for the other's threads to stop spinning
    print(file=process.stdin, flush=True)
    return float(process.stdout.readline())


def main(names=ROUTES):
    for name in names:
        data, job, change = ROUTES[name]
        # They take turns, since the host's speed drifts. The first round waits for both to compile.
        with worker(data, job, "") as own, worker(data, job, change) as without:
            times = [(seconds(own), seconds(without)) for _ in range(1 + ROUNDS)][1:]
        low, middle, high = statistics.quantiles(slow / fast for fast, slow in times)
        print(
            f"{name}, {data}: {min(times)[0]:.3f} s, and {middle:.2f} times that without "
            f"(quartiles {low:.2f} and {high:.2f})",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:] or ROUTES)
