"""The linear map between the solvers' parameters and the user's."""

import jax.numpy as jnp
from jax import Array

from pgem.families import Family
from pgem.numerics import eps, highest, per_row, total
from pgem.numerics.pytree import Pytree, static
from pgem.penalties import PenaltyTerms
from pgem.results import Params


class Coordinates(Pytree):
    """theta is (p + 1,) or (p + 1, K). Row 0 is the intercept at `shift`, and the rest is coef.

    Adding a constant to a row of a multinomial's theta changes no probability. Where no penalty
    settles that constant, solvers hold class 0 at zero.
    """

    shift: Array  # (p,)
    pinned: Array | None = None  # (p + 1,) the rows in which class 0 is held at zero
    symmetric: bool = static(default=False)  # whether users see those rows summing to zero

    @classmethod
    def of(
        cls, shift: Array, family: Family, penalty: PenaltyTerms, all_penalised: bool = False
    ) -> "Coordinates":
        """What is known is not read from the penalty, so that a grid's members share it."""
        if not family.class_shape:
            return cls(shift, None, family.symmetric)
        if family.symmetric and not all_penalised:
            return cls(shift, penalty.unpenalised, symmetric=True)
        pinned = jnp.arange(len(shift) + 1) <= (0 if family.symmetric else len(shift))
        return cls(shift, pinned, family.symmetric)

    def free(self, columns: Array, shape: tuple[int, ...]) -> Array:
        """The entries of theta that may move, given the columns that may."""
        if self.pinned is None:
            return columns
        return jnp.broadcast_to(columns[:, None], shape).at[:, 0].set(columns & ~self.pinned)

    def _in_first_row(self, values: Array) -> Array:
        """shift·coef, in the intercept's place."""
        shifted = jnp.sum(per_row(self.shift, values) * values[1:], axis=0)
        return jnp.where(per_row(jnp.arange(len(values)) == 0, values), shifted, 0)

    def to_user(self, theta: Array) -> Array:
        """The intercept stacked on the coefficients."""
        return self.unshifted(self.to_centred(theta))

    def to_centred(self, theta: Array) -> Array:
        """The user's coefficients, under the intercept that they have at `shift`."""
        if self.pinned is None or not self.symmetric:
            return theta
        theta = theta - jnp.where(self.pinned, jnp.mean(theta, axis=1), 0)[:, None]
        return theta + jnp.mean(self._in_first_row(theta), axis=1, keepdims=True)

    def unshifted(self, centred: Array) -> Array:
        return centred - self._in_first_row(centred)

    def hides_eta(self, theta: Array) -> Array:
        """Whether the user's intercept, which must undo the shift, would round every eta by 1."""
        terms = jnp.abs(per_row(self.shift, theta) * theta[1:])
        return eps(terms) * (total(terms) if terms.ndim == 1 else highest(terms.sum(axis=0))) > 1

    def to_params(self, theta: Array) -> Params:
        stacked = self.to_user(theta)
        return Params(stacked[1:], stacked[0])

    def to_theta(self, stacked: Array) -> Array:
        theta = stacked + self._in_first_row(stacked)
        if self.pinned is None:
            return theta
        return theta - jnp.where(self.pinned, theta[:, 0], 0)[:, None]


class JointCoordinates(Coordinates):
    """For a joint family. A zero part's columns are shifted against its own intercept.

    With cutpoints, solvers hold the first at 0 and move the intercept, and users see the reverse.
    """

    n_features: int = static(default=0)
    n_constants: int = static(default=0)
    has_cutpoints: bool = static(default=False)

    def free(self, columns: Array, shape: tuple[int, ...]) -> Array:
        return columns.at[-self.n_constants].set(False) if self.has_cutpoints else columns

    def _in_first_row(self, values: Array) -> Array:
        main, zero = jnp.split(self.shift * values[1:], [self.n_features])
        return jnp.zeros_like(values).at[0].set(main.sum()).at[-self.n_constants].set(zero.sum())

    def _less(self, values: Array, place: int) -> Array:
        """The same model, with 0 at this `place` among the intercept and the cutpoints."""
        if not self.has_cutpoints:
            return values
        return values.at[0].subtract(values[place]).at[-self.n_constants :].subtract(values[place])

    def unshifted(self, centred: Array) -> Array:
        return self._less(super().unshifted(centred), 0)

    def to_theta(self, stacked: Array) -> Array:
        return self._less(super().to_theta(stacked), -self.n_constants)


def centred_at(shift: Array, family: Family, intercept: bool = True) -> Coordinates:
    """With no class held at 0. Without an `intercept`, all cutpoints move."""
    if not family.is_joint:
        return Coordinates(shift)
    return JointCoordinates(
        shift,
        n_features=len(shift) - family.n_auxiliary,
        n_constants=family.n_constants,
        has_cutpoints=family.has_cutpoints and intercept,
    )
