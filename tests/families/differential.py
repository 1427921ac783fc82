"""Generated models of other links, ordered levels and excess zeros, beside R's likelihood.

python -m tests.families.differential [count] [first seed] [--float32]

It needs Rscript, with ordinal, pscl and jsonlite. A fit is wrong if it says that it has converged
and its log-likelihood, as SciPy computes it, is below R's.
"""

import collections
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import pgem
from tests.families import oracle

KINDS = [
    *(("binomial", link) for link in ("probit", "cloglog")),
    *(("ordinal", link) for link in ("logit", "probit", "cloglog")),
    *((kind, count) for kind in ("inflated", "hurdle") for count in ("poisson", "negbin")),
    ("inflated", "poisson"),
]
COLUMNS = ["x0", "x1", "x2"]


def draw(seed):
    rng = np.random.default_rng(seed)
    kind, variant = KINDS[seed % len(KINDS)]
    n = rng.choice([40, 100, 250, 500])
    X = rng.standard_normal((n, 3)) + rng.choice([0, 1]) * rng.standard_normal((n, 1))
    X[:, 2] = rng.random(n) < rng.choice([0.15, 0.5])
    offset = rng.choice([0, 0, 0.5]) * rng.standard_normal(n)
    eta = X @ (rng.choice([0.2, 0.5, 1]) * rng.standard_normal(3)) / 1.5 + offset
    model = {"kind": kind, "formula": "y ~ x0 + x1 + x2 + offset(o)"}
    if kind in ("binomial", "ordinal"):
        latent = 2 * eta + oracle.LINKS[variant].rvs(size=n, random_state=rng)
        shares = np.sort(rng.uniform(0.05, 0.95, 1 if kind == "binomial" else 3))
        y = np.searchsorted(np.quantile(latent, shares), latent)
        model["link"] = variant
    else:
        q = rng.choice([0, 2])
        zero = rng.choice([-8, -2, -1, 0.5]) + X[:, 3 - q :] @ (0.7 * rng.standard_normal(q))
        r = rng.choice([0.7, 3, 1e4])
        mean = np.exp(np.minimum(eta + rng.choice([0, 1, 2.5]), 7))
        y = rng.poisson(mean * rng.gamma(r, 1 / r, n)) * (rng.random(n) > special.expit(zero))
        model |= {"count": variant, "zero": " + ".join(COLUMNS[3 - q :]) or "1"}
    X[:, 0] = rng.choice([1, 1, 30]) * X[:, 0] + rng.choice([0, 0, 50])
    weights = rng.integers(1, rng.choice([2, 4]), n)
    return model, pd.DataFrame(X, columns=COLUMNS).assign(y=y, o=offset, w=weights)


def fitted(model, table, dtype):
    options = {}
    if "link" in model:
        kind = pgem.Binomial if model["kind"] == "binomial" else pgem.Ordinal
        family = kind(link=model["link"])
    else:
        count = pgem.Poisson() if model["count"] == "poisson" else pgem.NegativeBinomial()
        family = (pgem.Hurdle if model["kind"] == "hurdle" else pgem.ZeroInflated)(count)
        if model["zero"] != "1":
            options["zero"] = table[model["zero"].split(" + ")].to_numpy(dtype)
    X, rows = (
        table[COLUMNS].to_numpy(),
        {"weights": table.w.to_numpy(), "offset": table.o.to_numpy()},
    )
    fit = pgem.fit(X.astype(dtype), table.y.to_numpy(), family=family, **rows, **options)
    return fit, oracle.log_likelihood(fit, X, table.y.to_numpy(), **rows, **options)


def main(count=500, first=0, dtype="float64"):
    drawn = {seed: draw(seed) for seed in range(first, first + count)}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "models.json").write_text(json.dumps({k: v[0] for k, v in drawn.items()}))
        for seed, (_, table) in drawn.items():
            table.to_csv(Path(folder, f"{seed}.csv"), index=False)
        script = Path(__file__).with_name("peers.R")
        theirs = json.loads(subprocess.check_output(["Rscript", script, folder]))
    tally = collections.Counter()
    for seed, (model, table) in drawn.items():
        with warnings.catch_warnings(action="ignore"):
            fit, ours = fitted(model, table, dtype)
        status, gap = pgem.Status(int(fit.status)).name, (theirs[str(seed)] or -np.inf) - ours
        wrong = fit.converged and not gap < (1e-3 if dtype == "float64" else 1e-2)
        tally[
            status + ", BELOW R" * bool(wrong) + ", above R" * bool(fit.converged and gap < -0.01)
        ] += 1
        if wrong or not (fit.converged or status == "SEPARATED"):
            print(f"seed {seed}: {status} at {fit.n_iter}, {gap:.3g} below R; {model}")
    print(dict(sorted(tally.items())))
    return any("BELOW" in kind for kind in tally)


if __name__ == "__main__":
    numbers = [int(word) for word in sys.argv[1:] if not word.startswith("--")]
    sys.exit(main(*numbers, dtype="float32" if "--float32" in sys.argv else "float64"))
