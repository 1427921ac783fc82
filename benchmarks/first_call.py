"""The first call in a fresh process, compilation included, on 500 rows of 10 columns."""

from benchmarks import measure

SETUP = """
import numpy as np
rng = np.random.default_rng(0)
X, y = rng.standard_normal((500, 10)), rng.integers(0, 2, 500)
"""
CALLS = [
    "pgem.fit(X, y)",
    "pgem.fit(X, y, covariance='observed')",
    "pgem.fit(X, y, family=pgem.NegativeBinomial())",
    "pgem.fit(X, y, family=pgem.Multinomial(2))",
    "pgem.fit(X, y, penalty=pgem.Lasso(1.0))",
    "pgem.fit_path(X, y)",
    "jax.jit(pgem.fit)(X, y)",
]


def main():
    for call in CALLS:
        script = f"jax.block_until_ready({call})"
        seconds = min(measure.in_fresh_process(script, SETUP)[0] for _ in range(2))
        print(f"{call}: {seconds:.2f} s", flush=True)
