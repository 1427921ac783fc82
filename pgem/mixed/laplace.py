"""The marginal likelihood, as a function that JAX can differentiate to any order.

With eta = X·beta + Z·Λ·u + offset and u ~ N(0, I), Laplace's approximation to minus its log is

    loss(eta) + |u|²/2 + log det(H)/2,    H = I + ΛᵀZᵀWZΛ,    W = loss''(eta)

at the mode of u (Bates, Mächler, Bolker & Walker 2015). The mode is a ridge fit, and its
derivatives follow from its score equation.

The parameters theta are beta, the entries of Λ, and s where the negative binomial's r is 1/s². None
is bounded, so a variance of 0 and an infinite r are ordinary stationary points. Λ is symmetric:
unlike a triangular root, that stays well conditioned whichever variance vanishes.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.families import Likelihood
from pgem.mixed.pattern import Pattern, sums, take
from pgem.mixed.precision import Factor, factorise
from pgem.mixed.quadrature import log_correction
from pgem.numerics import eps, inner, matmul, sum_of
from pgem.numerics.control import repeat
from pgem.numerics.differentiation import constant, implicit
from pgem.numerics.pytree import Pytree, static
from pgem.objective.dispersion import POISSON

_MAX_STEPS = 100


class Mode(NamedTuple):
    u: Array
    eta: Array


class Conditional(Pytree):
    """The ridge problem in u at one theta."""

    pattern: Pattern
    likelihood: Likelihood
    fixed: Array  # (n,) X·beta + offset
    values: Array  # (columns, n) of Z·Λ

    def times(self, u: Array) -> Array:
        places = self.pattern.places
        return sum_of(own * take(u, at) for own, at in zip(self.values, places, strict=True))

    def transposed(self, rows: Array) -> Array:
        return sums(self.values * rows, self.pattern.places, self.pattern.size)

    def eta(self, u: Array) -> Array:
        return self.fixed + self.times(u)

    def score(self, u: Array) -> Array:
        return self.transposed(self.likelihood.gradient(self.eta(u))) + u

    def factor(self, eta: Array, extra: list[Array] | None = None) -> tuple[Factor, Array]:
        return factorise(self.pattern, self.values, self.likelihood.curvature(eta).diagonal, extra)

    def find_mode(self, last: Mode) -> Mode:
        """By Newton's method from the `last` theta's eta, which moves less than u. NaN if it fails.

        These losses have |third derivative| <= second, so a step that moves eta by `reach` goes
        downhill if it is cut to log(1 + reach) (Sun & Tran-Dinh 2019), and none needs a search.
        """
        short = eps(last.eta) ** 0.3

        def step(at: tuple[Mode, Array, Array]) -> tuple[Mode, Array, Array]:
            (u, eta), _, taken = at
            gap = self.eta(u) - eta
            rows = self.likelihood.gradient(eta) + self.likelihood.curvature(eta)(gap)
            change = -self.factor(eta)[0].solve(self.transposed(rows) + u)
            move = gap + self.times(change)
            reach = self.likelihood.reach(eta, jnp.where(self.likelihood.mass > 0, move, 0))
            length = jnp.where(reach > 1, jnp.log1p(reach) / reach, 1)
            return Mode(u + length * change, eta + length * move), reach, taken + 1

        first = last, jnp.zeros((), last.eta.dtype), jnp.int32(0)
        mode, reach, _ = repeat(step, lambda at: (at[1] > short) & (at[2] < _MAX_STEPS), first)
        return mode._replace(u=jnp.where(reach <= short, mode.u, jnp.nan))

    def as_mode(self, found: Array) -> Array:
        """`found`, with the derivatives of the mode."""
        held, at = constant((self, found))
        return implicit(self.score, at, held.factor(held.eta(at))[0].solve)


class Marginal(Pytree):
    """The problem in theta. Columns are whitened, so that a unit of theta is about one of eta."""

    pattern: Pattern
    likelihood: Likelihood
    fixed: Array  # (p + 1, n)
    slopes: Array  # (columns, n), in the pattern's order
    offset: Array | None
    unused: Array  # the parameters of columns that repeat others, which are held at 0
    blocks: tuple[int, ...] = static()  # the widths of Λ's
    points: int = static()

    def root(self, theta: Array) -> Array:
        """Λ, for one level of each grouping."""
        rows, columns = entries(self.blocks)
        places = np.zeros((len(self.slopes),) * 2, np.int32)
        places[rows, columns] = places[columns, rows] = len(self.fixed) + np.arange(len(rows))
        sizes = np.zeros(places.shape, theta.dtype)
        sizes[rows, columns] = sizes[columns, rows] = np.where(rows == columns, 1, math.sqrt(0.5))
        return theta[places] * sizes

    def given(self, theta: Array) -> Conditional:
        theta = jnp.where(self.unused, 0, theta)
        likelihood = self.likelihood
        if likelihood.estimates_dispersion:
            least = max(eps(theta) ** 1.3, 1 / POISSON)
            likelihood = likelihood.replace(dispersion=1 / (theta[-1] ** 2 + least))
        fixed = matmul(theta[: len(self.fixed)], self.fixed)
        fixed = fixed if self.offset is None else fixed + self.offset
        root = self.root(theta)
        if max(self.blocks) == 1:
            values = jnp.diagonal(root)[:, None] * self.slopes
        else:
            values = sum_of(root[j][:, None] * column for j, column in enumerate(self.slopes))
        return Conditional(self.pattern, likelihood, fixed, values)

    def objective(self, theta: Array, found: Array, extra: list[Array] | None = None) -> Array:
        """Given the mode that was `found` at theta. `extra` is added to H in its determinant."""
        given = self.given(theta)
        u = given.as_mode(found)
        eta = given.eta(u)
        factor, log_det = given.factor(eta)
        value = given.likelihood.loss(eta) + (inner(u, u) + log_det) / 2
        if self.points > 1:
            value -= log_correction(given.likelihood, given.times, factor, u, eta, self.points)
        return value + inner(self.unused, theta**2) / 2


def entries(blocks: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The row and the column of each parameter of Λ."""
    owner = np.repeat(np.arange(len(blocks)), blocks)
    return np.nonzero(np.tril(owner == owner[:, None]))
