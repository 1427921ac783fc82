"""Paths of 100 strengths: MCP beside skglm, and the group lasso beside adelie.

adelie needs an older NumPy than pgem does. Install it in an environment of its own, and name that
one's interpreter in PGEM_ADELIE_PYTHON.
"""

import os
import subprocess
import tempfile

import jax
import numpy as np
import skglm

import pgem
from benchmarks import measure, workloads
from benchmarks.paths import gradients

SIZE, GAMMA, TOL = 5, 3.0, 1e-3
ADELIE = """
import sys, time, adelie, numpy as np
given = np.load(sys.argv[1] + "/given.npz")
X, y, times = np.asfortranarray(given["X"]), given["y"], []
while len(times) < 3 and sum(times) < 3:
    began = time.perf_counter()
    state = adelie.grpnet(
        X, adelie.glm.binomial(y), groups=np.arange(0, X.shape[1], given["size"]),
        lmda_path=given["lams"] / len(y), tol=float(sys.argv[2]), irls_tol=float(sys.argv[2]),
        early_exit=False, progress_bar=False,
    )
    times.append(time.perf_counter() - began)
np.savez(sys.argv[1] + "/found.npz", state.betas.toarray(), state.intercepts, np.median(times))
"""


def group_violation(X, y, lams, coef, intercept):
    """The largest norm of a group's KKT violation, over its own strength."""
    shape, strengths = (len(lams), -1, SIZE), np.sqrt(SIZE) * lams[:, None, None]
    pull, coef = (
        gradients(X, y, coef, intercept).reshape(shape) / strengths,
        np.reshape(coef, shape),
    )
    norms = np.linalg.norm(coef, axis=2, keepdims=True)
    left = np.linalg.norm(pull + coef / np.where(norms > 0, norms, 1), axis=2)
    return np.max(left - (norms[..., 0] == 0))


def adelie(X, y, lams):
    """Seconds at the loosest tolerance that is accurate, and the objective's coefficients."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/given.npz", X=X, y=y, lams=lams, size=SIZE)
        for tol in measure.TOLERANCES[5:]:
            subprocess.run(
                [os.environ["PGEM_ADELIE_PYTHON"], "-c", ADELIE, folder, str(tol)], check=True
            )
            coef, intercept, seconds = np.load(f"{folder}/found.npz").values()
            if (worst := group_violation(X, y, lams, coef, intercept)) <= TOL:
                break
    return float(seconds), worst, coef


def groups(X, y):
    data, penalty = jax.device_put((X, y)), pgem.GroupLasso(groups=np.arange(X.shape[1]) // SIZE)
    seconds, first, fits = measure.compiled(
        lambda: pgem.fit_path(*data, penalty=penalty, min_ratio=0.01)
    )
    lams = np.asarray(fits.lams)
    assert group_violation(X, y, lams, np.asarray(fits.coef), fits.intercept) <= TOL
    print(f"groups {X.shape}: {seconds:.3f} s, first call {first:.1f} s", flush=True)
    if "PGEM_ADELIE_PYTHON" in os.environ:
        peer, worst, coef = adelie(X, y, lams)
        off = np.abs(coef - fits.coef).max()
        print(
            f"  adelie: {peer:.3f} s, {peer / seconds:.1f}x, KKT {worst:.0e}, coef within {off:.0e}"
        )


def mcp(min_ratio, X, y):
    data, penalty = jax.device_put((X, y)), pgem.MCP(gamma=GAMMA)
    seconds, first, fits = measure.compiled(
        lambda: pgem.fit_path(*data, penalty=penalty, min_ratio=min_ratio)
    )
    lams, n, columns = np.asarray(fits.lams), len(y), np.asfortranarray(X)

    def violation(coef, intercept):
        coef, gradient = np.asarray(coef), gradients(X, y, coef, intercept)
        slopes = np.maximum(lams[:, None] - n * np.abs(coef) / GAMMA, 0)
        excess = np.where(
            coef == 0, np.abs(gradient) - slopes, np.abs(gradient + slopes * np.sign(coef))
        )
        return np.max(excess / lams[:, None])

    def peer():
        # Its ProxNewton cycles on the tall data, and never converges.
        solver = skglm.solvers.AndersonCD(fit_intercept=True, warm_start=True, max_iter=200)
        datafit, w, eta, path = skglm.datafits.Logistic(), np.zeros(X.shape[1] + 1), np.zeros(n), []
        for lam in lams / n:
            solver.tol = TOL * lam
            terms = skglm.penalties.MCPenalty(lam, GAMMA)
            w = solver.solve(columns, 2 * y - 1, datafit, terms, w.copy(), eta)[0]
            eta = X @ w[:-1] + w[-1]
            path.append(w)
        return np.array(path)

    assert violation(fits.coef, fits.intercept) <= TOL
    print(f"MCP {X.shape}: {seconds:.3f} s, first call {first:.1f} s; {fits!r}", flush=True)
    theirs, _, path = measure.compiled(peer, 3)
    worst = violation(path[:, :-1], path[:, -1])
    print(f"  skglm: {theirs:.3f} s, {theirs / seconds:.1f}x, KKT {worst:.0e}", flush=True)


def main():
    tall, wide = (workloads.path(*shape, measure.SEED) for shape in ((10_000, 200), (200, 10_000)))
    groups(*tall)
    groups(*wide)
    mcp(0.01, *tall)
    mcp(0.45, *wide)  # further down, the unshrunk coefficients separate these data
