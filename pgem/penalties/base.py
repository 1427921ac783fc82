"""What solvers may ask of a penalty."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from pgem.arrays import Check, as_leaf
from pgem.numerics import inner, matmul, per_row
from pgem.pytree import Pytree


def with_intercept(values: Array) -> Array:
    """Per-column values with a 0 put in front for the intercept, which is never penalised."""
    return jnp.pad(values, [(1, 0)] + [(0, 0)] * (values.ndim - 1))


def non_negative(values: Any) -> Array:
    """Invalid settings as 0, so that a member with INVALID_INPUT spreads no NaN to a gradient."""
    return jnp.where(jnp.isfinite(values) & (values >= 0), values, 0)


class PenaltyTerms(Pytree):
    """(theta - mean)ᵀ·precision·(theta - mean) / 2, summed over classes. Row 0 is the intercept."""

    mean: Array  # shaped as theta
    precision: Array  # (d,) or (d, d)

    def times(self, change: Array) -> Array:
        """The precision applied to `change`."""
        if self.precision.ndim == 2:
            return matmul(self.precision, change)
        return per_row(self.precision, change) * change

    def value(self, theta: Array) -> Array:
        return inner(theta - self.mean, self.gradient(theta)) / 2

    def gradient(self, theta: Array) -> Array:
        return self.times(theta - self.mean)

    def recentred(self, theta: Array) -> Array:
        """theta less a constant in each row, which no multinomial notices, at a lower penalty."""
        return theta - jnp.mean(theta - self.mean, axis=1, keepdims=True)

    @property
    def diagonal(self) -> Array:
        return jnp.diagonal(self.precision) if self.precision.ndim == 2 else self.precision

    @property
    def matrix(self) -> Array:
        """The precision of the flattened theta."""
        square = self.precision if self.precision.ndim == 2 else jnp.diag(self.precision)
        if self.mean.ndim == 1:
            return square
        return jnp.kron(square, jnp.eye(self.mean.shape[1], dtype=square.dtype))

    @property
    def unpenalised(self) -> Array:
        """(d,) columns on which the penalty has no effect."""
        return self.diagonal == 0

    @property
    def maybe_flat(self) -> Array:
        """(d,) columns that may take part in a direction along which the penalty is constant."""
        return self.unpenalised | (self.precision.ndim == 2)


class Penalty(Pytree):
    """A term added to the objective."""

    def __post_init__(self) -> None:
        vars(self).update({name: as_leaf(name, value) for name, value in vars(self).items()})

    def check_shapes(self, coef_shape: tuple[int, ...]) -> None:
        """Raise unless this penalty suits coefficients of that shape."""

    def checks(self) -> Iterator[Check]:
        """Conditions on the values of its settings."""
        yield from ()

    def terms(self, scale: Array, class_shape: tuple[int, ...]) -> PenaltyTerms:
        """The penalty on coef·scale, as a function of theta."""
        d = len(scale) + 1
        return PenaltyTerms(jnp.zeros((d, *class_shape), scale.dtype), jnp.zeros(d, scale.dtype))

    def _require_shape(self, name: str, *allowed: tuple[int, ...]) -> None:
        value = getattr(self, name)
        if value is not None and jnp.shape(value) not in allowed:
            wanted = " or ".join(
                str(shape) if shape else "a scalar" for shape in dict.fromkeys(allowed)
            )
            raise ValueError(
                f"{type(self).__name__}'s {name} has shape {jnp.shape(value)}; it must be {wanted}."
            )


class WeightedPenalty(Penalty):
    """A penalty with a strength `lam` and per-column `factors`; subclasses declare both fields."""

    def check_shapes(self: Any, coef_shape: tuple[int, ...]) -> None:
        if self.lam is None:
            name = type(self).__name__
            raise ValueError(f"{name} needs a strength: {name}(lam). Only paths choose their own.")
        self._require_shape("lam", ())
        self._require_shape("factors", coef_shape[:1])

    def checks(self: Any) -> Iterator[Check]:
        for name in ("lam", "factors"):
            if (value := getattr(self, name)) is not None:
                ok = jnp.isfinite(value) & (value >= 0)
                remedy = "it must be finite and not negative."
                yield Check(f"The penalty's {name}", value, ok, remedy, ("column",))

    def strengths(self: Any) -> Array:
        """lam·factors."""
        return non_negative(self.lam) * (1 if self.factors is None else non_negative(self.factors))
