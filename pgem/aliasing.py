"""Finding the columns that are combinations of earlier ones."""

import jax.numpy as jnp
from jax import Array, lax

from pgem.hessian import Hessian, sample_stride
from pgem.linalg import eliminate, in_basis, inverse_root
from pgem.numerics import diagonal_of, eps, matmul, when


def dependent_columns(gram: Hessian, wanted: Array) -> Array:
    """(d,) which free columns of the design behind `gram` depend on earlier ones.

    One pass over a Gram matrix resolves only half the digits, and would drop year² beside year.
    So it just names suspects. A second pass, in the basis that the first made, measures their
    remainders from X itself and compares them with the rounding of the terms that cancelled.
    """
    (n, d), dtype = gram.design.shape, gram.rows.diagonal.dtype
    rounding = eps(gram.rows.diagonal)

    def in_doubt(_: Array) -> Array:
        # Columns that are clearly independent on some rows are independent on all.
        sample = gram.matrix(stride=sample_stride(n, d))
        return ~(inverse_root(sample, rounding**0.7).accurate & (diagonal_of(sample) > 0).all())

    if gram.costly:
        wanted = when(wanted, in_doubt, wanted)
    bulk = jnp.sum(gram.rows.diagonal) * jnp.pad(rounding * gram.design.shift, (1, 0)) ** 2

    def examine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, first, basis, noise, _ = carry
        matrix = in_basis(gram, basis, gram.chunk)
        norms = diagonal_of(matrix)
        # eps^0.7 is R's 1e-11 in float64. Stored values are themselves rounded, shift included.
        noise = jnp.where(first, rounding**1.4 * norms + jnp.where(gram.free, bulk, 0), noise)
        relative = jnp.where(first, rounding**0.4, 64 * rounding)
        threshold = relative * norms + matmul(noise, basis**2)
        basis, remainders = eliminate(matrix, basis, threshold)
        small = remainders <= threshold
        return first & small.any(), jnp.array(False), basis, noise, small

    start = (
        wanted,
        jnp.array(True),
        jnp.eye(d, dtype=dtype),
        jnp.zeros(d, dtype),
        jnp.zeros(d, bool),
    )
    return lax.while_loop(lambda carry: carry[0], examine, start)[-1] & gram.free
