"""What solvers may ask of a penalty."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.numerics import non_negative
from pgem.numerics.arrays import Check, Setting, as_leaf
from pgem.numerics.pytree import Pytree, is_pgems
from pgem.penalties.labelled import Columns, as_setting, in_order
from pgem.penalties.terms import PenaltyTerms


def with_intercept(values: Array) -> Array:
    """Per-column values with a 0 put in front for the intercept, which is never penalised."""
    return jnp.pad(values, [(1, 0)] + [(0, 0)] * (values.ndim - 1))


def is_surely_positive(values: Setting) -> bool:
    """Whether they are on the host, and far enough above 0 for float32."""
    while hasattr(values, "batch_dim"):  # a grid under `vmap` is known as a whole
        values = getattr(values, "val", jnp.nan)
    return not isinstance(values, Array) and bool(np.all(np.asarray(values) > 1e-30))


class Penalty(Pytree):
    """A term added to the objective."""

    is_sparse: ClassVar[bool] = False  # whether it sets coefficients to exactly zero

    def __post_init__(self) -> None:
        fixed = {f.name for f in dataclasses.fields(self) if f.metadata.get("static")}  # type: ignore[arg-type]
        read = as_setting if is_pgems(self) else as_leaf
        vars(self).update({k: read(k, v) for k, v in vars(self).items() if k not in fixed})

    @property
    def spares_columns(self) -> bool:
        """Whether it may leave some columns free and not others."""
        return False

    @property
    def holds_every_column(self) -> bool:
        """Whether it is known, before any tracing, to leave none free."""
        return False

    def admitted(self, size: int, intercept: bool) -> Array:
        """(size,) the rows of theta that may be other than 0."""
        return jnp.arange(size, dtype=jnp.int32) >= int(not intercept)

    def check_shapes(self, coef_shape: tuple[int, ...]) -> None:
        """Raise unless this penalty suits coefficients of that shape."""

    def check_family(self, family: object) -> None:
        """Raise unless this penalty suits that family."""

    def check_bounds(self) -> None:
        """Raise unless this penalty can be combined with bounds."""

    def matched(self, columns: Columns) -> Self:
        """This penalty with the settings that were given by name in the order of the `columns`."""
        if not is_pgems(self):
            return self
        defaults = {"factors": lambda _: 1.0, "groups": lambda j: -1.0 - j, "mean": lambda _: 0.0}
        named = {name: value for name, value in vars(self).items() if isinstance(value, dict)}
        return self.replace(
            **{k: in_order(k, v, columns, defaults.get(k)) for k, v in named.items()}
        )

    def for_terms(self, widths: Sequence[int] | None, p: int) -> Self:
        """This penalty for p columns, given how many each term makes if there is a formula."""
        return self

    def padded(self, p: int, extra: int) -> Self:
        """This penalty for p columns and `extra` more, whose zero coefficients cost nothing."""
        return self

    def require_separable(self, method: str) -> None:
        """Raise if this penalty depends on the data, which `method` cannot allow."""

    def checks(self) -> Iterator[Check]:
        """Conditions on the values of its settings."""
        yield from ()

    def terms(self, scale: Array, class_shape: tuple[int, ...]) -> PenaltyTerms:
        """The penalty on coef·scale, as a function of theta, whose row 0 is the intercept.

        `scale` is (p,): the columns' standard deviations under `standardize`, or else ones.
        `class_shape` is (K,) for a multinomial, or else ().
        """
        d = len(scale) + 1
        return PenaltyTerms(jnp.zeros((d, *class_shape), scale.dtype), jnp.zeros(d, scale.dtype))

    def _require_shape(self, name: str, *allowed: tuple[int, ...]) -> None:
        if isinstance(value := getattr(self, name), dict):
            raise ValueError(f"{name} is given by name, but the columns have none: pass an array.")
        if value is not None and jnp.shape(value) not in allowed:
            wanted = " or ".join(
                str(shape) if shape else "a scalar" for shape in dict.fromkeys(allowed)
            )
            raise ValueError(
                f"{type(self).__name__}'s {name} has shape {jnp.shape(value)}; it must be {wanted}."
            )


class WeightedPenalty(Penalty):
    """A penalty with a strength `lam` and per-column `factors`; subclasses declare both fields."""

    if TYPE_CHECKING:
        lam: Setting = None
        factors: Setting = None

    @property
    def spares_columns(self) -> bool:
        return self.factors is not None

    @property
    def holds_every_column(self) -> bool:
        return is_pgems(self) and self.factors is None and is_surely_positive(self.lam)

    def padded(self, p: int, extra: int) -> Self:
        if self.factors is None:
            return self
        return self.replace(factors=np.pad(self.factors, (0, extra), constant_values=1))

    def check_shapes(self, coef_shape: tuple[int, ...]) -> None:
        if self.lam is None:
            name = type(self).__name__
            raise ValueError(f"{name} needs a strength: {name}(lam). Only paths choose their own.")
        self._require_shape("lam", ())
        self._require_shape("factors", coef_shape[:1])

    def admitted(self, size: int, intercept: bool) -> Array:
        """An infinite factor leaves its column out, as in glmnet."""
        admitted = super().admitted(size, intercept)
        return (
            admitted if self.factors is None else admitted & ~with_intercept(self.factors == np.inf)
        )

    def checks(self) -> Iterator[Check]:
        if self.lam is not None:
            ok = jnp.isfinite(self.lam) & (self.lam >= 0)
            yield Check("The penalty's lam", self.lam, ok, "it must be finite and not negative.")
        if self.factors is not None:
            ok, remedy = self.factors >= 0, "it must be 0 or more."
            yield Check("The penalty's factors", self.factors, ok, remedy, ("column",))

    def finite_factors(self) -> Array | int:
        """With 1 for a column that is left out."""
        if self.factors is None:
            return 1
        return jnp.where(self.factors == np.inf, 1, non_negative(self.factors))

    def strengths(self) -> Array:
        """lam·factors."""
        return non_negative(self.lam) * self.finite_factors()
