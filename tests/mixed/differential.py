"""Generated mixed models beside glmmTMB and lme4, whose estimates `oracle` scores.

python -m tests.mixed.differential COUNT [FIRST_SEED] [FOLDER to keep R's answers in]

They have tiny and unbalanced groups, unscaled slopes, variances of 0 and correlations of ±1. Each
is fitted in float64 and in float32.
"""

import collections
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy import linalg, special

import pgem
from tests.mixed.oracle import Case, parameters

# Models are padded to these sizes, with rows of weight 0 and empty levels.
ROWS, LEVELS, OUTER = 400, 40, 8
FAMILIES = ("binomial", "poisson", "negative_binomial", "binomial")
# For each grouping: its column, how many of (1, x, z) vary, and whether they are correlated.
STRUCTURES = {
    "(1 | g)": [("g", 1, True)],
    "(1 + x | g)": [("g", 2, True)],
    "(1 | g) + (0 + x | g)": [("g", 2, False)],
    "(1 | g) + (1 | crossed)": [("g", 1, True), ("crossed", 1, True)],
    "(1 | g) + (1 | outer)": [("g", 1, True), ("outer", 1, True)],
    "(1 + x + z | g)": [("g", 3, True)],
    "(1 | g) + (1 + x | crossed)": [("g", 1, True), ("crossed", 2, True)],
}


def kind_of(seed):
    return FAMILIES[seed % 4], list(STRUCTURES)[seed % 7]


def draw(seed):
    """The columns of a table."""
    rng = np.random.default_rng(seed)
    family, terms = kind_of(seed)
    levels = rng.choice([5, 10, 20, LEVELS])
    n = int(np.clip(levels * rng.choice([2, 4, 10, 30]), 30, ROWS))
    shares = rng.dirichlet(np.full(levels, rng.choice([0.4, 50])))
    g = np.append(np.arange(levels), rng.choice(levels, n - levels, p=shares))
    x, z = rng.standard_normal((2, n))
    table = {"g": g, "outer": g % min(OUTER, levels // 2), "crossed": rng.integers(0, OUTER, n)}
    eta = rng.choice([-1, 0, 1.5]) + 0.5 * x + (offset := rng.choice([0, 0.5]) * rng.random(n))
    for column, width, _ in STRUCTURES[terms]:
        root = rng.standard_normal((width, rng.choice([1, width])))
        root *= rng.choice([0, 0.3, 0.7, 1.5], (width, 1)) / np.linalg.norm(root, axis=1)[:, None]
        effects = rng.standard_normal((LEVELS, root.shape[1])) @ root.T
        eta += np.sum(effects[table[column]] * np.column_stack([x**0, x, z])[:, :width], axis=1)
    trials = rng.integers(1, 12, n) if seed % 4 == 3 else np.ones(n, int)
    r = rng.choice([0.5, 3, 1e6]) if family == "negative_binomial" else 1e12
    counts = rng.poisson(np.exp(eta.clip(max=9)) * rng.gamma(r, 1 / r, n))
    y = rng.binomial(trials, special.expit(eta)) if family == "binomial" else counts
    x = (x + rng.choice([0, 0, 3, 50])) * rng.choice([1, 1, 1e-3, 1e3])
    weights = rng.integers(1, rng.choice([2, 2, 4]), n)
    numbers = {"x": x, "z": z, "o": offset}
    numbers = {name: values.astype(np.float32).astype(float) for name, values in numbers.items()}
    return table | numbers | {"y": y, "trials": trials, "w": weights}


def case_of(seed, table):
    family, terms = kind_of(seed)
    X = np.column_stack([np.ones_like(table["x"]), table["x"], table["z"]])
    groupings = [
        (table[column], LEVELS if column == "g" else OUTER, X[:, :width])
        for column, width, _ in STRUCTURES[terms]
    ]
    return Case(family, X, table["y"], groupings, table["trials"], table["w"], table["o"])


def fitted(seed, dtype):
    table = {name: np.pad(values, (0, ROWS - len(values))) for name, values in draw(seed).items()}
    case = case_of(seed, table)
    random = {
        column: pgem.Grouping(index, size, design, correlated)
        for (column, _, correlated), (index, size, design) in zip(
            STRUCTURES[kind_of(seed)[1]], case.groupings, strict=True
        )
    }
    options = {"family": case.family, "weights": case.weights, "offset": case.offset}
    options |= {"trials": case.trials} if case.family == "binomial" else {}
    with warnings.catch_warnings(action="ignore"):
        return pgem.fit_mixed(case.X[:, 1:].astype(dtype), case.y, random=random, **options)


def best_of_peers(seeds, folder):
    """The highest log-likelihood that either reaches, by seed."""
    models, answers = (folder / f"{name}_{seeds.start}_{seeds.stop}.json" for name in "ma")
    if not answers.exists():
        models.write_text(json.dumps([_for_r(seed) for seed in seeds]))
        subprocess.run(
            ["Rscript", Path(__file__).with_name("peers.R"), models, answers], check=True
        )
    found = zip(seeds, json.loads(answers.read_text()), strict=True)
    return {
        seed: max((_score(seed, a) for a in dict(own).values()), default=-np.inf)
        for seed, own in found
    }


def _for_r(seed):
    family, terms = kind_of(seed)
    response = "cbind(y, trials - y)" if family == "binomial" else "y"
    data = {name: values.tolist() for name, values in draw(seed).items()}
    return {"formula": f"{response} ~ x + z + offset(o) + {terms}", "family": family, "data": data}


def _score(seed, answer):
    family, terms = kind_of(seed)
    covs = [
        linalg.block_diag(*(cov for name, cov in answer["covs"].items() if name.split(".")[0] == g))
        for g, _, _ in STRUCTURES[terms]
    ]
    r = answer["r"] if family == "negative_binomial" else None
    try:
        value = case_of(seed, draw(seed)).laplace(np.array(answer["beta"], float), covs, r)
    except (ValueError, TypeError):  # the peer has returned NaN
        return -np.inf
    return value if np.isfinite(value) else -np.inf


def judge(seed, dtype, peer):
    fit = fitted(seed, dtype)
    if fit.status == pgem.Status.SEPARATED:
        return "separated"
    own = case_of(seed, draw(seed)).laplace(*parameters(fit))
    detail = f"{pgem.Status(int(fit.status)).name}, {fit.n_iter} steps, {own - peer:+.3f}"
    if not fit.converged:
        return f"unsolved: {detail}"
    misreported = abs(own - float(fit.log_likelihood))
    if not misreported < (0.05 if dtype == "float32" else 1e-4):
        return f"misreported: {detail}, by {misreported:.1e}"
    if not own >= peer - 0.01:
        return f"below: {detail}{', with the warning of vast variances' * bool(fit.vast)}"
    return "better" if own > peer + 0.01 else "right"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    first = int(sys.argv[2]) if len(sys.argv) > 2 else 0
    seeds = range(first, first + int(sys.argv[1]))
    with tempfile.TemporaryDirectory() as scratch:
        peers = best_of_peers(seeds, Path(sys.argv[3] if len(sys.argv) > 3 else scratch))
    tally = collections.Counter()
    for seed in sorted(seeds, key=kind_of):
        for dtype in ("float64", "float32"):
            verdict = judge(seed, dtype, peers[seed])
            tally[dtype, verdict.partition(":")[0]] += 1
            if ":" in verdict:
                print(f"seed {seed}, {dtype}, {kind_of(seed)}: {verdict}", flush=True)
    print(*(f"{dtype} {kind}: {count}" for (dtype, kind), count in sorted(tally.items())), sep="\n")
    sys.exit(any(kind in ("below", "misreported", "unsolved") for _, kind in tally))
