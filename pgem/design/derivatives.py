"""Derivatives of a dense design's products, whose loops over blocks transpose badly.

Reverse mode through such a loop costs O(n) for each block. Derivatives therefore treat X as one
block, which copies it. Where X itself is constant, a product's transpose spares that copy.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from pgem.numerics.differentiation import sparing_jvp
from pgem.numerics.settings import own_settings

Product = Callable[..., Array]  # of a `Dense` and arrays


def differentiated_whole(product: Product, transposed: Product | None = None) -> Product:
    """`product` with derivatives in which dropped rows count, and NaN and infinity are 0."""

    def whole(design: Any, *arrays: Any) -> Array:
        finite = jnp.where(jnp.isfinite(design.X), design.X, 0)
        return product(design.replace(X=finite, Z=None, live=None, whole=True), *arrays)

    @functools.wraps(product)
    def wrapped(design: Any, *arrays: Any, **options: Any) -> Array:
        if design.whole:
            return product(design, *arrays, **options)
        blocked = jax.custom_jvp(lambda *args: product(*args, **options))

        def jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
            with own_settings(primals):
                return with_tangent(primals, tangents)

        def with_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
            out = blocked(*primals)
            fixed = all(isinstance(dot, SymbolicZero) for dot in jax.tree.leaves(tangents[0]))
            if transposed is None or not fixed or isinstance(tangents[1], SymbolicZero):
                return out, sparing_jvp(whole, primals, tangents)[1]
            every_row = primals[0].replace(live=jnp.ones(len(primals[0].X), bool))
            maps = (functools.partial(f, every_row) for f in (whole, product, transposed))
            return out, _linear_map(*maps, vector=tangents[1], like=out)

        blocked.defjvp(jvp, symbolic_zeros=True)
        return blocked(design, *arrays)

    return wrapped


def _linear_map(*maps: Callable[[Array], Array], vector: Array, like: Array) -> Array:
    """A·vector, given A in a form to differentiate, A in a form to run, and its transpose.

    (u, A·u) solves a triangular system, and solves are where JAX accepts a transpose.
    """
    definition, apply, transposed = maps
    k = len(vector)
    return lax.custom_linear_solve(
        lambda x: x.at[k:].add(-definition(x[:k])),
        jnp.concatenate([vector, jnp.zeros_like(like)]),
        lambda _, b: b.at[k:].add(apply(b[:k])),
        lambda _, b: b.at[:k].add(transposed(b[k:])),
    )[k:]
