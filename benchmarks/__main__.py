"""Run the named benchmarks, or all of them, one after another."""

import importlib
import os
import platform
import sys

import jax

NAMES = [
    "small",
    "dense",
    "real",
    "families",
    "joint",
    "levels",
    "shapes",
    "sweep",
    "routes",
    "paths",
    "penalties",
    "reports",
    "mixed",
    "batches",
    "steps",
    "online",
    "large",
    "sampling",
    "coverage",
    "scaling",
    "growth",
    "compiling",
    "launches",
    "accelerator",
    "first_answer",
]

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"No benchmark is called {min(unknown)!r}. Choose from: {', '.join(NAMES)}.")
    os.environ["PGEM_CACHE_DIR"] = ""  # so that a first call compiles
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # jobs have their own processes
    jax.config.update("jax_enable_x64", True)
    print(
        f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, "
        f"{os.cpu_count()} cores, Python {platform.python_version()}"
    )
    for name in sys.argv[1:] or NAMES:
        print(f"\n== {name}", flush=True)
        importlib.import_module(f"benchmarks.{name}").main()
