"""Paths of 100 strengths, beside R's glmnet if it is installed."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
from scipy import io, sparse, special

import pgem
from benchmarks import measure, workloads


def gradients(X, y, coef, intercept):
    return (special.expit(np.asarray(coef) @ X.T + np.asarray(intercept)[:, None]) - y) @ X


def violation(X, y, lams, coef, intercept, ridge):
    """The largest KKT violation, over its strength."""
    coef, lams, gradient = np.asarray(coef), lams[:, None], gradients(X, y, coef, intercept)
    if ridge:
        return np.max(np.abs(gradient / lams + coef))
    excess = np.where(coef == 0, np.abs(gradient) - lams, np.abs(gradient + lams * np.sign(coef)))
    return np.max(excess / lams)


def glmnet(X, y, lams, thresh, ridge):
    with tempfile.TemporaryDirectory() as folder:
        for name, values in {"X": X, "y": y, "lams": lams}.items():
            if sparse.issparse(values):
                io.mmwrite(Path(folder, "X.mtx"), values)
            else:
                values.tofile(Path(folder, name))
        script = Path(__file__).with_name("glmnet.R")
        command = ["Rscript", *map(str, (script, folder, *X.shape, thresh, int(not ridge)))]
        seconds = float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
        stacked = np.fromfile(Path(folder, "coef")).reshape(len(lams), -1)
    return seconds, violation(X, y, lams, stacked[:, 1:], stacked[:, 0], ridge)


def has_r(package):
    probe = ["Rscript", "-e", f"library({package})"]
    return shutil.which("Rscript") and not subprocess.run(probe, capture_output=True).returncode


def compare(make, *shape, ridge=False, seeds=1):
    """Medians over the seeds."""
    penalty, rows = pgem.Ridge() if ridge else pgem.Lasso(), []
    for seed in range(measure.SEED, measure.SEED + seeds):
        X, y = make(*shape, seed=seed)
        lams = workloads.path_grid(X, y)
        data = (X, y) if sparse.issparse(X) else jax.device_put((X, y))
        seconds, first, fits = measure.compiled(
            lambda data=data, lams=lams: pgem.fit_path(*data, penalty=penalty, lams=lams)
        )
        worst = violation(X, y, lams, fits.coef, fits.intercept, ridge)
        assert fits.converged.all() and worst <= 1e-3
        rows.append([seconds, first, worst])
        for thresh in (1e-10, 1e-7) if has_r("glmnet") else ():
            peer, worst = glmnet(X, y, lams, thresh, ridge)
            rows[-1] += peer, peer / seconds, worst
    seconds, _, worst, *peers = np.median(rows, axis=0)
    print(
        f"{type(penalty).__name__} on {make.__name__}{shape}: {seconds:.3f} s, "
        f"KKT {worst:.0e}, first call {rows[0][1]:.1f} s"
    )
    for name, row in zip(("1e-10", "default"), np.reshape(peers, (-1, 3)), strict=False):
        print("  glmnet at {}: {:.3f} s, {:.1f}x, KKT {:.0e}".format(name, *row), flush=True)


def main():
    for shape in (500, 50), (10_000, 200), (200, 10_000):
        compare(workloads.path, *shape, seeds=5)
    compare(workloads.text_like, 10_000, 5000, seeds=5)
    compare(workloads.path, 10_000, 200, ridge=True)
    compare(workloads.path, 200, 10_000, ridge=True)
