"""A grid of lassos spread over all devices, each of which solves its share of the strengths.

To try it on a CPU: JAX_NUM_CPU_DEVICES=4 python examples/grid_on_devices.py
"""

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import pgem


def main(strengths_on_each: int = 10) -> tuple[np.ndarray, pgem.Fit]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1000, 20))
    y = 1.0 * (rng.logistic(X[:, :3] @ [2.0, -2.0, 1.5]) > 0)
    lams = np.geomspace(300, 1, strengths_on_each * jax.device_count())

    mesh = jax.make_mesh((jax.device_count(),), ("grid",))
    whole, split = PartitionSpec(), PartitionSpec("grid")

    @jax.jit
    @jax.shard_map(mesh=mesh, in_specs=(whole, whole, split), out_specs=split)
    def grid(X: jax.Array, y: jax.Array, lams: jax.Array) -> pgem.Fit:
        return jax.vmap(lambda lam: pgem.fit(X, y, penalty=pgem.Lasso(lam)))(lams)

    return lams, jax.device_get(grid(X, y, jax.device_put(lams, NamedSharding(mesh, split))))


if __name__ == "__main__":
    lams, fits = main()
    best = int(np.argmin(fits.bic))
    print(f"{len(lams)} strengths on {jax.device_count()} devices: {fits}")
    print(f"BIC chooses lam = {lams[best]:.1f}, with columns {np.flatnonzero(fits[best].coef)}")
