"""Spreading rows over devices and hosts."""

import hashlib
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import DTypeLike

from pgem.families import Binomial, Family, Multinomial, as_family
from pgem.inputs.arguments import (
    Context,
    Features,
    Missing,
    Model,
    PerRow,
    Response,
    Source,
    y_or_data,
)
from pgem.inputs.arrays.matrices import is_scipy
from pgem.inputs.arrays.padding import padded_rows
from pgem.inputs.reading import Encoded, read
from pgem.inputs.tables.columns import spelling
from pgem.numerics.arrays import AnyArray, on_host


def shard_rows(
    X: Features,
    y: Response = None,
    *,
    data: Response = None,
    mesh: Mesh | None = None,
    weights: PerRow = None,
    trials: PerRow = None,
    offset: PerRow = None,
    clusters: PerRow = None,
    family: Family | str | None = None,
    missing: Missing = "raise",
    context: Context = None,
) -> dict[str, Any]:
    """Arguments for a fit, split by rows over `mesh` (by default all devices), as a dict.

    Rows of weight 0 are added until the shards are equal. Under `jax.distributed` every process
    calls this with its own rows, however many.

    Args:
        X: features or a formula, as in `fit`.
        y: the response or the table, as in `fit`.
        mesh: the devices; by default all.
        family: needed for more than two text labels. If given, it is returned with the rest.

    The other arguments are those of `fit`.

    Returns:
        A dict, for `pgem.fit(**sharded)`.

    Raises:
        ValueError: for a sparse X, for wrong shapes, or if processes disagree on columns or labels.

    >>> data = pgem.shard_rows([[0.0], [1.0], [3.0]], [0, 1, 0])
    >>> bool(pgem.fit(**data).converged)
    True
    """
    mesh = Mesh(np.array(jax.devices()), "rows") if mesh is None else mesh
    source = Source(
        X,
        y_or_data(y, data),
        trials,
        1 if weights is None else weights,
        offset,
        missing,
        context,
        clusters,
    )
    given = read(
        source,
        Model(as_family(family or _any_family(source))),
        more_to_come=jax.process_count() > 1,
    )
    if is_scipy(given.X):
        raise ValueError("Only a dense X can be sharded.")
    schema = given.schema
    longest = given.shape[0]
    if family is None and schema.classes == tuple(range(len(schema.classes or ()))):
        schema = schema._replace(classes=None)  # they are the fit's to count
    if jax.process_count() > 1:
        longest = _most_rows_if_agreed(
            longest, repr((schema, getattr(schema.encoder, "transforms", 0)))
        )
    local = len(mesh.local_devices)
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))

    def placed(values: AnyArray, dtype: DTypeLike = given.dtype) -> jax.Array:
        rows = padded_rows(on_host(values), -(-longest // local) * local, dtype, 0)
        return jax.make_array_from_process_local_data(sharding, rows)

    arrays = {name: getattr(given, name) for name in ("X", "y", "weights", "trials", "offset")}
    arguments = jax.tree.map(placed, arrays)
    arguments = {name: value for name, value in arguments.items() if value is not None}
    if ways := [
        placed(_numbered(way.labels or ())[way.codes], np.int32) for way in given.groupings
    ]:
        arguments["clusters"] = ways[0] if len(ways) == 1 else ways
    if schema.names is not None or schema.classes is not None:
        arguments["X"] = Encoded(arguments["X"], schema)
    return arguments if family is None else arguments | {"family": given.model.family}


def _any_family(source: Source) -> Family:
    """One that takes rows of these shapes, for a caller who will name the true one later."""
    widths = [np.shape(v)[1:] for v in (source.offset, source.y)[: 2 - isinstance(source.X, str)]]
    classes = max((width[0] for width in widths if width), default=1)
    return Multinomial(classes) if classes > 1 else Binomial()


def _numbered(labels: Sequence[Hashable]) -> np.ndarray:
    """A small number for each label, the same in every process."""
    if jax.process_count() == 1:
        return np.arange(len(labels))
    from jax.experimental.multihost_utils import process_allgather

    hashes = b"".join(hashlib.sha256(spelling(label).encode()).digest()[:16] for label in labels)
    own = np.zeros((process_allgather(np.int32(len(labels))).max(), 4), np.uint32)
    own[: len(labels)] = np.frombuffer(hashes, np.uint32).reshape(-1, 4)
    numbers = np.unique(process_allgather(own).reshape(-1, 4), axis=0, return_inverse=True)[1]
    return numbers.reshape(-1, len(own))[jax.process_index()]


def _most_rows_if_agreed(n_rows: int, description: str) -> int:
    """The most rows that any process has. It raises unless all give the same `description`."""
    from jax.experimental import multihost_utils

    digest = int.from_bytes(hashlib.sha256(description.encode()).digest()[:3])
    rows, digests = multihost_utils.process_allgather(np.array([n_rows, digest], np.int32)).T
    if np.any(digests != digest):
        raise ValueError(
            "The processes found different columns, levels or transforms in their rows. Make text "
            "categorical with the same levels everywhere, and centre or scale by fixed numbers."
        )
    return int(rows.max())
