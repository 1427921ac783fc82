"""The group lasso, under which a group's coefficients leave zero together."""

from collections.abc import Iterator, Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.numerics import is_traced, non_negative, per_row, ratio, root_of
from pgem.numerics.arrays import Check, Setting, as_array, is_missing
from pgem.numerics.pytree import Pytree, is_pgems, static
from pgem.penalties.base import with_intercept
from pgem.penalties.bounds import Bounds
from pgem.penalties.labelled import Columns, by_label
from pgem.penalties.sparse import SparsePenalty, l1_ratio_check
from pgem.penalties.terms import (
    PenaltyCurvature,
    PenaltyTerms,
    SparseTerms,
    excess_slope,
    soft_threshold,
)

# Newton's method on a convex function with few kinks, from its safe side.
_ROOT_STEPS = 12


class ColumnGroups(Pytree):
    labels: Array  # (d,) each below d
    across_classes: bool = static()

    def totals(self, values: Array) -> Array:
        """For each entry of theta, the sum of `values` over its group."""
        sums = (
            jnp.sum(values, 1, keepdims=True) if self.across_classes and values.ndim > 1 else values
        )
        sums = jax.ops.segment_sum(sums, self.labels, len(self.labels))[self.labels]
        return jnp.broadcast_to(sums, values.shape)

    def norms(self, values: Array) -> Array:
        return root_of(self.totals(values**2))

    def together(self, classes: int) -> Array:
        """Which pairs of entries of the flattened theta share a group."""
        labels = jnp.repeat(self.labels, classes)
        own = jnp.arange(len(self.labels) * classes) % classes
        return (labels == labels[:, None]) & (self.across_classes | (own == own[:, None]))


class GroupCurvature(PenaltyCurvature):
    """A norm has no curvature along its own vector: the diagonal, less radial·radialᵀ by groups."""

    radial: Array
    grouping: ColumnGroups

    def times(self, change: Array) -> Array:
        return self.diagonal * change - self.radial * self.grouping.totals(self.radial * change)

    @property
    def matrix(self) -> Array:
        flat = self.radial.ravel()
        together = self.grouping.together(self.radial[0].size)
        return super().matrix - jnp.where(together, jnp.outer(flat, flat), 0)


class GroupTerms(SparseTerms):
    """A lasso, plus the sum over groups of strength·‖units·theta‖."""

    strengths: Array  # (d,) that of each column's group
    units: Array  # (d,)
    grouping: ColumnGroups

    by_coordinate: ClassVar[bool] = False

    def norms(self, theta: Array) -> Array:
        return self.grouping.norms(per_row(self.units, theta) * theta)

    def _ridge(self, theta: Array) -> Array:
        """The precision whose gradient at theta is that of the norms."""
        return ratio(per_row(self.strengths * self.units**2, theta), self.norms(theta))

    def values(self, theta: Array) -> Array:
        return super().values(theta) + self._ridge(theta) * theta**2

    def gradient(self, theta: Array) -> Array:
        return super().gradient(theta) + self._ridge(theta) * theta

    def curvature(self, theta: Array) -> GroupCurvature:
        ridge = self._ridge(theta)
        direction = ratio(per_row(self.units, theta) * theta, self.norms(theta))
        return GroupCurvature(ridge, root_of(ridge) * direction, self.grouping)

    def rise(self, theta: Array, target: Array) -> Array:
        # As a difference of squares, which keeps its digits when the two are close.
        squares = (
            per_row(self.strengths * self.units**2, theta) * (target - theta) * (target + theta)
        )
        of_norms = jnp.sum(ratio(squares, self.norms(theta) + self.norms(target)))
        return super().rise(theta, target) + of_norms

    def is_zeroed(self, theta: Array) -> Array:
        """Where theta belongs to a group that is at its kink."""
        return (self.norms(theta) == 0) & per_row(self.strengths * self.units > 0, theta)

    def pulls(self, gradient: Array, factor: Array | float = 1) -> tuple[Array, Array]:
        """What `factor` times the lasso leaves of a gradient at 0, per unit, and its norm."""
        left = soft_threshold(gradient, factor * per_row(self.weights * self.scale, gradient))
        left = ratio(left, per_row(self.units, gradient))
        return left, self.grouping.norms(left)

    def excess(self, theta: Array, gradient: Array, bounds: Bounds | None) -> Array:
        moving = excess_slope(theta, gradient + self._ridge(theta) * theta, self.slopes(theta))
        left, norm = self.pulls(gradient)
        at_zero = norm - per_row(self.strengths, theta)
        # A column that pulls far less than its share bears that much less of the violation.
        share = jnp.minimum(
            ratio(jnp.abs(left), norm) * self.grouping.norms(jnp.ones_like(left)), 1
        )
        at_zero = jnp.where(at_zero > 0, share * at_zero, at_zero)
        return jnp.where(self.is_zeroed(theta), per_row(self.units, theta) * at_zero, moving)

    def holds(self, theta: Array) -> Array:
        return super().holds(theta) | self.is_zeroed(theta)

    def with_companions(self, columns: Array) -> Array:
        return self.grouping.totals(columns.astype(jnp.int32)) > 0

    def zeroing_factor(self, gradient: Array, least_slopes: Array) -> Array:
        strengths = per_row(self.strengths, gradient)
        slopes = per_row(ratio(self.weights * self.scale, self.units), gradient)

        def step(_: Array, factor: Array) -> Array:
            left, norm = self.pulls(gradient, factor)
            fall = strengths + ratio(self.grouping.totals(jnp.abs(left) * slopes), norm)
            return factor + ratio(norm - factor * strengths, fall)

        return jnp.max(lax.fori_loop(0, _ROOT_STEPS, step, jnp.zeros_like(gradient)))

    @property
    def unpenalised(self) -> Array:
        return super().unpenalised & (self.strengths * self.units == 0)

    def scaled(self, factor: Array) -> Self:
        return super().scaled(factor).replace(strengths=factor * self.strengths)

    def take(self, rows: Array) -> Self:
        labels = self.grouping.labels[rows]
        grouping = self.grouping.replace(labels=lax.argmax(labels == labels[:, None], 1, jnp.int32))
        own = {"strengths": self.strengths[rows], "units": self.units[rows], "grouping": grouping}
        return super().take(rows).replace(**own)


class GroupLasso(SparsePenalty):
    """lam · ((1 - l1_ratio) · sum_g sqrt(size_g)·‖b_g‖ + l1_ratio · sum_j |b_j|), b = factors·coef.

    `groups` has a label of any type for each column; groups may be scattered and of any sizes.
    After a formula they default to its terms, so that a factor enters whole. With `l1_ratio` > 0
    this is the sparse group lasso. A multinomial's classes each have their own groups, unless
    `across_classes` joins them. Without `groups`, that is glmnet's `type.multinomial="grouped"`.

    >>> X, y = [[1, 0, 1], [0, 1, 0], [0, 0, 1], [0, 0, 0]] * 5, [1, 1, 0, 0] * 5
    >>> fit = pgem.fit(X, y, penalty=pgem.GroupLasso(1.0, ["arm", "arm", "sex"]))
    >>> (fit.coef != 0).tolist()
    [True, True, False]
    """

    lam: Setting = None
    groups: Setting = None
    l1_ratio: Setting = 0.0
    factors: Setting = None
    across_classes: bool = static(default=False)

    def __post_init__(self) -> None:
        if is_pgems(self) and (labelled := by_label(self.groups)) is not None:
            codes = _as_codes(np.array([*labelled.values()], object))
            vars(self).update(groups=type(labelled)(zip(labelled, codes, strict=True)))
        elif self.groups is not None:
            vars(self).update(groups=_as_codes(self.groups))
        super().__post_init__()

    def matched(self, columns: Columns) -> Self:
        """A column that is not named is a group of its own."""
        own = super().matched(columns)
        return own.replace(groups=_as_codes(own.groups)) if isinstance(self.groups, dict) else own

    def for_terms(self, widths: Sequence[int] | None, p: int) -> Self:
        if self.groups is not None:
            return self
        if widths is None and not self.across_classes:
            raise ValueError("GroupLasso needs groups=, a label for each column, or a formula.")
        widths = [1] * p if widths is None else widths
        return self.replace(groups=_as_codes(np.repeat(np.arange(len(widths)), widths)))

    def check_shapes(self, coef_shape: tuple[int, ...]) -> None:
        super().check_shapes(coef_shape)
        self._require_shape("groups", coef_shape[:1])
        self._require_shape("l1_ratio", ())

    def check_bounds(self) -> None:
        raise ValueError("GroupLasso cannot take lower= or upper=. Use Lasso or ElasticNet.")

    def require_separable(self, method: str) -> None:
        raise ValueError(f"{method} cannot use GroupLasso. Use Lasso, or pgem.fit.")

    def padded(self, p: int, extra: int) -> Self:
        added = np.arange(p, p + extra, dtype=self.groups.dtype)
        return super().padded(p, extra).replace(groups=np.concatenate([self.groups, added]))

    def checks(self) -> Iterator[Check]:
        yield from super().checks()
        yield l1_ratio_check(self.l1_ratio)

    def terms(self, scale: Array, class_shape: tuple[int, ...]) -> PenaltyTerms:
        share = jnp.where(l1_ratio_check(self.l1_ratio).ok, self.l1_ratio, 0)
        labels = jnp.pad(1 + jnp.asarray(self.groups).astype(jnp.int32), (1, 0))
        grouping = ColumnGroups(labels, self.across_classes)
        sizes = grouping.totals(jnp.ones(len(labels), scale.dtype))
        sparse = GroupTerms(
            **vars(self._sparse_terms(scale, share)),
            strengths=(1 - share) * non_negative(self.lam) * jnp.sqrt(sizes),
            units=with_intercept(scale * self.finite_factors()),
            grouping=grouping,
        )
        return super().terms(scale, class_shape).replace(sparse=sparse)


def _as_codes(groups: object) -> Setting:
    """Whole numbers from 0 up, as floats, which every setting is."""
    labels = as_array("groups", groups)
    if labels.ndim != 1 or (not is_traced(labels) and any(map(is_missing, labels.tolist()))):
        raise ValueError("groups must hold one label for each column, and none may be missing.")
    if is_traced(labels):
        return jnp.unique(labels, return_inverse=True, size=len(labels))[1].astype(jnp.float32)
    if any(isinstance(label, list | tuple) for label in labels.tolist()):
        raise ValueError("groups must hold one label for each column, not lists of columns.")
    codes: dict[object, int] = {}
    return np.array([codes.setdefault(label, len(codes)) for label in labels.tolist()], np.float32)
