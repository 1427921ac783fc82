"""Lasso paths of 100 strengths, beside R's glmnet if it is installed, and beside vmap."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
from scipy import special

import pgem
from benchmarks import measure, workloads


def violation(X, y, lams, coef, intercept):
    """The largest KKT violation, over its strength."""
    coef, lams = np.asarray(coef), lams[:, None]
    gradient = (special.expit(coef @ X.T + np.asarray(intercept)[:, None]) - y) @ X
    excess = np.where(coef == 0, np.abs(gradient) - lams, np.abs(gradient + lams * np.sign(coef)))
    return np.max(excess / lams)


def glmnet(X, y, lams, thresh):
    with tempfile.TemporaryDirectory() as folder:
        for name, values in {"X": X, "y": y, "lams": lams}.items():
            values.tofile(Path(folder, name))
        command = [
            "Rscript",
            str(Path(__file__).with_name("glmnet.R")),
            folder,
            *map(str, X.shape),
            thresh,
        ]
        seconds = float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
        stacked = np.fromfile(Path(folder, "coef")).reshape(len(lams), -1)
    return seconds, violation(X, y, lams, stacked[:, 1:], stacked[:, 0])


def has_glmnet():
    probe = ["Rscript", "-e", "library(glmnet)"]
    return shutil.which("Rscript") and not subprocess.run(probe, capture_output=True).returncode


def compare(n, p, with_vmap=False, repeats=5):
    X, y = workloads.path(n, p, measure.SEED)
    lams, data = workloads.path_grid(X, y), jax.device_put((X, y))
    print(f"path {X.shape}", flush=True)

    def ours(label, run, repeats):
        seconds, compiling, fits = measure.compiled(run, repeats)
        worst = violation(X, y, lams, fits.coef, fits.intercept)
        assert fits.converged.all() and worst <= 1e-3
        print(
            f"  {label}: {seconds:.4f} s, KKT {worst:.1e}, compiling {compiling:.1f} s", flush=True
        )
        return seconds

    seconds = ours("fit_path", lambda: pgem.fit_path(*data, lams=lams), repeats)
    for thresh in ("1e-10", "1e-7") if has_glmnet() else ():
        peer, worst = glmnet(X, y, lams, thresh)
        print(
            f"  glmnet thresh={thresh}: {peer:.4f} s, KKT {worst:.1e}; pgem {peer / seconds:.1f}x",
            flush=True,
        )
    if with_vmap:
        batch = jax.jit(
            jax.vmap(
                lambda X, y, lam: pgem.fit(X, y, penalty=pgem.Lasso(lam), tol=1e-3), (None, None, 0)
            )
        )
        ours("vmap", lambda: batch(*data, lams), 1)


def main():
    compare(500, 50, with_vmap=True)
    compare(10_000, 200, with_vmap=True)
    compare(200, 10_000)
    compare(5000, 2000, repeats=1)
