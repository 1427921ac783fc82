"""The marginal likelihood, as a function that JAX can differentiate to any order.

With eta = X·beta + Z·Λ·u + offset and u ~ N(0, I), Laplace's approximation to minus its log is

    loss(eta) + |u|²/2 + log det(H)/2,    H = I + ΛᵀZᵀWZΛ,    W = loss''(eta)

at the mode of u (Bates, Mächler, Bolker & Walker 2015). The mode is a ridge fit, and its
derivatives follow from its score equation.

The parameters theta are beta, any auxiliary ones of the family, the entries of Λ, and s where the
negative binomial's r is 1/s². None is bounded, so a variance of 0 and an infinite r are ordinary
stationary points. Λ is symmetric: unlike a triangular root, that stays well conditioned whichever
variance vanishes.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.design import Joined
from pgem.families import Likelihood
from pgem.families.negative_binomial import POISSON
from pgem.mixed import tuning
from pgem.mixed.losses import CURVATURE, GRADIENT, LOSS, Order, Others, derivative, with_others
from pgem.mixed.pattern import Pattern
from pgem.mixed.precision import BlockFactor, factorise, mixed_by
from pgem.mixed.quadrature import log_correction
from pgem.numerics import diagonal_of, eps, inner, matmul, select, sum_of, when
from pgem.numerics.control import repeat
from pgem.numerics.differentiation import constant, implicit
from pgem.numerics.platforms import in_chunks
from pgem.numerics.pytree import Pytree, static
from pgem.numerics.segments import sums, take

Effects = list[Array]  # as `Pattern` lays them out


class Mode(NamedTuple):
    u: Effects
    eta: Array


class Evaluation(NamedTuple):
    theta: Array
    mode: Mode
    value: Array
    gradient: Array
    factor: BlockFactor  # without its pattern
    inverse: list[Array]  # the diagonal blocks of H⁻¹: (width, width, size) for each grouping


class Curvature(NamedTuple):
    basis: Array  # of theta, as columns
    hessian: Array  # in that basis
    moves: Effects  # of the mode, with a leading axis for those columns


class _ModeIterate(NamedTuple):
    mode: Mode
    corner: Array | None  # of the factor: the costly part, which is reused
    drift: Array  # how far eta has moved since that was made
    error: Array  # about the most that the last step left
    taken: Array


class Conditional(Pytree):
    """The ridge problem in u at one theta."""

    pattern: Pattern
    likelihood: Likelihood
    slopes: tuple[Array, ...]
    fixed: Array  # (n,) X·beta + offset
    root: Array  # Λ, for one level of each grouping
    others: Others  # log r if it is estimated, or the rest of a joint family's predictors

    @property
    def bound(self) -> Likelihood:
        """The likelihood at this theta."""
        return with_others(self.likelihood, self.others)

    def loss(self, order: Order, eta: Array) -> Array:
        return derivative(order, self.likelihood, eta, self.others)

    def times(self, u: Effects) -> Array:
        """Z·Λ·u."""
        return sum_of(
            slope * take(effect, index)
            for own, at, index in zip(u, self.pattern.columns, self.pattern.indices, strict=True)
            for slope, effect in zip(self.slopes[at], mixed_by(self.root[at, at], own), strict=True)
        )

    def score(self, u: Effects, rows: Array) -> Effects:
        """Λᵀ·Zᵀ·rows + u."""
        scores = []
        for own, at, index in zip(u, self.pattern.columns, self.pattern.indices, strict=True):
            root = self.root[at, at]
            by_level = sums(jnp.stack([z * rows for z in self.slopes[at]]), index, own.shape[1])
            scores.append(own + mixed_by(root, by_level))
        return scores

    def eta(self, u: Effects) -> Array:
        return self.fixed + self.times(u)

    def factor(
        self,
        eta: Array,
        corner: Array | None = None,
        extra: list[Array] | None = None,
        weights: Array | None = None,
    ) -> tuple[BlockFactor, Array]:
        weights = self.loss(CURVATURE, eta) if weights is None else weights
        return factorise(self.pattern, self.root, self.slopes, weights, corner, extra)

    def find_mode(self, last: Evaluation, short: Array) -> tuple[Mode, Array]:
        """The mode, and whether it was found: by Newton's method, until a step in eta is `short`.

        It starts from the `last` theta's eta, which moves less than u. These losses have
        |third derivative| <= second, so a step that moves eta by `reach` goes downhill if it is cut
        to log(1 + reach) (Sun & Tran-Dinh 2019), and none needs a search.
        """

        def step(at: _ModeIterate) -> _ModeIterate:
            u, eta = at.mode
            gap = self.eta(u) - eta
            weights = self.loss(CURVATURE, eta)
            # Where the loss is concave, Newton's own step is taken only near the mode.
            is_cautious = not self.likelihood.is_convex and at.error > tuning.NEAR_MODE
            weights = select(is_cautious, jnp.maximum(weights, 0), weights)
            rows = self.loss(GRADIENT, eta) + weights * gap
            stale = at.drift > tuning.LARGEST_DRIFT if self.pattern.crossed else np.True_
            corner = when(stale, lambda _: self.factor(eta, weights=weights)[0].corner, at.corner)
            excess = self.factor(eta, corner, weights=weights)[0].solve(self.score(u, rows))
            move = gap - self.times(excess)
            reach = self.bound.reach(eta, jnp.where(self.likelihood.mass > 0, move, 0))
            length = jnp.where(reach > 1, jnp.log1p(reach) / reach, 1)
            u = [own - length * change for own, change in zip(u, excess, strict=True)]
            drift = jnp.where(stale, 0, at.drift) + reach
            mode = Mode(u, eta + length * move)
            error = select(is_cautious, reach, reach * drift)
            return _ModeIterate(mode, corner, drift, error, at.taken + 1)

        infinity = jnp.full_like(short, np.inf)
        first = _ModeIterate(last.mode, last.factor.corner, infinity, infinity, jnp.int32(0))
        end = repeat(step, lambda at: (at.error > short**2) & (at.taken < tuning.MODE_STEPS), first)
        return end.mode, end.error <= short**2

    def as_mode(self, found: Effects, factor: BlockFactor) -> Effects:
        """`found`, with the derivatives of the mode, given the factor there."""
        at, held = constant((found, factor))
        return implicit(lambda u: self.score(u, self.loss(GRADIENT, self.eta(u))), at, held.solve)


class Marginal(Pytree):
    """The problem in theta. Columns are whitened, so that a unit of theta is about one of eta."""

    pattern: Pattern
    likelihood: Likelihood
    fixed: Array  # (p + 1, n)
    # The columns of Z, in the pattern's order: (n,), or () for a constant.
    slopes: tuple[Array, ...]
    offset: Array | None
    unused: Array  # the parameters of columns that repeat others, which are held at 0
    blocks: tuple[int, ...] = static()  # the widths of Λ's
    points: int = static()
    auxiliary: tuple[Joined, Array] | None = None  # a joint family's design, and their whitening
    tether: Any = None  # for a profile: a term to add, as a function of this and theta

    @property
    def n_fixed(self) -> int:
        """The parameters before those of Λ."""
        return len(self.fixed) if self.auxiliary is None else self.auxiliary[0].shape[1]

    @property
    def of_root(self) -> slice:
        return slice(self.n_fixed, self.n_fixed + len(entries(self.blocks)[0]))

    def root(self, theta: Array) -> Array:
        """Λ, for one level of each grouping."""
        rows, columns = entries(self.blocks)
        places = np.zeros((len(self.slopes),) * 2, np.int32)
        places[rows, columns] = places[columns, rows] = self.n_fixed + np.arange(len(rows))
        sizes = np.zeros(places.shape, theta.dtype)
        sizes[rows, columns] = sizes[columns, rows] = np.where(rows == columns, 1, math.sqrt(0.5))
        return jnp.where(self.unused, 0, theta)[places] * sizes

    def deviations(self, theta: Array) -> Array:
        """Of eta, along the principal axes of the random effects."""
        root = self.root(theta)
        return jnp.abs(diagonal_of(root) if max(self.blocks) == 1 else jnp.linalg.eigvalsh(root))

    def given(self, theta: Array) -> Conditional:
        others: Others = ()
        if self.likelihood.estimates_dispersion:
            others = (-jnp.log(theta[-1] ** 2 + max(eps(theta) ** 1.3, 1 / POISSON)),)
        if self.auxiliary is not None:
            design, whitening = self.auxiliary
            others = design.of_blocks(matmul(whitening, theta[len(self.fixed) : self.n_fixed]))
        fixed = matmul(theta[: len(self.fixed)], self.fixed)
        fixed = fixed if self.offset is None else fixed + self.offset
        root = self.root(theta)
        return Conditional(self.pattern, self.likelihood, self.slopes, fixed, root, others)

    def objective(
        self, theta: Array, extra: list[Array] | None, found: Effects
    ) -> tuple[Array, tuple[Mode, BlockFactor]]:
        """Given the mode that was `found` at theta. `extra` is as in `factorise`, and is 0."""
        given = self.given(theta)
        held = lax.stop_gradient(given).factor(lax.stop_gradient(given.eta(found)))[0]
        u = given.as_mode(found, held)
        eta = given.eta(u)
        factor, log_det = given.factor(eta, held.corner, extra)
        value = given.loss(LOSS, eta) + (sum_of(inner(own, own) for own in u) + log_det) / 2
        if self.points > 1:
            plain = given.factor(eta)[0]
            value -= log_correction(given.bound, given.times, plain, u[0], eta, self.points)
        value = value if self.tether is None else value + self.tether(self, theta)
        return value + inner(self.unused, theta**2) / 2, (Mode(u, eta), factor)

    def evaluate(
        self, theta: Array, found: Effects
    ) -> tuple[Evaluation, Callable[[Array], Curvature]]:
        """And what computes the second derivatives in a basis, from the same work."""
        blank = [jnp.zeros((k, k, size), theta.dtype) for k, size in self.pattern.shapes]
        with_gradients = jax.value_and_grad(self.objective, (0, 1), has_aux=True)

        def first(theta: Array) -> tuple[tuple[Array, Effects], Evaluation]:
            (value, (mode, factor)), (gradient, halves) = with_gradients(theta, blank, found)
            inverse = [2 * own for own in halves]
            point = Evaluation(theta, mode, value, gradient, factor.replace(pattern=None), inverse)
            return (gradient, mode.u), point

        _, along, point = jax.linearize(first, theta, has_aux=True)

        def second(basis: Array) -> Curvature:
            products, moves = in_chunks(
                along, basis.T, max(tuning.DERIVATIVES_AT_ONCE // self.work, 1)
            )
            hessian = matmul(products, basis)
            return Curvature(basis, (hessian + hessian.T) / 2, moves)

        return point, second

    @property
    def work(self) -> int:
        """About how many numbers an evaluation goes through."""
        indices = sum(leaf.size for leaf in jax.tree.leaves(self.pattern))
        return self.points ** len(self.slopes) * indices + self.pattern.crossed**2


def entries(blocks: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The row and the column of each parameter of Λ."""
    owner = np.repeat(np.arange(len(blocks)), blocks)
    return np.nonzero(np.tril(owner == owner[:, None]))
