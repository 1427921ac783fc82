"""Saving and loading the state of online EM.

A file is a NumPy .npz archive without pickles. Its entry "header" is JSON with the format's name
and version and the model's settings; every other entry is an array of the state, named by its path.
Version 2 added the header's "schema", and the `PassState`, whose header has "kind": "passes".
Version 3 added the arrays "iterate", "forgetting" and "squared_shares".
"""

import contextlib
import dataclasses
import json
import math
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import jax
import jax.numpy as jnp
import numpy as np

from pgem import families, penalties
from pgem.numerics.precision import in_data_precision
from pgem.online.saved_schema import schema_from_json, schema_to_json
from pgem.online.state import (
    OnlineState,
    PassState,
    PowerSchedule,
    Schedule,
    Total,
    fields_since_0_2,
)
from pgem.online.updates import init
from pgem.results import Params

_FORMAT = "pgem online state"
_VERSION = 3
_CLASSES = {
    kind.__name__: kind
    for kind in (
        *(families.Binomial, families.NegativeBinomial, families.Multinomial, families.Poisson),
        PowerSchedule,
        *(
            penalties.Normal,
            penalties.Ridge,
            penalties.Lasso,
            penalties.ElasticNet,
            penalties.Bridge,
            penalties.GroupLasso,
            penalties.MCP,
            penalties.SCAD,
        ),
    )
}


def _named_arrays(state: OnlineState | PassState) -> dict[str, Any]:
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


def save(state: OnlineState | PassState, path: str | os.PathLike[str]) -> None:
    """Write `state` to exactly `path`. An earlier file is replaced whole or not at all.

    It keeps its permissions, and the new one is on the disk when this returns.

    >>> import os, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pgem.online.save(pgem.online.init(3), f"{folder}/state")
    ...     os.listdir(folder)
    ['state']
    """
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "family": _describe(state.family),
        "penalty": _describe(state.penalty),
        "intercept": state.intercept,
        "names": state.names,
        "schema": schema_to_json(state.schema),
    }
    if isinstance(state, PassState):
        header |= {"kind": "passes", "standardize": state.standardize}
    elif jnp.ndim(state.n_batches) > 0:
        raise ValueError("This is a batch of states: save its members one by one.")
    else:
        own_schedule = state.schedule is None or type(state.schedule) is PowerSchedule
        schedule = _describe(state.schedule) if own_schedule else "function"
        header |= {"schedule": schedule, "burn_in": state.burn_in, "has_start": state.has_start}
    text = json.dumps(header, default=lambda number: number.item())
    with _replacing(Path(path).resolve()) as file:
        np.savez(file, header=text, allow_pickle=False, **_named_arrays(state))


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    # Not named after `path`, whose name may already be as long as a name can be.
    partial = path.with_name(f".{uuid.uuid4().hex}")
    earlier = path.stat() if path.exists() else None
    mode = 0o666 if earlier is None else 0o600
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            if earlier is not None:
                with contextlib.suppress(OSError, AttributeError):  # only some may give files away
                    os.chown(partial, earlier.st_uid, earlier.st_gid)
                partial.chmod(stat.S_IMODE(earlier.st_mode))
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # Windows and some file systems cannot sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@in_data_precision
def load(path: str | os.PathLike[str], schedule: Schedule | None = None) -> Any:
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
            name = header["format"]
            version = int(header["version"])
            dtype = arrays.get("theta", arrays.get("params.coef", np.float32(0))).dtype
        except Exception as error:  # zipfile, zlib and NumPy each have several of their own
            raise ValueError(damaged) from error
    if name != _FORMAT:
        raise ValueError(damaged)
    if version > _VERSION:
        raise ValueError(
            f"{os.fspath(path)} has format version {version}, and this pgem reads up to "
            f"{_VERSION}: upgrade pgem."
        )
    if dtype == np.float64 and jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise ValueError(
            f"{os.fspath(path)} holds {dtype}, which JAX would round here: load it outside "
            "any transformation, and not for a TPU."
        )
    if (header.get("schedule") == "function") != (schedule is not None):
        raise ValueError(
            "Pass schedule= if, and only if, the state was saved with an optax schedule."
        )
    try:
        return _rebuild(header, arrays, schedule)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(damaged) from error


def _rebuild(
    header: dict[str, Any], arrays: dict[str, Any], schedule: Schedule | None
) -> OnlineState | PassState:
    def setting(name: str) -> Any:
        if header[name] is None:
            return None
        fields = {
            key.partition(".")[2]: a for key, a in arrays.items() if key.startswith(f"{name}.")
        }
        fields |= header[name]
        return _CLASSES[fields.pop("class")](**fields)

    names = header["names"] and tuple(header["names"])
    schema = schema_from_json(header.get("schema"))._replace(names=names)
    if header.get("kind") == "passes":
        params = Params(arrays["params.coef"], arrays["params.intercept"])
        family = setting("family")
        if not np.isfinite(params.stacked).all():
            raise ValueError("The estimate is not finite.")
        if schema.classes is None and family.has_labels:
            schema = schema._replace(classes=tuple(range(family.n_outcomes)))
        progress = arrays.get("dispersion"), arrays.get("precision"), arrays["n_passes"]
        model = family, setting("penalty"), header["intercept"], header["standardize"]
        return PassState(params, *progress, *model).described(schema)

    # `init` makes matrices of this side, so a file must hold one before it may ask for them.
    family = setting("family")
    size = (len(arrays["shift"]) + 1) * math.prod(family.class_shape)
    if arrays["observed.matrix"].shape != (size, size):
        raise ValueError("The matrix is not that of the parameters.")
    blank = init(
        len(arrays["shift"]),
        family=family,
        penalty=setting("penalty"),
        schedule=schedule or setting("schedule"),
        burn_in=header["burn_in"],
        intercept=header["intercept"],
        dtype=arrays["theta"].dtype,
    )
    if schema.classes is None and blank.family.has_labels and arrays["n_batches"] > 0:
        schema = schema._replace(classes=tuple(range(blank.family.n_outcomes)))
    blank = blank.described(schema)
    dropped = np.int32(0) if "n_dropped" in arrays else None
    forgetting = arrays.get("forgetting")
    blank = blank.replace(has_start=header["has_start"], n_dropped=dropped, forgetting=forgetting)
    if header["version"] < 3:
        saved = {"seen": Total(arrays["seen.value"], 0), "complete": blank.complete}  # type: ignore[arg-type]
        arrays |= fields_since_0_2(saved | {"theta": arrays["theta"]})
    leaves = []
    for name, like in _named_arrays(blank).items():
        if (array := arrays[name]).shape != like.shape or array.dtype.kind != like.dtype.kind:
            raise ValueError(f"{name} is {array.dtype}{array.shape}.")
        leaves.append(jax.device_put(array))
    if not all(np.isfinite(arrays[name]).all() for name in ("theta", "observed.matrix")):
        raise ValueError("The estimate is not finite.")
    return jax.tree.unflatten(jax.tree.structure(blank), leaves)
