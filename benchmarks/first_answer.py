"""From arrays in memory to an answer in a fresh process, with imports and compilation.

The first process has an empty cache. The next has what the first left, and slightly other data.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import statsmodels.api as sm

import pgem
from benchmarks import measure, workloads

PROGRAM = """
import pickle, sys, time
with open(sys.argv[1], "rb") as file:
    tables = pickle.load(file)
began = time.perf_counter()
{imports}
answers = [{call} for X, y in tables]
print(time.perf_counter() - began)
"""
OURS = "import jax, pgem; jax.config.update('jax_enable_x64', True)"
SKLEARN, STATSMODELS = "import sklearn.linear_model as lm", "import statsmodels.api as sm"
WITH_ERRORS = (
    "pgem.fit(X, y, covariance='observed')",
    (STATSMODELS, "sm.Logit(y, sm.add_constant(X)).fit(disp=0).bse"),
)


def groups(seed):
    sizes = np.random.default_rng(seed).choice(np.arange(100, 2000), 300, replace=False)
    return [workloads.tall(n, 5, n + seed) for n in sizes]


def nested(seed):
    X, y = workloads.tall(2000 + seed, 40, seed)
    return [(np.array(X[:, : p + 1]), y) for p in range(40)]


TASKS = {
    "small": (lambda seed: [workloads.tall(500 + seed, 10, seed)], *WITH_ERRORS),
    "counts": (
        lambda seed: [workloads.counts(2000 + seed, 10, seed)],
        "pgem.fit(X, y, family=pgem.NegativeBinomial())",
        (STATSMODELS, "sm.NegativeBinomial(y, sm.add_constant(X)).fit(disp=0, maxiter=500)"),
    ),
    "large": (
        lambda seed: [workloads.collinear(100_000 + seed, seed=seed)],
        "pgem.fit(X, y, penalty=pgem.Ridge(1.0))",
        (SKLEARN, "lm.LogisticRegression(solver='newton-cholesky', tol=1e-8).fit(X, y)"),
    ),
    "cv": (
        lambda seed: [workloads.path(1000 + seed, 50, seed)],
        "pgem.cross_validate(X, y, key=0, folds=5)",
        (SKLEARN, "lm.LogisticRegressionCV(Cs=100, l1_ratios=[1], solver='liblinear').fit(X, y)"),
    ),
    "groups": (groups, *WITH_ERRORS),
    "columns": (nested, *WITH_ERRORS),
}


def seconds(imports, call, tables, folder):
    Path(folder, "tables").write_bytes(pickle.dumps(tables))
    program = PROGRAM.format(imports=imports, call=call)
    command = [sys.executable, "-W", "ignore", "-c", program, f"{folder}/tables"]
    environment = os.environ | {"PGEM_CACHE_DIR": f"{folder}/cache"}
    return float(subprocess.check_output(command, env=environment))


def main():
    for name, (make, call, theirs) in TASKS.items():
        ours, rounds = f"jax.block_until_ready({call})", []
        for _ in range(3):
            with tempfile.TemporaryDirectory() as folder:
                runs = [(OURS, ours, 0), (OURS, ours, 7), (*theirs, 0)]
                rounds.append([seconds(a, b, make(measure.SEED + i), folder) for a, b, i in runs])
        first, again, peer = np.median(rounds, axis=0)
        print(
            f"{name}: peer {peer:.2f} s; first process {first:.2f} s ({first / peer:.2f}), "
            f"next {again:.2f} s ({again / peer:.2f})",
            flush=True,
        )
    X, y = workloads.tall(500, 10)
    calls = (
        lambda: [pgem.fit(X, y, covariance="observed") for _ in range(100)],
        lambda: [sm.Logit(y, sm.add_constant(X)).fit(disp=0).bse for _ in range(100)],
    )
    ours, peer = (10 * measure.compiled(call)[0] for call in calls)
    print(f"a small fit, repeated: {ours:.2f} ms; statsmodels {peer:.2f} ms")
    script = "jax.block_until_ready(jax.jit(pgem.fit)(*data))"
    setup = "from benchmarks import workloads; data = workloads.tall(500, 10)"
    print(f"its first call under jax.jit: {measure.in_fresh_process(script, setup)[0]:.1f} s")
