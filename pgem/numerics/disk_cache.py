"""Keeping executables between processes.

JAX's own cache needs a global setting, and is keyed by the lowered program, so a hit still pays for
tracing and lowering: a third of a first call. This one is keyed by the call and by pgem's source,
and steps aside when JAX's is on. Whatever goes wrong with it costs a compilation and nothing else.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import tempfile
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled

from pgem.numerics import tuning

_SUFFIX = ".pgem"


def folder() -> Path | None:
    """Where the cache is, or None if it is turned off or others could write to it."""
    if (chosen := os.environ.get("PGEM_CACHE_DIR")) == "":
        return None
    base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    path = Path(chosen or Path(base, "pgem")).expanduser()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    return path if _is_private(path.stat()) else None


def _is_private(status: os.stat_result) -> bool:
    """Entries are machine code, so no one else may be able to supply them."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o22)


# Unpickling, XLA and the file system can each raise almost anything.
_FORGIVING = contextlib.suppress(Exception)


def entry_for(key: object) -> Path | None:
    """Where the program of `key` belongs, or None if it cannot be kept."""
    with _FORGIVING:
        return _path_for(key)
    return None


def read(entry: Path | None) -> tuple[Compiled, Any] | None:
    """What an earlier process wrote there. It may still fail when it is run."""
    with _FORGIVING:
        return None if entry is None else _read(entry)
    return None


def write(entry: Path | None, compiled: Compiled, extra: object) -> None:
    with _FORGIVING:
        # After an upgrade, a module that was imported late may be of either version.
        if entry is not None and _source_digest() == _IMPORTED_SOURCE:
            _write(entry, pickle.dumps((serialize_executable.serialize(compiled), extra)))


def _path_for(key: object) -> Path | None:
    config = jax.config.values
    # An executable that came from JAX's cache would be stored here without its kernels.
    if config["jax_enable_compilation_cache"] and config["jax_compilation_cache_dir"]:
        return None
    if jax.default_backend() != "cpu" or jax.process_count() > 1 or (where := folder()) is None:
        return None
    settings = sorted((name, str(value)) for name, value in config.items())
    text = repr((_environment(), settings, os.environ.get("XLA_FLAGS"), _described(key)))
    return where / (hashlib.sha256(text.encode()).hexdigest() + _SUFFIX)


def _described(part: object) -> object:
    """`part` as plain data. Users' own code raises, since a change to it could not be seen."""
    if part is None or isinstance(part, str | int | float):
        return part
    if isinstance(part, tuple | list):
        return [_described(item) for item in part]
    if isinstance(part, dict):
        return _described(sorted(part.items()))
    if isinstance(part, np.dtype) or type(part).__name__ == "KeyTy":
        return str(part)
    if isinstance(part, jax.tree_util.PyTreeDef):
        return _described((part.node_data(), part.children()))
    is_named = isinstance(part, type | FunctionType) and "<" not in part.__qualname__
    if is_named and part.__module__.partition(".")[0] in ("pgem", "builtins"):
        return part.__module__, getattr(part, "__qualname__", None)
    raise TypeError(f"{part!r} is not pgem's own.")


def _source_digest() -> str | None:
    with contextlib.suppress(OSError):
        if sources := sorted(Path(__file__).parents[1].rglob("*.py")):
            return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return None


_IMPORTED_SOURCE = _source_digest()


@functools.cache
def _environment() -> str:
    """pgem's source, the versions of all that it runs on, and the processor's instructions."""
    if _IMPORTED_SOURCE is None:
        raise FileNotFoundError("pgem is installed without its source.")
    processor = [platform.machine(), platform.node()]
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor[1] = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = jax.__version__, jaxlib.__version__, np.__version__, sys.version
    return repr((_IMPORTED_SOURCE, versions, processor, os.cpu_count(), jax.device_count()))


def _seal(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def _read(path: Path) -> tuple[Compiled, Any]:
    with path.open("rb") as file:
        seal = file.read(32)
        payload = file.read()
        if seal != _seal(path, payload) or not _is_private(os.fstat(file.fileno())):
            raise ValueError(f"{path} cannot be trusted.")
    (executable, given, returned), extra = pickle.loads(payload)
    if b"lapack_" in payload:
        _load_lapack()
    with contextlib.suppress(OSError):
        path.touch()
    devices = jax.devices()[:1]
    return serialize_executable.deserialize_and_load(
        executable, given, returned, execution_devices=devices
    ), extra


@functools.cache
def _load_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it, which a stored program has skipped."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def _write(path: Path, payload: bytes) -> None:
    handle, partial = tempfile.mkstemp(_SUFFIX, dir=path.parent)
    with os.fdopen(handle, "wb") as file:
        file.write(_seal(path, payload) + payload)
    os.replace(partial, path)
    entries = [(entry.stat(), entry) for entry in path.parent.glob(f"*{_SUFFIX}")]
    total = 0
    for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
        if (total := total + status.st_size) > tuning.MOST_BYTES_ON_DISK:
            entry.unlink(missing_ok=True)
