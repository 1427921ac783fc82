"""A factor of many levels as a fixed effect, from a table, beside pyfixest, which absorbs it."""

import numpy as np
import pandas
import pyfixest

import pgem
from benchmarks import measure, workloads

NUMBERS = "x0 + x1 + x2 + x3 + x4"
PEERS = {
    "poisson": ("count", pyfixest.fepois),
    "binomial": ("y", lambda *args, **options: pyfixest.feglm(*args, family="logit", **options)),
}
# Rows, counties, the factors, and what errors are clustered by.
JOBS = [
    (100_000, 200, "county", None),
    (100_000, 3_000, "county", None),
    (100_000, 3_000, "county", "county"),
    (100_000, 3_000, "county + week", None),
    (1_000_000, 30_000, "county", None),
]


def compare(family, table, factors, clusters):
    """pgem's seconds, those of its first call, and the peer's."""
    response, peer = PEERS[family]
    errors = {"covariance": "sandwich", "clusters": clusters} if clusters else {}
    vcov = {"CRV1": clusters} if clusters else "iid"
    formula = f"{response} ~ {NUMBERS}"
    seconds, first, fit = measure.compiled(
        lambda: pgem.fit(f"{formula} + {factors}", table, family=family, **errors), 3
    )
    theirs, _, other = measure.compiled(lambda: peer(f"{formula} | {factors}", table, vcov=vcov), 3)
    np.testing.assert_allclose(fit.coef[:5], other.coef(), atol=1e-4)
    # The peer's errors are larger by a factor for the degrees of freedom.
    np.testing.assert_allclose(fit.std_errors[:5], other.se(), rtol=0.03)
    return seconds, first, theirs


def main(seeds=3):
    for n, levels, factors, clusters in JOBS:
        tables = [
            pandas.DataFrame(workloads.counties(n, levels, seed=measure.SEED + seed))
            for seed in range(seeds if n < 10**6 else 1)
        ]
        for family in PEERS:
            rows = np.array([compare(family, table, factors, clusters) for table in tables])
            seconds, _, theirs = np.median(rows, axis=0)
            print(
                f"{family}, {n:,} rows, {levels:,} levels, {factors}, clusters={clusters}: "
                f"{seconds:.3f} s against {theirs:.3f}, {np.median(rows[:, 2] / rows[:, 0]):.1f}x; "
                f"first call {rows[0, 1]:.1f} s",
                flush=True,
            )
