"""From levels to rows and back, by places that are known to be in range."""

from typing import Any

import jax.numpy as jnp
from jax import Array

UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(values: Array, places: Array) -> Array:
    """Along the last axis."""
    return values.at[..., places].get(**UNCHECKED)


def sums(values: Array, places: Array, size: int) -> Array:
    """The transpose of `take`, onto an axis of this size."""
    zeros = jnp.zeros((*values.shape[: values.ndim - places.ndim], size), values.dtype)
    return zeros.at[..., places].add(values, **UNCHECKED)
