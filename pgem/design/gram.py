"""sum_i (z_i z_iᵀ) ⊗ W_i for dense rows, where W_i has the diagonal w_i, and off it -u_i·u_iᵀ."""

import jax
import jax.numpy as jnp
from jax import Array

from pgem.numerics import einsum, identity

Blocks = tuple[Array, Array | None]  # those within each class, and minus those between classes


def blocks_of(z: Array, w: Array, u: Array | None, *, single: bool = False) -> Blocks:
    """With `single`, the products are in float32."""
    wanted = z.dtype
    if single:
        z, w, u = jax.tree.map(lambda values: values.astype(jnp.float32), (z, w, u))
    if single and w.ndim == 1:
        rooted = jnp.sqrt(w)[:, None] * z  # one copy of the block, not two
        within = einsum("ni,nj->ij", rooted, rooted)
    else:
        within = einsum("n...i,nj->...ij", w[..., None] * (z if w.ndim == 1 else z[:, None]), z)
    if u is None:
        return within.astype(wanted), None
    spread = (u[:, :, None] * z[:, None, :]).reshape(len(z), -1)
    return within.astype(wanted), einsum("ni,nj->ij", spread, spread).astype(wanted)


def assembled(within: Array, between: Array | None) -> Array:
    """The Gram matrix of the flattened theta, in which classes vary fastest."""
    if within.ndim == 2:
        return within
    k, d, _ = within.shape
    off = 0 if between is None else -between.reshape(k, d, k, d)
    full = jnp.where(identity(k)[:, None, :, None], within[:, :, None, :], off)
    return full.transpose(1, 0, 3, 2).reshape(d * k, d * k)
