"""The one place where arguments are converted and checked.

Shapes and options raise at once. Values are `Check`s, which a traced program reduces to a status
and which `Inputs.raise_if_invalid` turns into a message.
"""

from collections.abc import Iterator
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.arrays import Check, as_float, as_numbers, cast_leaves, default_float
from pgem.design import Dense, Design
from pgem.design.sparse import Sparse
from pgem.families import Binomial, Family
from pgem.frames import Names, as_matrix, columns_of
from pgem.linalg import require_matrix_fits
from pgem.numerics import is_traced, per_row
from pgem.penalties import Firth, Penalty
from pgem.penalties.base import non_negative
from pgem.pytree import Pytree, static
from pgem.results import Fit, Params

_NOT_FINITE = "drop or impute it, or give its row a weight of 0."


def as_matrix_like(X: Any, names: Names = None) -> Any:
    """An array, or a SciPy or BCOO matrix. A table's columns are put in the order of `names`."""
    if type(X).__name__ == "BCSR":
        X = X.to_bcoo()
    if type(X).__name__ == "BCOO":
        X = X.update_layout(n_batch=0, n_dense=0)
        if X.ndim == 2 and not is_traced(X):
            from scipy.sparse import coo_array

            indices = np.asarray(X.indices)
            stored = (indices < X.shape).all(axis=1)
            X = coo_array((np.asarray(X.data)[stored], indices[stored].T), X.shape)
    elif (columns := X if isinstance(X, dict) else columns_of(X)) is not None:
        X = as_matrix(columns, len(X), names)
    elif not hasattr(X, "tocsr"):
        X = as_numbers("X", X)
    if X.ndim != 2:
        hint = " For a single column, pass X[:, None]." if X.ndim == 1 else ""
        raise ValueError(f"X must have shape (rows, columns), not {X.shape}.{hint}")
    return X


def as_design(X: Any, names: Names = None, dtype: Any = None) -> Design:
    """X as a design: by default in its own precision, at least float32, or JAX's for integers."""
    X = as_matrix_like(X, names)
    as_numbers("X", np.zeros((), X.dtype))
    if dtype is None:
        is_single = jnp.issubdtype(X.dtype, jnp.floating) and X.dtype.itemsize <= 4
        dtype = np.float32 if is_single else default_float()
    if hasattr(X, "tocsr"):
        return Sparse.of_scipy(X, dtype)
    if hasattr(X, "nse"):
        return Sparse.of_traced(X, dtype)
    return Dense.of(as_float("X", X, dtype))


def require_count(name: str, value: Any, least: int = 1) -> None:
    if not (isinstance(value, int | np.integer) and value >= least):
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")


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
    may_be_empty: bool = static(default=False)  # as one batch among many may

    @property
    def live(self) -> Array | None:
        return None if self.weights is None else self.weights > 0

    def checks(self) -> Iterator[Check]:
        """Every condition on values, except that X is finite: its first product shows that."""
        if self.weights is not None:
            ok = jnp.isfinite(self.weights) & (self.weights >= 0)
            yield Check("weights", self.weights, ok, "weights must be finite and not negative.")
            some = jnp.any(self.weights > 0) | self.may_be_empty
            yield Check("weights", None, some, "are all 0: no row is left.")
        by_row = [
            Check(name, values, jnp.isfinite(values), _NOT_FINITE)
            for name in ("y", "trials", "offset")
            if (values := getattr(self, name)) is not None
        ]
        for check in (*by_row, *self.family.checks(self.y, self.trials)):
            if self.live is not None and jnp.ndim(check.ok) > 0:
                check = check._replace(ok=check.ok | ~per_row(self.live, check.ok))
            yield check
        if self.trials is not None and not self.may_be_empty:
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

    def raise_if_invalid(self, names: Names = None, first_row: int = 0) -> None:
        """Name the first bad value. Slow and not traceable: call it once a fit has failed."""
        if not getattr(self.y, "is_fully_addressable", True):
            raise ValueError(
                "Some process holds NaN, infinity or a value out of range. To find it, fit each "
                "one's rows alone."
            )
        for check in self.checks():
            if message := check.message(first_row):
                raise ValueError(message)
        if place := self.design.first_non_finite(self.live):
            row, column = place[0] + first_row, place[1] if names is None else repr(names[place[1]])
            raise ValueError(f"X is NaN or infinite at row {row}, column {column}: {_NOT_FINITE}")

    def explain(self, names: Names = None, first_row: int = 0) -> NoReturn:
        """Raise the reason for INVALID_INPUT."""
        self.raise_if_invalid(names, first_row)
        raise ValueError(
            f"X or start holds values too large or too small for {self.y.dtype}: rescale the "
            "columns of X."
        )

    def usable_weights(self) -> Array:
        return (
            jnp.ones(len(self.y), self.y.dtype)
            if self.weights is None
            else non_negative(self.weights)
        )

    def usable_offset(self) -> Any:
        return finite_or_zero(self.offset)

    def predictor(self, theta: Array, counted: Array) -> Array:
        """Z·theta + offset, and 0 in the rows that are not `counted`."""
        eta = self.design.matvec(theta)
        return jnp.where(
            per_row(counted, eta), eta if self.offset is None else eta + self.offset, 0
        )


def finite_or_zero(values: Array | None) -> Any:
    return None if values is None else jnp.where(jnp.isfinite(values), values, 0)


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
    names: Names = None,
    dtype: Any = None,
) -> Inputs:
    require_instance("family", family, Family, "Binomial()")
    for name, flag in (("intercept", intercept), ("standardize", standardize)):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False (static under jit), not {flag!r}.")
    design = as_design(X, names, dtype)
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
    if isinstance(penalty, Firth):
        if not isinstance(family, Binomial):
            raise ValueError("Firth() is for the binomial. Use Ridge or Normal for other families.")
        require_matrix_fits(d, "Firth()", "Use Ridge.")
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
