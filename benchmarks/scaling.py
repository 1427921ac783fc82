"""Time and working memory as the rows grow tenfold, and the memory of other shapes."""

import jax

import pgem
from benchmarks import measure, workloads


def report(label, function, X, y):
    data = jax.device_put((X, y))
    compiled = jax.jit(function).lower(*data).compile()
    memory = compiled.memory_analysis()
    assert memory is not None
    working = memory.temp_size_in_bytes
    assert compiled(*data).converged.all()
    seconds = measure.median(lambda: compiled(*data), 3)
    print(
        f"{label} {X.shape}: {seconds:.3f} s, {working / 1e6:.0f} MB beyond X, "
        f"{working / X.nbytes:.2f} of X",
        flush=True,
    )


def main():
    ridge = pgem.Ridge(1.0)
    for n in (100_000, 1_000_000):
        report("collinear", lambda X, y: pgem.fit(X, y, penalty=ridge), *workloads.collinear(n))
    for n in (50_000, 500_000):
        family = pgem.Multinomial(10, reference=False)
        report(
            "classes",
            lambda X, y, family=family: pgem.fit(X, y, family=family, penalty=ridge),
            *workloads.classes(n),
        )
    script = """
from benchmarks import workloads
X, y = workloads.path(200, 100_000)
assert pgem.fit_path(X, y, lams=workloads.path_grid(X, y)).converged.all()
"""
    seconds, peak = measure.in_fresh_process(script)
    print(f"path (200, 100000): {seconds:.1f} s with compiling, peak {peak:.0f} MB")
