"""What compiled code receives, and the conditions on its values."""

import functools
import operator
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array, lax

from pgem.design import Dense, Design, Joined
from pgem.families import Family, JointLikelihood, Likelihood
from pgem.numerics import (
    all_of,
    finite_or_zero,
    matmul,
    non_negative,
    per_row,
    scrambled,
    squarable,
    total,
)
from pgem.numerics.arrays import Check
from pgem.numerics.differentiation import constant
from pgem.numerics.pytree import Pytree, static
from pgem.penalties import Bounds, Penalty
from pgem.results import Params

NOT_FINITE = 'drop or impute it, pass missing="drop" for NaN, or give its row a weight of 0.'


class Groups(Pytree):
    labels: Array  # (n,) from 0 up
    bound: int = static()  # above every label
    crossed: "tuple[Groups, Groups] | None" = None  # a second grouping, and the cells of the two


class Inputs(Pytree):
    """The arguments of a fit, in one dtype and with consistent shapes."""

    design: Design
    y: Array
    trials: Array | None
    weights: Array | None
    offset: Array | None
    family: Family
    penalty: Penalty | None
    start: Params | None
    tol: Array | None
    shape: Array | None  # that of X before it was padded
    dropped: Array | None = None  # (p + 1,) columns to do without
    bounds: Bounds | None = None
    zero: Array | None = None  # (n, q) the columns of a zero part
    intercept: bool = static(default=True)
    standardize: bool = static(default=False)
    all_penalised: bool = static(default=False)  # whether the penalty surely holds every column
    may_be_empty: bool = static(default=False)  # as one batch among many may

    @property
    def live(self) -> Array | None:
        return None if self.weights is None else self.weights > 0

    @property
    def width(self) -> int:
        """The length of theta."""
        return self.design.shape[1] + self.family.n_auxiliary

    def checks(self) -> Iterator[Check]:
        """Every condition on values, except that X is finite: its first product shows that."""
        if self.weights is not None:
            ok = jnp.isfinite(self.weights) & (self.weights >= 0)
            yield Check("weights", self.weights, ok, "weights must be finite and not negative.")
            some = jnp.any(self.weights > 0) | self.may_be_empty
            yield Check("weights", None, some, "are all 0: no row is left.")
        by_row = [
            Check(name, values, jnp.isfinite(values), NOT_FINITE)
            for name in ("y", "trials", "offset", "zero")
            if (values := getattr(self, name)) is not None
        ]
        for check in (*by_row, *self.family.checks(self.y, self.trials)):
            if self.live is not None and jnp.ndim(check.ok) > 0:
                ok = jnp.asarray(check.ok)
                check = check._replace(ok=ok | ~per_row(self.live, ok))
            yield check
        if self.trials is not None and not self.may_be_empty:
            counted = self.trials > 0 if self.live is None else (self.trials > 0) & self.live
            yield Check("trials", None, jnp.any(counted), "are all 0: no row is left.")
        if self.penalty is not None:
            yield from self.penalty.checks()
        if self.bounds is not None:
            yield from self.bounds.checks()
        if self.start is not None:
            for name, values in vars(self.start).items():
                finite = jnp.isfinite(values)
                yield Check(
                    f"start's {name}", values, finite, "it must be finite.", ("column", "class")
                )
        if self.tol is not None:
            yield Check("tol", self.tol, self.tol >= 0, "it cannot be negative.")

    def valid(self, finite_rows: Array | None = None) -> Array:
        # Conditions of one shape are joined before they are reduced, which compiles to less.
        by_shape: dict[tuple[int, ...], Array] = {}
        if finite_rows is not None:
            live = self.live
            by_shape[finite_rows.shape] = finite_rows if live is None else finite_rows | ~live
        for check in self.checks():
            ok = jnp.asarray(check.ok)
            by_shape[ok.shape] = by_shape[ok.shape] & ok if ok.shape in by_shape else ok
        return functools.reduce(operator.and_, map(all_of, by_shape.values()))

    def usable_weights(self) -> Array:
        if self.weights is not None:
            return non_negative(self.weights)
        if self.shape is None:
            return jnp.ones(self.y.shape[0], self.y.dtype)
        return (jnp.arange(self.y.shape[0], dtype=jnp.int32) < self.shape[0]).astype(self.y.dtype)

    def usable_offset(self) -> Array | None:
        """Shaped as eta."""
        return None if self.offset is None else self.in_eta(finite_or_zero(self.offset))

    def in_eta(self, main: Array) -> Array:
        """What a change in the main predictor adds to all of them."""
        likelihood = self.likelihood(self.usable_weights()) if self.family.is_joint else None
        return likelihood.loaded(main) if isinstance(likelihood, JointLikelihood) else main

    def joined(self, main: Design, *, shift: bool = False) -> Design:
        """The design of all the family's predictors. With `shift`, its zero part is centred."""
        likelihood = self.likelihood(self.usable_weights()) if self.family.is_joint else None
        if not isinstance(likelihood, JointLikelihood):
            return main
        columns, shifts, extents = self.y[:, None][:, :0], [main.shift], [main.extent]
        if self.zero is not None:
            zero = Dense.of(self.zero).restricted(self.live).centred(shift=shift)
            columns = self.zero - zero.shift[None]
            columns = jnp.where(jnp.abs(columns) < squarable(columns.dtype)[1], columns, 0)
            shifts, extents = [main.shift, zero.shift], [main.extent, zero.extent]
        blocks = dict(enumerate(likelihood.blocks(columns)))
        added = 0, self.family.n_constants
        return Joined(
            shift=jnp.pad(jnp.concatenate(shifts), added),
            extent=jnp.pad(jnp.concatenate(extents), added, constant_values=1),
            main=main,
            blocks={k: block[1] for k, block in blocks.items() if block},
            firsts=tuple(block[0] if block else 0 for block in blocks.values()),
            loadings=likelihood.loadings,
        )

    def present_columns(self) -> Array:
        """(width,) the intercept if there is one, and the columns that may have a coefficient."""
        place = jnp.arange(self.design.shape[1], dtype=jnp.int32)
        present = (self.penalty or Penalty()).admitted(len(place), self.intercept)
        present = present if self.shape is None else present & (place <= self.shape[1])
        if self.family.is_joint:
            present = jnp.pad(present, (0, self.family.n_auxiliary), constant_values=True)
        return present if self.dropped is None else present & ~self.dropped

    def likelihood(self, weights: Array) -> Likelihood:
        trials = None if self.trials is None else finite_or_zero(self.trials)
        likelihood = self.family.bind(finite_or_zero(self.y), trials, weights)
        return likelihood if self.weights is None else likelihood.of_users_weights()

    def log_probs(self, eta: Array, dispersion: Array | None = None) -> Array:
        """(n,) at a weight of 1."""
        trials = None if self.trials is None else finite_or_zero(self.trials)
        return self.family.log_probs(finite_or_zero(self.y), trials, eta, dispersion)

    def digest(self) -> Array:
        """A checksum of the live rows' y, trials and weights, in their order. Never 0."""
        weights = constant(self.usable_weights())
        rank = jnp.arange(1, len(weights) + 1, dtype=jnp.uint32)
        mixed = rank if self.live is None else jnp.cumsum(self.live, dtype=jnp.uint32)
        y = self.y if self.y.ndim == 1 else jnp.cumsum(self.y, axis=1).sum(axis=1)
        for values in (y, jnp.ones_like(y) if self.trials is None else self.trials, weights):
            bits = lax.bitcast_convert_type(constant(values).astype(jnp.float32), jnp.uint32)
            mixed = scrambled(mixed ^ bits)
        return total(jnp.where(weights > 0, mixed, 0)).astype(jnp.uint32) | 1

    def predictor(self, theta: Array, counted: Array) -> Array:
        """Z·theta + offset, and 0 in the rows that are not `counted`."""
        eta = self.joined(self.design).matvec(theta)
        eta = eta if self.offset is None else eta + self.in_eta(self.offset)
        return jnp.where(per_row(counted, eta), eta, 0)

    def main_predictor(self, stacked: Array) -> tuple[Array, Family]:
        """With the offset; and the family as a function of it alone."""
        d = self.design.shape[1]

        def times(theta: Array) -> Array:
            main = self.design.matvec(theta[:d])
            return main if self.zero is None else main + matmul(self.zero, theta[d:])

        eta, family = self.family.predictor(times, stacked)
        return eta if self.offset is None else eta + self.offset, family
