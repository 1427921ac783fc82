"""What online EM remembers: a quadratic that stands in for all the rows it has seen."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.families import Family
from pgem.inputs import Data
from pgem.numerics import is_traced, matmul, ratio
from pgem.numerics.arrays import as_argument
from pgem.numerics.pytree import Pytree, static
from pgem.objective.coordinates import Coordinates
from pgem.penalties import Penalty, PenaltyTerms
from pgem.results import Params
from pgem.results.batches import Batched, for_each_member
from pgem.results.schema import Described, Encoder, Labels, Names, Roles

Schedule = Callable[[Any], Any]  # as in optax: from the number of batches to a step size


class PowerSchedule(Pytree):
    """The paper's step size (t + t0)^-c for batch t = 1, 2, ..., with 0.5 < c <= 1.

    Like an optax schedule, it is called with the number of batches already taken.

    >>> float(pgem.online.PowerSchedule(c=1.0, t0=1.0)(0))
    0.5
    """

    c: float = static(default=0.51)
    t0: float = static(default=1.0)

    def __post_init__(self) -> None:
        if not (0 < self.c <= 1 and self.t0 >= 0):
            raise ValueError(f"PowerSchedule needs 0 < c <= 1 and t0 >= 0, not {self}.")

    def __call__(self, count: Array | int) -> Array | float:
        return (count + 1.0 + self.t0) ** -self.c


class Average(Pytree):
    """A running average of each row's quadratic, about the current theta.

    `matrix` is the paper's S, and its d is matrix·theta - gradient. Kept this way, an inexact
    M-step is made up for by the next one, and large terms never cancel.
    """

    matrix: Array
    gradient: Array
    mass: Array  # the sum of the weights in the average: below 1 if the first step was

    def absorb(self, step: Array, matrix: Array, gradient: Array) -> Self:
        return self.replace(
            matrix=self.matrix + step * (matrix - self.matrix),
            gradient=self.gradient + step * (gradient - self.gradient),
            mass=self.mass + step * (1 - self.mass),
        )

    def moved(self, change: Array) -> Self:
        return self.replace(
            gradient=self.gradient + matmul(change.ravel(), self.matrix).reshape(change.shape)
        )


class Total(Pytree):
    """A compensated sum, so that float32 can go on counting past 2^24 batches' worth of rows."""

    value: Array
    lost: Array

    def times(self, factor: Array) -> Self:
        return self.replace(value=factor * self.value, lost=factor * self.lost)

    def plus(self, amount: Array) -> Self:
        value = self.value + (amount + self.lost)
        return self.replace(value=value, lost=(amount + self.lost) - (value - self.value))


class PassState(Described, Pytree):
    """Where a stream stands that is fitted by exact passes, or is too wide for a matrix.

    Attributes:
        params: the estimate after the last whole pass; in a wide stream's first, the last batch.
        n_passes: the number of passes that have moved it.

    >>> states = []
    >>> fit = pgem.fit_stream([([[0], [1], [2]], [0, 1, 0])], tol=1e-4, callback=states.append)
    >>> type(states[0]).__name__
    'PassState'
    """

    params: Params
    dispersion: Array | None
    precision: Array | None  # of a wide stream's filter
    n_passes: Array
    family: Family
    penalty: Penalty | None
    intercept: bool = static()
    standardize: bool = static()
    names: Names = static(default=None)
    encoder: Encoder | None = static(default=None)
    classes: Labels = static(default=None)
    offset_source: bool | str = static(default=False)
    role_columns: Roles = static(default=())

    @classmethod
    def before(cls, data: Data) -> Self:
        model = data.model
        zeros = np.zeros((data.shape[1] + 1, *model.family.class_shape), data.dtype)
        settings = model.family, model.penalty, model.intercept, model.standardize
        return cls(Params(zeros[1:], zeros[0]), None, None, as_argument(0, np.int32), *settings)

    def __repr__(self) -> str:
        name = type(self.family).__name__
        return f"PassState({name}, {len(self.params.coef)} columns, {self.n_passes} passes)"


class OnlineState(Described, Batched, Pytree):
    """The state of online EM. Its size does not depend on the number of rows.

    Attributes:
        params: the current iterate. `finalize` gives the estimate.
        n_batches: the number of batches taken.
        n_rows: the total weight of the distinct rows in them, as far as it is not forgotten.
        n_rejected: the number of invalid batches that were passed over under jit or scan.
        n_dropped: with `missing="drop"`, the number of distinct rows that were.

    >>> int(pgem.online.init(3).n_batches)
    0
    """

    _unbatched_axes = ("n_batches", 0)

    theta: Array
    shift: Array
    observed: Average  # of the curvature, as far as it can be trusted
    complete: Average | None  # under a schedule, the paper's: of omega, about `iterate`
    mean_theta: Array  # the Polyak-Ruppert average of `iterate`
    anchor: Array  # the mean of the iterates at which `observed` was taken
    root: Array  # an inverse root of the `observed` matrix plus the penalty, as it lately was
    rooted_at: Array  # `seen` at that time
    seen: Total  # with repeats
    distinct: Total
    expected: Array  # the distinct rows that are known to be coming
    outcomes: Array  # the family's totals
    n_batches: Array
    n_rejected: Array
    family: Family
    penalty: Penalty | None
    schedule: Schedule | None = static()
    burn_in: int | None = static()
    intercept: bool = static()
    has_start: bool = static()
    names: Names = static(default=None)
    encoder: Encoder | None = static(default=None)
    classes: Labels = static(default=None)
    offset_source: bool | str = static(default=False)
    role_columns: Roles = static(default=())
    n_dropped: Array | None = None
    iterate: Array | None = None  # the paper's, under a schedule
    forgetting: Array | None = None
    # Sums of the squared shares of the rows: in `observed`, and if no early row were discounted.
    squared_shares: Array = None  # type: ignore[assignment]

    @property
    def n_rows(self) -> Array:
        return self.distinct.value

    @property
    @for_each_member
    def terms(self) -> PenaltyTerms:
        return (self.penalty or Penalty()).terms(jnp.ones_like(self.shift), self.family.class_shape)

    @property
    @for_each_member
    def coordinates(self) -> Coordinates:
        return Coordinates.of(self.shift, self.family, self.terms)

    @property
    @for_each_member
    def free(self) -> Array:
        admitted = (self.penalty or Penalty()).admitted(len(self.theta), self.intercept)
        return self.coordinates.free(admitted, self.theta.shape)

    @property
    @for_each_member
    def params(self) -> Params:
        return self.coordinates.to_params(self.theta if self.iterate is None else self.iterate)

    @property
    @for_each_member
    def terms_per_row(self) -> PenaltyTerms:
        rows = jnp.maximum(self.n_rows, self.expected)
        return self.terms.scaled(1 / jnp.where(rows > 0, rows, 1))

    def __repr__(self) -> str:
        name = type(self.family).__name__
        counts = (self.n_rows, self.n_batches)
        if is_traced(self) or not all(getattr(count, "shape", None) == () for count in counts):
            return f"OnlineState({name}, traced or batched)"
        rows, batches = map(float, counts)
        sizes = f"{len(self.shift)} columns, {rows:.10g} rows, {batches:.0f} batches"
        return f"OnlineState({name}, {sizes})"

    def moved_to(self, theta: Array) -> Self:
        return self.replace(theta=theta, observed=self.observed.moved(theta - self.theta))

    def as_scheduled(self) -> Self:
        """With the paper's iterate and averages in the places of theta and `observed`."""
        return self.replace(theta=self.iterate, observed=self.complete)

    def quadratic(self, free: Array) -> tuple[Array, Array]:
        """The Hessian and gradient of the objective's smooth part, divided by the distinct rows."""
        average = self.observed
        scale = ratio(1, average.mass)
        terms = self.terms_per_row
        flat = free.ravel()
        unit = jnp.eye(len(flat), dtype=scale.dtype)
        matrix = jnp.where(flat & flat[:, None], scale * average.matrix + terms.matrix, unit)
        return matrix, jnp.where(free, scale * average.gradient + terms.gradient(self.theta), 0)


def fields_since_0_2(saved: Mapping[str, Any]) -> dict[str, Any]:
    """For a state of an earlier release, in which the schedule moved theta itself."""
    seen = np.asarray(saved["seen"].value)
    even = np.divide(1, seen, out=np.zeros_like(seen), where=seen > 0)
    fields = {"squared_shares": np.stack([even, even], axis=-1)}
    if saved["complete"] is not None:  # its root was of another matrix
        fields |= {"iterate": saved["theta"], "rooted_at": np.zeros_like(seen)}
    return fields
