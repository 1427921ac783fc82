"""Saving and loading the state of online EM.

A file is a NumPy .npz archive without pickles. Its entry "header" is JSON with the format's name
and version and the model's settings; every other entry is an array of the state, named by its path.
"""

import dataclasses
import json
import os
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pgem import families, penalties
from pgem.online.algorithm import init
from pgem.online.state import OnlineState, PowerSchedule

_FORMAT, _VERSION = "pgem online state", 1
_CLASSES = {
    kind.__name__: kind
    for kind in (
        *(families.Binomial, families.NegativeBinomial, families.Multinomial, PowerSchedule),
        *(
            penalties.Normal,
            penalties.Ridge,
            penalties.Lasso,
            penalties.ElasticNet,
            penalties.Bridge,
        ),
    )
}


def _named_arrays(state: OnlineState) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _describe(setting: Any) -> dict[str, Any] | None:
    if setting is None:
        return None
    if _CLASSES.get(name := type(setting).__name__) is not type(setting):
        raise ValueError(f"Only pgem's own families and penalties can be saved, not {name}.")
    fields = dataclasses.fields(setting)
    return {
        "class": name,
        **{f.name: getattr(setting, f.name) for f in fields if f.metadata.get("static")},
    }


def save(state: OnlineState, path: str | os.PathLike[str]) -> None:
    """Write `state` to exactly `path`. An earlier file there is replaced whole or not at all.

    >>> import os, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pgem.online.save(pgem.online.init(3), f"{folder}/state")
    ...     os.listdir(folder)
    ['state']
    """
    if jnp.ndim(state.n_batches) > 0:
        raise ValueError("This is a batch of states: save its members one by one.")
    own_schedule = state.schedule is None or type(state.schedule) is PowerSchedule
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "family": _describe(state.family),
        "penalty": _describe(state.penalty),
        "schedule": _describe(state.schedule) if own_schedule else "function",
        **{name: getattr(state, name) for name in ("burn_in", "intercept", "has_start", "names")},
    }
    path = Path(path).resolve()
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with partial.open("xb") as file:
            text = json.dumps(header, default=lambda number: number.item())
            np.savez(file, header=text, allow_pickle=False, **_named_arrays(state))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], schedule: Callable[[Any], Any] | None = None) -> OnlineState:
    """The state that `save` wrote: updating it equals not having stopped.

    A function cannot be saved, so a state that had an optax `schedule` needs it passed again.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pgem.online.save(pgem.online.init(3), f"{folder}/state.npz")
    ...     pgem.online.load(f"{folder}/state.npz").params.coef.shape
    (3,)
    """
    damaged = f"{os.fspath(path)} is truncated, damaged or not a pgem online state."
    with open(path, "rb") as file:
        try:
            arrays = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
            header = json.loads(str(arrays.pop("header")))
            name, version, dtype = (
                header["format"],
                int(header["version"]),
                arrays.get("theta", np.float32(0)).dtype,
            )
        except (
            zipfile.BadZipFile,
            EOFError,
            KeyError,
            TypeError,
            ValueError,
            OSError,
            NotImplementedError,
        ) as error:
            raise ValueError(damaged) from error
    if name != _FORMAT:
        raise ValueError(damaged)
    if version > _VERSION:
        raise ValueError(
            f"{os.fspath(path)} has format version {version}, and this pgem reads up to "
            f"{_VERSION}: upgrade pgem."
        )
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise ValueError(
            f"{os.fspath(path)} holds {dtype}: set jax_enable_x64, or digits would be lost."
        )
    if (header.get("schedule") == "function") != (schedule is not None):
        raise ValueError(
            "Pass schedule= if, and only if, the state was saved with an optax schedule."
        )
    try:
        return _rebuild(header, arrays, schedule)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(damaged) from error


def _rebuild(header: dict[str, Any], arrays: dict[str, Any], schedule: Any) -> OnlineState:
    def setting(name: str) -> Any:
        if header[name] is None:
            return None
        fields = {
            key.partition(".")[2]: a for key, a in arrays.items() if key.startswith(f"{name}.")
        }
        fields |= header[name]
        return _CLASSES[fields.pop("class")](**fields)

    blank = init(
        len(arrays["shift"]),
        family=setting("family"),
        penalty=setting("penalty"),
        schedule=schedule or setting("schedule"),
        burn_in=header["burn_in"],
        intercept=header["intercept"],
        dtype=arrays["theta"].dtype,
    )
    blank = blank.replace(
        has_start=header["has_start"], names=header["names"] and tuple(header["names"])
    )
    leaves = [
        jnp.asarray(arrays[name].reshape(like.shape)) for name, like in _named_arrays(blank).items()
    ]
    return jax.tree.unflatten(jax.tree.structure(blank), leaves)
