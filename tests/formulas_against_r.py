"""Generated formulas, whose model matrices must be R's. Needs Rscript.

python -m tests.formulas_against_r COUNT [SEED]
"""

import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from pgem.families import Binomial
from pgem.inputs import Model, Source, read

NUMBERS = ("x", "z", "k", "body.mass", "`a b`", "`a-b`", "class")
FACTORS = ("g", "h")
PROGRAM = """
library(splines)
d <- read.csv("table.csv", check.names = FALSE)
cat(jsonlite::toJSON(digits = 12, auto_unbox = TRUE, lapply(readLines("formulas"), function(f) {
  tryCatch(unname(model.matrix(as.formula(f), d)), error = function(e) "refused")
})))
"""


def table(rng, n=150):
    numbers = {name.strip("`"): rng.uniform(0.5, 9, n).round(3) for name in NUMBERS}
    others = {"k": rng.integers(1, 5, n), "y": rng.integers(0, 2, n)}
    others |= {name: rng.random(n) < 0.5 for name in "uv"}
    others |= {"g": rng.choice(list("abc"), n), "h": rng.choice(["no", "yes"], n)}
    return pd.DataFrame(numbers | others)


def drawn(rng, kind, depth):
    """An expression of that kind. Each {kind} in a pattern is another."""
    leaves = {"number": (*NUMBERS, "2"), "flag": ("u", "v"), "column": NUMBERS, "factor": FACTORS}
    patterns = {
        "number": (
            *(f"{{number}} {sign} {{number}}" for sign in "+-*"),
            *("{number} / {column}", "{column}^2", "-{column}^2", "({number})^2", "-{column} %% 2"),
            *("{number} * k %% 3", "{column} %/% 2", "({flag}) + ({flag})", "{column} * ({flag})"),
            *(
                "log({column}, 2)",
                "sqrt({column})",
                "pmin({number}, {column})",
                "pmax({column}, 3)",
            ),
            *("ifelse({flag}, {number}, 0)", "as.numeric({flag})", "{column} - mean({column})"),
            *("as.numeric(factor({factor}))", "{column} / sd({column})", "abs({number})"),
        ),
        "flag": (
            *("{column} > 3", "{column} <= median({column})", "{factor} == 'a'", "!{flag}"),
            *("{flag} & {flag}", "{flag} | {flag}", "({flag}) == TRUE", "k %in% c(1, 3)"),
            *("{factor} %in% c('a', 'yes')", "k %in% 2:3", "k != 2"),
        ),
        "term": (
            *("{column}", "{factor}", "{factor}", "u", "I({column} + {number})", "I({flag})"),
            *("as.factor(k)", "factor({flag})", "scale({column})", "poly({column}, 2)"),
            *("poly({column}, 2, raw = TRUE)", "bs({column}, df = 5)", "ns({column}, 3)"),
            *("bs(x, knots = c(3, 6), Boundary.knots = c(1, 8))", "cut({column}, 3)"),
            *("cut({column}, c(0, 3, 6, Inf), right = FALSE)", "relevel(factor(g), 'b')"),
            *("factor(k, levels = c(3, 1, 2, 4))", "ifelse({flag}, 'in', 'out')"),
        ),
        "formula": (
            *("{term}", "{term} + {term}", "{term} * {term}", "({term} + {term} + {term})^2"),
            *("{term} + {term} + {term} - 1", "{term}:{term}", "{term} / {term}"),
        ),
    }
    if kind not in patterns or (kind in leaves and depth <= 0):
        return rng.choice(leaves[kind])
    parts = str(rng.choice(patterns[kind])).replace("}", "{").split("{")
    return "".join(drawn(rng, part, depth - 1) if i % 2 else part for i, part in enumerate(parts))


def in_r(formulas, rows):
    with tempfile.TemporaryDirectory() as folder:
        spelt = rows.assign(**{name: np.where(rows[name], "TRUE", "FALSE") for name in "uv"})
        spelt.to_csv(Path(folder, "table.csv"), index=False)
        Path(folder, "formulas").write_text("\n".join(formulas) + "\n")
        done = subprocess.run(
            ["Rscript", "-"], input=PROGRAM.encode(), cwd=folder, capture_output=True
        )
    return json.loads(done.stdout)


def outcome(formula, rows, wanted):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            data = read(Source(formula, rows), Model(Binomial(), dtype=np.float64))
        except ValueError as error:
            return "refused by both" if wanted == "refused" else f"REFUSED: {error}"
    if wanted == "refused":
        return "refused by R alone"
    found = np.column_stack([np.ones((len(rows), int(data.model.intercept))), data.X])
    wanted = np.array(wanted, float)
    if found.shape == wanted.shape and all(
        np.isclose(found, column[:, None]).all(axis=0).any() for column in wanted.T
    ):
        return "the same columns"
    scaled = [own / np.maximum(np.abs(own).max(axis=0), 1e-9) for own in (found, wanted)]
    if len({np.linalg.matrix_rank(own, 1e-7) for own in (*scaled, np.hstack(scaled))}) == 1:
        return "the same span"
    return "flagged" if caught else "DIFFERENT"


def compare(count, seed=0):
    rng = np.random.default_rng(seed)
    rows = table(rng)
    formulas = [f"y ~ {drawn(rng, 'formula', 4)}" for _ in range(count)]
    return {f: outcome(f, rows, r) for f, r in zip(formulas, in_r(formulas, rows), strict=True)}


if __name__ == "__main__":
    outcomes = compare(*map(int, sys.argv[1:]))
    for formula, found in outcomes.items():
        if found[:3].isupper():
            print(formula, found[:200], sep="\n    ")
    print(pd.Series([found.partition(":")[0] for found in outcomes.values()]).value_counts())
