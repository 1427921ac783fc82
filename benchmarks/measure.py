"""Timing, and finding each peer's cheapest accurate setting."""

import os
import time
import warnings

import jax

SEED = int(os.environ.get("PGEM_SEED", "0"))
# A fit counts as accurate within this much of the best objective found.
GAP = 1e-4
TOLERANCES = [10.0**-k for k in range(1, 13)]


def once(run):
    """Seconds taken, and the result."""
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = jax.block_until_ready(run())
    return time.perf_counter() - start, result


def best(run, repeats=5):
    """The shortest of several runs, after BLAS's threads have stopped spinning."""
    time.sleep(0.3)
    return min(once(run)[0] for _ in range(repeats))


def compiled(run, repeats=5):
    """Seconds for a warm call, extra seconds for the first, and the result."""
    first, result = once(run)
    warm = best(run, repeats)
    return warm, first - warm, result


def loosest(run, gap_of, give_up=float("inf"), gap=GAP):
    """Seconds at the loosest tolerance at which `run(tol)` is accurate, and that tolerance.

    A peer that is still inaccurate after `give_up` seconds gets infinity.
    """
    for tol in TOLERANCES:
        seconds, result = once(lambda tol=tol: run(tol))
        if gap_of(result) <= gap:
            return min(seconds, best(lambda tol=tol: run(tol), 2 if seconds < 5 else 1)), tol
        if seconds > give_up:
            break
    return float("inf"), tol


def fastest(peers, gap_of):
    """Print every peer's time; return the fastest one's name and time."""
    times = {}
    for name, run in peers.items():
        times[name], tol = loosest(run, gap_of, give_up=min(times.values(), default=float("inf")))
        shown = (
            f"{times[name]:.3f} s" if times[name] < float("inf") else "slower, and not yet accurate"
        )
        print(f"  {name}: {shown} at tol={tol:g}", flush=True)
    return min(times.items(), key=lambda item: item[1])
