"""What solvers may ask of a penalty."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from pgem.arrays import Check, as_leaf
from pgem.penalties.terms import PenaltyTerms
from pgem.pytree import Pytree


def with_intercept(values: Array) -> Array:
    """Per-column values with a 0 put in front for the intercept, which is never penalised."""
    return jnp.pad(values, [(1, 0)] + [(0, 0)] * (values.ndim - 1))


def non_negative(values: Any) -> Array:
    """Invalid settings as 0, so that a member with INVALID_INPUT spreads no NaN to a gradient."""
    return jnp.where(jnp.isfinite(values) & (values >= 0), values, 0)


class Penalty(Pytree):
    """A term added to the objective."""

    def __post_init__(self) -> None:
        vars(self).update({name: as_leaf(name, value) for name, value in vars(self).items()})

    def check_shapes(self, coef_shape: tuple[int, ...]) -> None:
        """Raise unless this penalty suits coefficients of that shape."""

    def require_separable(self, method: str) -> None:
        """Raise if this penalty depends on the data, which `method` cannot allow."""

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
