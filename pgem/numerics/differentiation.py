"""Holding values constant, and derivatives that build no zeros."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from pgem.numerics import tuning
from pgem.numerics.control import is_eager
from pgem.numerics.elementary import eps
from pgem.numerics.reductions import largest
from pgem.numerics.settings import own_settings, varying

A = TypeVar("A")
T = TypeVar("T")
Operator = Callable[[Array], Array]


def constant(tree: T) -> T:
    """`lax.stop_gradient`, which costs nothing where there can be no derivative."""
    return tree if is_eager() else lax.stop_gradient(tree)


def constant_unless(condition: Array, tree: T) -> T:
    """`tree`, with zero derivatives unless `condition` holds, even where they would be NaN."""
    return jax.tree.map(lambda leaf: jnp.where(condition, leaf, lax.stop_gradient(leaf)), tree)


def batch_first(tree: T) -> T:
    """`tree` as it is, with the axes of any `vmap` in front.

    JAX assumes that a `custom_jvp` and its rule lay out a batch alike. So a rule that computes the
    value anew must pass it through this, as the function does, or it may come out transposed.
    """
    return jax.tree.map(lambda a: lax.reshape(a, (1, *a.shape))[0] if a.ndim else a, tree)


@jax.custom_jvp
def with_derivatives_of(value: Array, twin: Array) -> Array:
    """`value`. Its `twin` has the same value, and is computed only for its derivatives."""
    return value


@with_derivatives_of.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return with_derivatives_of(*primals), tangents[1]


def fixed_point(contraction: Callable[[Array], Array], found: Array, wanted: Array) -> Array:
    """`found`, which `contraction` leaves as it is, as a function of what that closes over."""

    def by_series(apply: Callable[[Array], Array], right: Array) -> Array:
        def add(at: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            term = at[1] - apply(at[1])
            return at[0] + term, term, at[2] + 1

        def unfinished(at: tuple[Array, Array, Array]) -> Array:
            return (
                wanted
                & (largest(at[1]) > eps(right) ** 0.8 * largest(at[0]))
                & (at[2] < tuning.MOST_SERIES_TERMS)
            )

        return lax.while_loop(unfinished, add, varying((right, right, jnp.int32(0))))[0]

    def solve(apply: Callable[[Array], Array], right: Array) -> Array:
        return lax.custom_linear_solve(apply, right, by_series, by_series)

    return lax.custom_root(lambda x: x - contraction(x), constant(found), lambda _, x: x, solve)


def implicit(gradient: Callable[[T], T], found: T, solve: Callable[[T], T]) -> T:
    """`found`, where `gradient` is 0, as a function of what that closes over.

    `solve` applies the inverse of the Hessian there, and needs no derivatives of its own.
    """

    def by_solving(apply: Callable[[T], T], right: T) -> T:
        return lax.custom_linear_solve(apply, right, lambda _, b: solve(b), symmetric=True)

    return lax.custom_root(gradient, found, lambda _, x: x, by_solving)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_result_of(function: Callable[[A, T], T], argument: A, found: T) -> T:
    """`found`, which equals `function(argument, found)`. That is traced only for derivatives."""
    return batch_first(found)


@functools.partial(as_result_of.defjvp, symbolic_zeros=True)
def _(function: Callable[[A, T], T], primals: tuple[A, T], tangents: tuple[A, T]) -> tuple[T, T]:
    with own_settings(primals) as (argument, found):
        held = lax.stop_gradient(found)
        return sparing_jvp(lambda own: batch_first(function(own, held)), (argument,), tangents[:1])


def is_moved(tangents: object) -> bool:
    return not all(isinstance(dot, SymbolicZero) for dot in jax.tree.leaves(tangents))


def sparing_jvp(
    function: Callable[..., T], primals: tuple[object, ...], tangents: tuple[object, ...]
) -> tuple[T, T]:
    """`jax.jvp` that builds no array for a symbolic zero, which could be as large as X."""
    structure: Any
    leaves, structure = jax.tree.flatten(primals)
    dots = structure.flatten_up_to(tangents)
    moving = {i: dot for i, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)}

    def of_moving(values: dict[int, Array]) -> T:
        return function(*structure.unflatten([values.get(i, x) for i, x in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))
