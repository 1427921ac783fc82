"""The one place where arguments are converted and checked.

Shapes and options raise at once. Values are `Check`s, which a traced program reduces to a status
and which `Inputs.raise_if_invalid` turns into a message.
"""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.arrays import Check, as_float, as_numbers, cast_leaves, default_float
from pgem.design import Dense, Design
from pgem.families import Family
from pgem.numerics import per_row
from pgem.penalties import Penalty
from pgem.pytree import Pytree, static
from pgem.results import Fit, Params

_NOT_FINITE = "drop or impute it, or give its row a weight of 0."


def as_design(X: Any) -> Design:
    """X as a design in its own precision, at least float32; integers get JAX's default."""
    X = as_numbers("X", X)
    if X.ndim != 2:
        hint = " For a single column, pass X[:, None]." if X.ndim == 1 else ""
        raise ValueError(f"X must have shape (rows, columns), not {X.shape}.{hint}")
    is_single = jnp.issubdtype(X.dtype, jnp.floating) and X.dtype.itemsize <= 4
    return Dense.of(as_float("X", X, np.float32 if is_single else default_float()))


def as_rows(name: str, value: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """An optional per-row argument, given as a scalar or in `shape`."""
    array = as_float(name, value, dtype)
    if array is None or array.shape == shape:
        return array
    if array.shape == (*shape, 1):
        return array.reshape(shape)
    if array.ndim == 0:
        return (jnp if isinstance(array, Array) else np).broadcast_to(array, shape)
    raise ValueError(
        f"{name} has shape {array.shape}, but X has {shape[0]} rows: it must be {shape}."
    )


def require_instance(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be an instance such as pgem.{example}, not {value!r}.")


def as_start(start: Params | Fit | None, coef_shape: tuple[int, ...], dtype: Any) -> Params | None:
    if start is None:
        return None
    start = start.params if isinstance(start, Fit) else start
    require_instance("start", start, Params, "Params(coef, intercept) or a Fit")
    start = cast_leaves(start, dtype)
    for name, shape in (("coef", coef_shape), ("intercept", coef_shape[1:])):
        if (given := getattr(start, name).shape) not in ((), shape):
            raise ValueError(f"start's {name} has shape {given}; it must be {shape}.")
    return start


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
    intercept: bool = static()
    standardize: bool = static()

    @property
    def live(self) -> Array | None:
        return None if self.weights is None else self.weights > 0

    def checks(self) -> Iterator[Check]:
        """Every condition on values, except that X is finite: its first product shows that."""
        if self.weights is not None:
            ok = jnp.isfinite(self.weights) & (self.weights >= 0)
            yield Check("weights", self.weights, ok, "weights must be finite and not negative.")
            yield Check("weights", None, jnp.any(self.weights > 0), "are all 0: no row is left.")
        by_row = [
            Check(name, values, jnp.isfinite(values), _NOT_FINITE)
            for name in ("y", "trials", "offset")
            if (values := getattr(self, name)) is not None
        ]
        for check in (*by_row, *self.family.checks(self.y, self.trials)):
            if self.live is not None and jnp.ndim(check.ok) > 0:
                check = check._replace(ok=check.ok | ~per_row(self.live, check.ok))
            yield check
        if self.trials is not None:
            counted = self.trials > 0 if self.live is None else (self.trials > 0) & self.live
            yield Check("trials", None, jnp.any(counted), "are all 0: no row is left.")
        if self.penalty is not None:
            yield from self.penalty.checks()
        if self.start is not None:
            for name, values in vars(self.start).items():
                finite = jnp.isfinite(values)
                yield Check(
                    f"start's {name}", values, finite, "it must be finite.", ("column", "class")
                )
        if self.tol is not None:
            yield Check("tol", self.tol, self.tol >= 0, "it cannot be negative.")

    def valid(self) -> Array:
        return jnp.stack([jnp.all(check.ok) for check in self.checks()]).all()

    def raise_if_invalid(self) -> None:
        """Name the first bad value. Slow and not traceable: call it once a fit has failed."""
        for check in self.checks():
            if message := check.message():
                raise ValueError(message)
        if place := self.design.first_non_finite(self.live):
            raise ValueError(
                f"X is NaN or infinite at row {place[0]}, column {place[1]}: {_NOT_FINITE}"
            )


def gather_inputs(
    X: Any,
    y: Any,
    *,
    family: Family,
    penalty: Penalty | None = None,
    trials: Any = None,
    weights: Any = None,
    offset: Any = None,
    intercept: bool = True,
    standardize: bool = False,
    start: Params | Fit | None = None,
    tol: Any = None,
) -> Inputs:
    require_instance("family", family, Family, "Binomial()")
    for name, flag in (("intercept", intercept), ("standardize", standardize)):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False (static under jit), not {flag!r}.")
    design = as_design(X)
    (n, d), dtype = design.shape, design.shift.dtype
    if n == 0:
        raise ValueError("X has no rows.")
    y = as_float("y", y, dtype)
    if y is None or y.shape[:1] != (n,):
        raise ValueError(
            f"y has shape {np.shape(y)}, but X has {n} rows: their lengths must match."
        )
    if trials is not None and not family.has_trials:
        raise ValueError(f"{type(family).__name__} takes no trials=. Use weights= or offset=.")
    if (y_shape := family.response_shape(y.shape)) != y.shape:
        y = y.reshape(y_shape)
    coef_shape = (d - 1, *family.class_shape)
    if penalty is not None:
        require_instance("penalty", penalty, Penalty, "Ridge(1.0)")
        penalty.check_shapes(coef_shape)
    if jnp.shape(tol if tol is not None else 0) != ():
        raise ValueError("tol must be a scalar.")
    return Inputs(
        design=design,
        y=y,
        trials=as_rows("trials", trials, (n,), dtype),
        weights=as_rows("weights", weights, (n,), dtype),
        offset=as_rows("offset", offset, (n, *family.class_shape), dtype),
        family=cast_leaves(family, dtype),
        penalty=cast_leaves(penalty, dtype),
        start=as_start(start, coef_shape, dtype),
        tol=as_float("tol", tol, dtype),
        intercept=bool(intercept),
        standardize=bool(standardize),
    )
