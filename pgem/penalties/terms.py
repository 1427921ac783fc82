"""A penalty as solvers see it: a function of theta, whose row 0 is the intercept."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from pgem.numerics import diagonal_of, dot, identity, inner, matmul, per_row, ratio
from pgem.numerics.control import Flag
from pgem.numerics.pytree import Pytree
from pgem.penalties.bounds import Bounds


def soft_threshold(values: Array, threshold: Array) -> Array:
    return values - jnp.clip(values, -threshold, threshold)


def one_sided_slopes(theta: Array, slopes: Array, bounds: Bounds | None) -> tuple[Array, Array]:
    """The derivatives of sum slopes·|theta| from the left and from the right, within `bounds`."""
    left = jnp.where(theta > 0, slopes, -slopes)
    right = jnp.where(theta < 0, -slopes, slopes)
    if bounds is None:
        return left, right
    left = jnp.where(theta <= bounds.lower, -jnp.inf, left)
    return left, jnp.where(theta >= bounds.upper, jnp.inf, right)


def excess_slope(
    theta: Array, gradient: Array, slopes: Array, bounds: Bounds | None = None
) -> Array:
    """How far each coordinate breaks the KKT conditions; negative at a kink with room to spare."""
    left, right = one_sided_slopes(theta, slopes, bounds)
    return jnp.maximum(gradient + left, -gradient - right)


class PenaltyCurvature(Pytree):
    """The second derivative of a sparse penalty, away from its kinks."""

    diagonal: Array  # shaped as theta; for a subclass, an upper bound

    def times(self, change: Array) -> Array:
        return self.diagonal * change

    @property
    def matrix(self) -> Array:
        return jnp.diag(self.diagonal.ravel())


class SparseTerms(Pytree):
    """The sum of weights·|scale·theta|^power. Subclasses are other penalties with a kink at 0."""

    lam: Array  # the unit of KKT violations
    weights: Array  # (d,)
    scale: Array  # (d,)
    power: Array | None  # None for 1

    by_coordinate: ClassVar[bool] = True  # whether it is a sum over the entries of theta
    levels_off: ClassVar[bool] = False  # whether it is flat far out, so that data may separate

    @property
    def is_convex(self) -> bool:
        return self.power is None

    def as_lasso_if(self, condition: Flag) -> Self:
        """The lasso with the same weights, from which a penalty that is not convex starts."""
        assert self.power is not None
        return self.replace(power=jnp.where(condition, 1, self.power))

    def for_total_weight(self, total: Array) -> Self:
        return self

    def _powers(self, theta: Array, less: int) -> Array:
        """|scale·theta|^(power - less), with 1 at zeros so that derivatives stay finite."""
        size = jnp.where(theta == 0, 1, per_row(self.scale, theta) * jnp.abs(theta))
        return size ** ((1 if self.power is None else self.power) - less)

    def values(self, theta: Array) -> Array:
        return jnp.where(theta == 0, 0, per_row(self.weights, theta) * self._powers(theta, 0))

    def slopes(self, theta: Array) -> Array:
        """The derivative in |theta|. The lasso with these weights lies above a concave penalty."""
        slopes = jnp.broadcast_to(per_row(self.weights * self.scale, theta), theta.shape)
        if self.power is None:
            return slopes
        vertical = float(jnp.finfo(theta.dtype).max) ** 0.9
        cusp = (theta == 0) & (self.power < 1) & (slopes > 0)
        tangent = jnp.minimum(slopes * self.power * self._powers(theta, 1), vertical)
        return jnp.where(cusp, vertical, tangent)

    def gradient(self, theta: Array) -> Array:
        """Away from the kinks."""
        return self.slopes(theta) * jnp.sign(theta)

    def curvature(self, theta: Array) -> PenaltyCurvature | None:
        if self.power is None:
            return None
        return PenaltyCurvature((self.power - 1) * ratio(self.slopes(theta), jnp.abs(theta)))

    def rise(self, theta: Array, target: Array) -> Array:
        """The change from theta to `target` in the penalty, or in a convex one that lies above."""
        return dot(self.slopes(theta), jnp.abs(target) - jnp.abs(theta))

    def excess(self, theta: Array, gradient: Array, bounds: Bounds | None) -> Array:
        return excess_slope(theta, gradient, self.slopes(theta), bounds)

    def holds(self, theta: Array) -> Array:
        """Where theta is at a kink."""
        return (theta == 0) & (self.slopes(theta) != 0)

    def with_companions(self, columns: Array) -> Array:
        """A mask of columns, with those that can only leave zero together with them."""
        return columns

    def zeroing_factor(self, gradient: Array, least_slopes: Array) -> Array:
        """The least multiple of this penalty that holds theta at zero against `gradient`."""
        slopes = jnp.maximum(self.weights * self.scale, least_slopes)
        return jnp.max(ratio(jnp.abs(gradient), per_row(slopes, gradient)))

    @property
    def unpenalised(self) -> Array:
        return self.weights == 0

    def scaled(self, factor: Array) -> Self:
        return self.replace(lam=factor * self.lam, weights=factor * self.weights)

    def take(self, rows: Array) -> Self:
        return self.replace(weights=self.weights[rows], scale=self.scale[rows])


class NoSparsity(SparseTerms):
    """Zeros, by which a smooth penalty with bounds takes the way of a sparse one."""


class PenaltyTerms(Pytree):
    """(theta - mean)ᵀ·precision·(theta - mean) / 2 summed over classes, plus any sparse terms."""

    mean: Array  # shaped as theta
    precision: Array  # (d,) or (d, d)
    sparse: SparseTerms | None = None
    bounds: Bounds | None = None

    def within(self, bounds: Bounds) -> Self:
        zeros = jnp.zeros(len(self.mean), self.mean.dtype)
        sparse = self.sparse or NoSparsity(zeros[0], zeros, zeros + 1, None)
        return self.replace(sparse=sparse, bounds=bounds)

    @property
    def selects(self) -> bool:
        """Whether it has a kink at zero."""
        return self.sparse is not None and not isinstance(self.sparse, NoSparsity)

    @property
    def has_flat_part(self) -> bool:
        """Whether it may be constant far out along a column that it penalises or bounds."""
        return self.bounds is not None or (self.sparse is not None and self.sparse.levels_off)

    @property
    def smooth(self) -> Self:
        return self.replace(sparse=None, bounds=None)

    def times(self, change: Array) -> Array:
        """The precision applied to `change`."""
        if self.precision.ndim == 2:
            return matmul(self.precision, change)
        return per_row(self.precision, change) * change

    def value(self, theta: Array) -> Array:
        smooth = inner(theta - self.mean, self.gradient(theta)) / 2
        return smooth if self.sparse is None else smooth + jnp.sum(self.sparse.values(theta))

    def gradient(self, theta: Array) -> Array:
        """Of the smooth part."""
        return self.times(theta - self.mean)

    def slopes(self, theta: Array) -> Array:
        return jnp.zeros_like(theta) if self.sparse is None else self.sparse.slopes(theta)

    def leaves_free(self, theta: Array) -> Array:
        """Where theta is held neither at zero nor at a bound."""
        free = jnp.ones(theta.shape, bool) if self.sparse is None else ~self.sparse.holds(theta)
        return free if self.bounds is None else free & ~self.bounds.reached(theta)

    def feasible(self, theta: Array) -> Array:
        if self.bounds is None:
            return theta
        return jnp.clip(theta, self.bounds.lower, self.bounds.upper)

    def following_bounds(self, theta: Array) -> Array:
        """The same values, of which those at a bound now vary with it."""
        if self.bounds is None:
            return theta
        lower = self.bounds.lower
        upper = self.bounds.upper
        return jnp.where(theta <= lower, lower, jnp.where(theta >= upper, upper, theta))

    def scaled(self, factor: Array) -> Self:
        sparse = None if self.sparse is None else self.sparse.scaled(factor)
        return self.replace(precision=factor * self.precision, sparse=sparse)

    def as_lasso_if(self, condition: Flag) -> Self:
        if self.sparse is None or self.sparse.is_convex:
            return self
        return self.replace(sparse=self.sparse.as_lasso_if(condition))

    def take(self, rows: Array) -> Self:
        """The penalty on these rows of theta, for steps that leave the rest alone."""
        precision = self.precision[rows]
        return self.replace(
            mean=self.mean[rows],
            precision=precision[:, rows] if precision.ndim == 2 else precision,
            sparse=None if self.sparse is None else self.sparse.take(rows),
            bounds=jax.tree.map(lambda values: values[rows], self.bounds),
        )

    def recentred(self, theta: Array) -> Array:
        """theta less a constant in each row, which no multinomial notices, at a lower penalty.

        The best constant is the mean for a quadratic penalty and a median for the lasso.
        """
        mean = jnp.mean(theta - self.mean, axis=1)
        if self.sparse is None:
            return theta - mean[:, None]
        median = jnp.sort(theta, axis=1)[:, theta.shape[1] // 2]
        best = theta
        lowest = jnp.full_like(mean, jnp.inf)
        for centre in (jnp.zeros_like(mean), median, mean):
            moved = theta - centre[:, None]
            value = jnp.sum(self.sparse.values(moved) + moved * self.times(moved) / 2, axis=1)
            better = value < lowest * (1 - 16 * jnp.finfo(theta.dtype).eps)
            best = jnp.where(better[:, None], moved, best)
            lowest = jnp.where(better, value, lowest)
        return best

    @property
    def diagonal(self) -> Array:
        return diagonal_of(self.precision) if self.precision.ndim == 2 else self.precision

    @property
    def matrix(self) -> Array:
        """The precision of the flattened theta."""
        square = self.precision
        if square.ndim == 1:
            square = jnp.where(identity(len(square)), square, 0)
        if self.mean.ndim == 1:
            return square
        return jnp.kron(square, jnp.eye(self.mean.shape[1], dtype=square.dtype))

    @property
    def unpenalised(self) -> Array:
        """(d,) columns on which the penalty has no effect."""
        flat = (self.diagonal == 0) & (self.sparse is None or self.sparse.unpenalised)
        return flat if self.bounds is None else flat & ~self.bounds.columns

    @property
    def maybe_flat(self) -> Array:
        """(d,) columns that may take part in a direction along which the penalty is constant."""
        return self.unpenalised | (self.precision.ndim == 2)
