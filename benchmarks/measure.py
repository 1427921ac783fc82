"""Timing, and finding each peer's cheapest accurate setting."""

import functools
import os
import subprocess
import sys
import time
import warnings

import jax
import numpy as np

SEED = int(os.environ.get("PGEM_SEED", "0"))
# A fit counts as accurate within this much of the best objective found.
GAP = 1e-4
TOLERANCES = [10.0**-k for k in range(2, 13)]


def once(run):
    """Seconds taken, and the result."""
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = jax.block_until_ready(run())
    return time.perf_counter() - start, result


def median(run, repeats=5):
    """Of several runs, after BLAS's threads have stopped spinning. Slow ones are run less often."""
    time.sleep(0.2)
    times: list[float] = []
    while len(times) < repeats and sum(times) < 3:
        times.append(once(run)[0])
    return float(np.median(times))


def compiled(run, repeats=5):
    """Seconds for a warm call and for the first, and the result."""
    first, result = once(run)
    return median(run, repeats), first, result


def loosest(run, gap_of, give_up=float("inf"), gap=GAP):
    """Seconds at the loosest tolerance at which `run(tol)` is accurate, and that tolerance.

    A peer that is still inaccurate after `give_up` seconds gets infinity.
    """
    for tol in TOLERANCES:
        seconds, result = once(lambda tol=tol: run(tol))
        if gap_of(result) <= gap:
            return seconds if seconds > 3 else median(lambda tol=tol: run(tol), 3), tol
        if seconds > give_up:
            break
    return float("inf"), tol


def capped(run, seconds):
    """`run(tol, max_iter)`, with the fewest iterations that take longer than `seconds`."""
    most = 1
    while most < 3000 and once(functools.partial(run, TOLERANCES[-1], most))[0] < seconds:
        most *= 2
    return lambda tol: run(tol, most)


def fastest(peers, gap_of, long_shots=None):
    """Print every peer's time; return the fastest one's name and time.

    Peers that are `long_shots` could take hours, so they are `capped` at the best time so far.
    """
    times: dict[str, float] = {}
    for name, peer in (peers | (long_shots or {})).items():
        best = min(times.values(), default=float("inf"))
        run = peer if name in peers else capped(peer, min(best, 30))
        times[name], tol = loosest(run, gap_of, give_up=best)
        shown = (
            f"{times[name]:.3f} s" if times[name] < float("inf") else "slower, and not yet accurate"
        )
        print(f"  {name}: {shown} at tol={tol:g}", flush=True)
    return min(times.items(), key=lambda item: item[1])


def in_fresh_process(script, setup=""):
    """The seconds that `script` takes after `setup`, and the process's peak memory in MB."""
    program = f"""
import time, jax, pgem
jax.config.update("jax_enable_x64", True)
jax.devices()
{setup}
start = time.perf_counter()
{script}
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(time.perf_counter() - start, int(peak.split()[1]) * 1024 / 1e6)
"""
    done = subprocess.run(
        [sys.executable, "-c", program], stdout=subprocess.PIPE, text=True, check=True
    )
    return tuple(map(float, done.stdout.split()[-2:]))


def beside(label, run, gap_of, peer, peer_seconds, gap=GAP):
    """Time a pgem fit, check that it is accurate, and print its ratio to the peer."""
    seconds, first, fit = compiled(run)
    excess = gap_of((fit.coef, fit.intercept))
    assert fit.converged and excess <= gap
    print(
        f"  pgem {label}: {seconds:.3f} s, {peer_seconds / seconds:.1f}x {peer}; "
        f"{fit.n_iter} iterations, gap {excess:.0e}, first call {first:.1f} s",
        flush=True,
    )
    return seconds
