"""Whether chains have mixed. Draws are (chain, draw, ...); a constant's diagnostics are NaN."""

import jax.numpy as jnp
from jax import Array, lax


def _halves(draws: Array) -> tuple[Array, Array, Array]:
    """Half chains about their means, the variance within them, and the total variance."""
    n = draws.shape[1] // 2
    halves = jnp.concatenate([draws[:, :n], draws[:, -n:]])
    within = jnp.var(halves, axis=1, ddof=1).mean(axis=0)
    total = within * (n - 1) / n + jnp.var(halves.mean(axis=1), axis=0, ddof=1)
    return halves - halves.mean(axis=1, keepdims=True), within, total


def r_hat(draws: Array) -> Array:
    """Split R-hat."""
    _, within, total = _halves(draws)
    return jnp.sqrt(total / within)


def effective_size(draws: Array) -> Array:
    """For the mean, with autocorrelations summed by Geyer's initial monotone sequence."""
    centred, within, total = _halves(draws)
    chains, n = centred.shape[:2]
    power = jnp.abs(jnp.fft.rfft(centred / jnp.sqrt(total), 2 * n, axis=1)) ** 2
    correlation = (
        1 - within / total + jnp.fft.irfft(power.mean(axis=0), 2 * n, axis=0)[:n] / (n - 1)
    )
    pairs = correlation[0 : n - 1 : 2] + correlation[1::2]
    time = 2 * jnp.sum(lax.cummin(jnp.maximum(pairs, 0), axis=0), axis=0) - 1
    return jnp.where(total > 0, chains * n / jnp.maximum(time, 0.3), jnp.nan)
