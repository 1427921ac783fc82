"""pgem on this machine's GPU or TPU, in float32, beside its peers there and itself on the CPU.

Each measurement has its own process, so that it has its own peak of memory and can be stopped.
Figures are printed as they come, and added to the file that PGEM_FIGURES names. With no accelerator
the CPU takes its route on small data, which checks the answers and says nothing about speed.
"""

import functools
import importlib.util
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks import device_peers, measure
from benchmarks.device_jobs import GOAL, JOBS, Data, Job, matmul

# Seconds for the whole run, and for one measurement.
_IN_ALL = 520
_AT_MOST = 75


def figures(job: Job, contender: str) -> dict[str, Any]:
    data = jax.block_until_ready(jax.jit(job.data)())
    if contender == "cuML":
        run = functools.partial(device_peers.with_cuml, job, data)
        seconds, _ = measure.loosest(run, lambda found: job.worst_error(found, data), gap=2 * GOAL)
        return {"run s": seconds}
    solve = functools.partial(device_peers.vmapped, job) if contender == "vmapped" else job.solve
    compiling, compiled = measure.once(lambda: jax.jit(solve).lower(data).compile())
    seconds, first, (thetas, _) = measure.compiled(lambda: compiled(data), 3)
    found = {"compile s": compiling, "first call s": compiling + first, "run s": seconds}
    found["planned GB"] = compiled.memory_analysis().temp_size_in_bytes / 1e9
    if memory := jax.devices()[0].memory_stats():
        found["peak GB"] = memory["peak_bytes_in_use"] / 1e9
    found["pairs of products"] = seconds / _pair_of_products(job, data)
    return found | {"error": job.worst_error(thetas, data)}


def _pair_of_products(job: Job, data: Data) -> float:
    pair = jax.jit(lambda X, coef: matmul(jnp.tanh(matmul(X, coef)).T, X))
    coef = jnp.ones((job.shape[1], job.width))
    return measure.compiled(lambda: pair(data.X, coef))[0]


def _measurements() -> Iterator[tuple[str, str]]:
    """What matters most comes first, in case time runs out."""
    yield from ((name, "pgem") for name in JOBS)
    yield from ((name, "vmapped") for name in JOBS if name != "lasso grid of 10")
    if importlib.util.find_spec("cuml"):
        yield from ((name, "cuML") for name in ("lasso grid", "ridge grid", "large fit"))
    yield from ((name, "pgem on the CPU") for name in JOBS if name != "lasso grid of 10")


def _in_own_process(name: str, contender: str, small: bool, seconds: float) -> dict[str, Any]:
    if seconds < 5:
        return {"failure": "no time was left"}
    settings = {"JAX_ENABLE_X64": "0", "PGEM_ROUTE": "accelerator" if small else ""}
    if contender == "pgem on the CPU":
        settings |= {"JAX_PLATFORMS": "cpu", "PGEM_ROUTE": ""}
    command = [sys.executable, "-m", __name__, name, contender, "small" if small else "full"]
    try:
        done = subprocess.run(
            command, env=os.environ | settings, capture_output=True, text=True, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        return {"failure": f"not finished in {seconds:.0f} s"}
    if done.returncode:
        return {"failure": f"exit {done.returncode}: {done.stderr[-500:]}"}
    return json.loads(done.stdout.splitlines()[-1])


def main() -> None:
    end = time.monotonic() + _IN_ALL
    device = jax.devices()[0]
    if small := device.platform == "cpu":
        print("JAX finds no accelerator, so these times say nothing about one.")
    log = Path(os.environ.get("PGEM_FIGURES", "build/accelerator.jsonl"))
    log.parent.mkdir(parents=True, exist_ok=True)
    own: dict[str, dict[str, Any]] = {}
    for name, contender in _measurements():
        found = _in_own_process(name, contender, small, min(end - time.monotonic(), _AT_MOST))
        if not found.get("error", 0) <= 2 * GOAL:
            found["failure"] = "not accurate"
        if contender == "pgem":
            own[name] = found
        elif "failure" not in found and "failure" not in own[name]:
            found["times pgem's"] = found["run s"] / own[name]["run s"]
        shown = (v if isinstance(v, str) else f"{v:.3g} {what}" for what, v in found.items())
        print(f"{name}, {contender}: {', '.join(shown)}", flush=True)
        with log.open("a") as file:
            heading = {"device": device.device_kind, "job": name, "contender": contender}
            print(json.dumps(heading | found), file=file)
    if failed := [name for name, found in own.items() if "failure" in found]:
        sys.exit(f"pgem failed on: {', '.join(failed)}.")


if __name__ == "__main__":
    chosen = JOBS[sys.argv[1]]
    print(json.dumps(figures(chosen.shrunk() if sys.argv[3] == "small" else chosen, sys.argv[2])))
