"""Seeded random shapes, each beside the fastest peer. It redraws docs/sweep.png."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

from benchmarks import measure, shapes

COUNT = 40


def draw(seed):
    """X, y, the strength and whether it is a lasso's."""
    rng = np.random.default_rng([measure.SEED, seed])
    classes = int(rng.choice([2, 2, 2, 3, 10, 40]))
    entries, aspect = 10 ** rng.uniform(5.3, 6.8) / classes**0.3, 10 ** rng.uniform(-1.2, 4)
    n, p = max(int(np.sqrt(entries * aspect)), 10 * classes), max(int(np.sqrt(entries / aspect)), 4)
    if rng.random() < 0.25:
        n, p = 3 * n, 5 * p
        X = sparse.random_array(
            (n, p), density=min(0.2, entries / 8 / n / p), format="csr", rng=rng
        )
        X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    else:
        X = rng.standard_normal((n, p))
        X += rng.choice([0, 0.3, 1]) * rng.standard_normal((n, 5)) @ rng.standard_normal((5, p))
        X *= 10 ** (rng.choice([0, 0, 1]) * rng.uniform(-1, 1, p))
    eta = X @ (rng.standard_normal((p, classes)) * (rng.random((p, 1)) < 0.05 + 10 / p))
    y = np.argmax(1.5 * (eta - eta.mean(axis=0)) / eta.std() + rng.gumbel(size=eta.shape), axis=1)
    y = np.unique(y, return_inverse=True)[1]
    lasso = classes == 2 and rng.random() < 0.35
    lam = np.abs((y - y.mean()) @ X).max() / 10 if lasso else 10 ** rng.uniform(-0.5, 1.5)
    return X.astype(rng.choice(["float32", "float64"])), y, lam, lasso


def plot(found):
    figure = Figure((6.5, 4), dpi=110, layout="constrained")
    ax = figure.subplots()
    for kind in sorted({kind for kind, _ in found}):
        pairs = [(c.peer_seconds, c.peer_seconds / c.seconds) for k, c in found if k == kind]
        ax.loglog(*np.transpose(pairs), "o", label=kind)
    ax.axhline(1, color="grey", linewidth=1)
    ax.set(xlabel="the fastest peer's seconds", ylabel="times as fast as that peer")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "sweep.png")


def main():
    found = []
    for seed in range(COUNT):
        X, y, lam, lasso = draw(seed)
        kind = f"{'sparse' if sparse.issparse(X) else 'dense'} {'lasso' if lasso else 'ridge'}"
        print(f"{seed}: {kind} {X.shape} {X.dtype}, {y.max() + 1} classes", flush=True)
        found.append((kind, shapes.compare(X, y, lam, lasso)))
    peer = np.array([c.peer_seconds for _, c in found])
    reached = np.isfinite(peer)
    print(f"no peer reached the gap on {np.sum(~reached)}")
    for field in ("seconds", "at_default"):
        ratios = peer / [getattr(c, field) for _, c in found]
        for label, chosen in {"all": reached, "over 0.1 s": reached & (peer > 0.1)}.items():
            own = ratios[chosen]
            print(
                f"{field}, {label} ({len(own)}): median {np.median(own):.2f}, "
                f"worst {own.min():.2f}, {np.sum(own < 1)} under 1"
            )
    print(f"median first call {np.median([c.first for _, c in found]):.1f} s")
    plot([pair for pair, finite in zip(found, reached, strict=True) if finite])
