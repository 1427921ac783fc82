"""Spreading rows over devices and hosts."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pgem.arrays import as_numbers
from pgem.design import Dense
from pgem.inputs import as_design, as_rows


def shard_rows(
    X: Any, y: Any, *, mesh: Mesh | None = None, weights: Any = None, **rows: Any
) -> dict[str, Array]:
    """Arguments for a fit, split by rows over `mesh` (by default all devices), as a dict.

    Rows of weight 0 are added until the shards are equal. Under `jax.distributed` every process
    calls this with its own rows, however many. `rows` may hold `trials` and `offset`.

    >>> data = pgem.shard_rows([[0.0], [1.0], [3.0]], [0, 1, 0])
    >>> bool(pgem.fit(**data).converged)
    True
    """
    mesh = Mesh(np.array(jax.devices()), "rows") if mesh is None else mesh
    if not isinstance(design := as_design(X), Dense):
        raise ValueError("Only a dense X can be sharded.")
    X, n = design.X, design.shape[0]
    arrays = {"X": X, "y": y, "weights": 1 if weights is None else weights} | rows
    longest = n
    if jax.process_count() > 1:
        from jax.experimental import multihost_utils

        longest = int(multihost_utils.process_allgather(np.int32(n)).max())
    local = len(mesh.local_devices)
    padding = -(-longest // local) * local - n
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))

    def placed(name: str, value: Any) -> Array:
        array = np.asarray(as_rows(name, value, (n, *as_numbers(name, value).shape[1:]), X.dtype))
        padded = np.pad(array, [(0, padding)] + [(0, 0)] * (array.ndim - 1)) if padding else array
        return jax.make_array_from_process_local_data(sharding, padded)

    return {name: placed(name, value) for name, value in arrays.items() if value is not None}
