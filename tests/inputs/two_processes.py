"""Two processes fit one model. Run by test_sharding.py, in a network namespace of its own."""

import fcntl
import socket
import struct
import subprocess
import sys

import jax
import numpy as np

import pgem

ADDRESS = "127.0.0.1:47311"


def raise_loopback():
    assert "eth0" not in dict(socket.if_nameindex()).values(), "not in a namespace of its own"
    set_flags, up = 0x8914, 0x1
    with socket.socket() as handle:
        fcntl.ioctl(handle, set_flags, struct.pack("16sH22x", b"lo", up))


def work(rank):
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        ADDRESS, 2, rank, coordinator_bind_address=ADDRESS, cluster_detection_method="deactivate"
    )
    rng = np.random.default_rng(0)
    X = rng.standard_normal((501, 3))
    y = rng.logistic(X[:, 0]) > 0
    own = slice(0, 200) if rank == 0 else slice(200, None)
    fit = pgem.fit(**pgem.shard_rows(X[own], y[own]))
    np.testing.assert_allclose(fit.coef, pgem.fit(X, y).coef, 1e-8)

    sites = np.char.add("site ", (np.arange(501) // 210).astype(str))  # rank 0 sees only one
    sharded = pgem.shard_rows(X[own], y[own], clusters=sites[own])
    np.testing.assert_allclose(
        pgem.fit(**sharded, covariance="sandwich").cov,
        pgem.fit(X, y, clusters=sites, covariance="sandwich").cov,
        1e-6,
    )

    pgem.online.sample.MOST_ROWS = 100
    order = np.argsort(y)[own]  # each process sees little but one outcome
    batches = [(X[rows], y[rows]) for rows in np.array_split(order, 2 + rank)]
    streamed = pgem.fit_stream(batches, tol=1e-6, covariance="observed")
    whole = pgem.fit(X, y, covariance="observed")
    np.testing.assert_allclose(
        [streamed.coef, streamed.std_errors], [whole.coef, whole.std_errors], 1e-6
    )
    print("agrees")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        work(int(sys.argv[1]))
    else:
        raise_loopback()
        workers = [subprocess.Popen([sys.executable, __file__, str(rank)]) for rank in range(2)]
        sys.exit(any([worker.wait() for worker in workers]))
