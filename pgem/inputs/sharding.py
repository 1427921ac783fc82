"""Spreading rows over devices and hosts."""

import hashlib
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pgem.families import Binomial, Family, Multinomial
from pgem.inputs.arguments import Context, Features, Missing, Model, PerRow, Response, Source
from pgem.inputs.matrices import is_scipy
from pgem.inputs.padding import padded_rows
from pgem.inputs.reading import Encoded, read
from pgem.numerics.arrays import AnyArray


def shard_rows(
    X: Features,
    y: Response,
    *,
    mesh: Mesh | None = None,
    weights: PerRow = None,
    trials: PerRow = None,
    offset: PerRow = None,
    clusters: PerRow = None,
    family: Family | None = None,
    missing: Missing = "raise",
    context: Context = None,
) -> dict[str, Any]:
    """Arguments for a fit, split by rows over `mesh` (by default all devices), as a dict.

    Rows of weight 0 are added until the shards are equal. Under `jax.distributed` every process
    calls this with its own rows, however many. A `family`, which more than two text labels need,
    is returned with the rest.

    >>> data = pgem.shard_rows([[0.0], [1.0], [3.0]], [0, 1, 0])
    >>> bool(pgem.fit(**data).converged)
    True
    """
    mesh = Mesh(np.array(jax.devices()), "rows") if mesh is None else mesh
    source = Source(X, y, trials, 1 if weights is None else weights, offset, missing, context)
    data = read(source, Model(family or _any_family(source)), more_to_come=jax.process_count() > 1)
    if is_scipy(data.X):
        raise ValueError("Only a dense X can be sharded.")
    schema = data.schema
    longest = data.shape[0]
    if family is None and schema.classes == tuple(range(len(schema.classes or ()))):
        schema = schema._replace(classes=None)  # they are the fit's to count
    if jax.process_count() > 1:
        longest = _longest_that_agree(
            longest, repr((schema, getattr(schema.encoder, "transforms", 0)))
        )
    local = len(mesh.local_devices)
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))

    def placed(values: AnyArray) -> jax.Array:
        rows = padded_rows(np.asarray(values), -(-longest // local) * local, data.dtype, 0)
        return jax.make_array_from_process_local_data(sharding, rows)

    arrays = {name: getattr(data, name) for name in ("X", "y", "weights", "trials", "offset")}
    arguments = jax.tree.map(placed, arrays)
    arguments = {name: value for name, value in arguments.items() if value is not None}
    if clusters is not None:
        arguments["clusters"] = placed(np.asarray(clusters))
    if schema.encoder is not None or schema.classes is not None:
        arguments["X"] = Encoded(arguments["X"], schema)
    return arguments if family is None else arguments | {"family": data.model.family}


def _any_family(source: Source) -> Family:
    """One that takes rows of these shapes, for a caller who will name the true one later."""
    widths = [np.shape(v)[1:] for v in (source.offset, source.y)[: 2 - isinstance(source.X, str)]]
    classes = max((width[0] for width in widths if width), default=1)
    return Multinomial(classes) if classes > 1 else Binomial()


def _longest_that_agree(n_rows: int, description: str) -> int:
    from jax.experimental import multihost_utils

    digest = int.from_bytes(hashlib.sha256(description.encode()).digest()[:3])
    rows, digests = multihost_utils.process_allgather(np.array([n_rows, digest], np.int32)).T
    if np.any(digests != digest):
        raise ValueError(
            "The processes found different columns, levels or transforms in their rows. Make text "
            "categorical with the same levels everywhere, and centre or scale by fixed numbers."
        )
    return int(rows.max())
