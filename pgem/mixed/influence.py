"""What the random effects add to each row's uncertainty, with their variances held."""

import jax
import jax.numpy as jnp
from jax import Array

from pgem.mixed.laplace import Conditional, Marginal, Mode
from pgem.mixed.precision import row_variances
from pgem.numerics import diagonal_of, eps, matmul
from pgem.numerics.linalg import inverse_root


def spreads(marginal: Marginal, given: Conditional, eta: Array, weights: Array) -> Array:
    """(n,) the variance of eta through all effects. Times `weights` it is lme4's `hatvalues`."""
    factor = given.factor(eta, weights=weights)[0]
    none = [jnp.zeros(shape, eta.dtype) for shape in given.pattern.shapes]

    def unexplained(column: Array) -> Array:
        return column - given.times(factor.solve(given.score(none, weights * column)))

    columns = jax.lax.map(unexplained, marginal.fixed)
    gram = matmul(columns * weights[None], marginal.fixed.T)
    gram += jnp.diag((diagonal_of(gram) == 0).astype(gram.dtype))
    of_fixed = jnp.sum(matmul(inverse_root(gram, eps(gram)).root.T, columns) ** 2, axis=0)
    slopes = jnp.stack([jnp.broadcast_to(slope, eta.shape) for slope in given.slopes])
    return of_fixed + row_variances(factor, matmul(given.root, slopes), list(given.pattern.indices))


def drawn_eta(key: Array, given: Conditional, mode: Mode) -> Array:
    """With random effects from their normal approximation given the data."""
    keys = jax.random.split(key, len(mode.u))
    noise = [jax.random.normal(own, u.shape, u.dtype) for own, u in zip(keys, mode.u, strict=True)]
    return mode.eta + given.times(given.factor(mode.eta)[0].colour(noise))
