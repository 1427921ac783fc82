"""`pgem.augment`: the E-step of Scott & Sun (2013), for a predictor from any model."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pgem.families import Binomial, Family, as_family
from pgem.families.sites import Sites
from pgem.inputs.arrays.matrices import precision_of
from pgem.numerics import finite_or_zero, non_negative, per_row
from pgem.numerics.arrays import (
    Check,
    as_float,
    as_key,
    as_numbers,
    cast_leaves,
    is_known_false,
)
from pgem.numerics.compilation import executable
from pgem.numerics.precision import in_data_precision
from pgem.numerics.settings import usual_promotion


class _Cells(NamedTuple):
    y: Array
    eta: Array
    trials: Array | None
    weights: Array
    variance: Array | None


@in_data_precision
def augment(
    y: ArrayLike,
    eta: ArrayLike,
    *,
    family: Family | str = Binomial(),
    trials: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    variance: ArrayLike = 0,
    key: Array | int | None = None,
) -> Sites:
    """Replace the likelihood of each cell by a quadratic in its predictor.

    For every e, weight·log p(y | e) >= constant + kappa·e - omega·e²/2, with equality at `eta`.
    So any method for normal observations of e, such as a Kalman smoother, makes an M-step.

    Args:
        y: the responses. For a multinomial, labels from 0 up, or counts in eta's shape.
        eta: the log odds, or the log of a mean count, in any shape. For a multinomial its last axis
            holds the classes, and each site is that of one class given the others.
        family: binomial, multinomial, or negative binomial with r known.
        trials: binomial trials; by default 1.
        weights: of the cells. One of weight 0 is all zeros, whatever y holds.
        variance: of eta under a variational posterior. The bound is then the one whose mean under
            that posterior is highest, and lies lower at `eta` itself.
        key: if given, omega is a draw from its conditional, for a Gibbs sampler. The quadratic
            still equals the log-likelihood at `eta`, but is no bound.

    Returns:
        `Sites`, in the shape to which the arguments broadcast. Under a transformation, those of a
        cell with a bad value are NaN.

    Raises:
        ValueError: for a family with no Polya-Gamma form, for both a `variance` and a `key`, and
            outside transformations for bad values.

    >>> pgem.augment([0, 3], [0.0, 0.0], trials=4).kappa.tolist()
    [-2.0, 1.0]
    """
    family = as_family(family)
    eta = as_numbers("eta", eta)
    if family.infers_classes and eta.ndim:
        family = family.with_classes(eta.shape[-1])
    family.require("augment", classes=True)
    if trials is not None and not family.has_trials:
        raise ValueError(f"{type(family).__name__} takes no trials=.")
    if family.class_shape and eta.shape[-1:] != family.class_shape:
        raise ValueError(f"eta has shape {eta.shape}; it must end in {family.class_shape}.")
    is_certain = isinstance(variance, int | float) and variance == 0
    if key is not None and not is_certain:
        raise ValueError("Pass variance= for a variational step or key= for a draw, not both.")
    given = y, eta, trials, 1 if weights is None else weights, None if is_certain else variance
    dtype = precision_of(eta)
    cells = _Cells._make(map(as_float, _Cells._fields, given, [dtype] * len(given)))
    family = cast_leaves(family, dtype)
    sites, valid = _augment(family, cells, None if key is None else as_key(key))
    if is_known_false(valid):
        with usual_promotion():
            messages = (check.message() for check in _checks(family, _in_rows(family, cells)[0]))
            raise ValueError(next(filter(None, messages)))
    return sites


def _in_rows(family: Family, cells: _Cells) -> tuple[_Cells, tuple[int, ...]]:
    """Broadcast and flattened; and the shape that eta then had."""
    classes = family.class_shape
    y_classes = classes if cells.y.ndim >= cells.eta.ndim else ()
    if cells.y.shape[cells.y.ndim - len(y_classes) :] != y_classes:
        raise ValueError(
            f"y has shape {cells.y.shape}. Counts end in {classes}, and labels have no such axis."
        )
    ends = _Cells(y_classes, classes, (), (), classes)  # type: ignore[arg-type]
    given = [(own, end) for own, end in zip(cells, ends, strict=True) if own is not None]
    try:
        shape = np.broadcast_shapes(*(own.shape[: own.ndim - len(end)] for own, end in given))  # type: ignore[arg-type]
    except ValueError:
        shapes = {k: v.shape for k, v in cells._asdict().items() if v is not None}
        raise ValueError(f"The shapes do not broadcast: {shapes}.") from None
    rows = (
        None if own is None else jnp.broadcast_to(own, (*shape, *end)).reshape(-1, *end)  # type: ignore[misc]
        for own, end in zip(cells, ends, strict=True)
    )
    return _Cells._make(rows), (*shape, *classes)


def _checks(family: Family, rows: _Cells) -> Iterator[Check]:
    ok = jnp.isfinite(rows.weights) & (rows.weights >= 0)
    yield Check("weights", rows.weights, ok, "it must be finite and not negative.", ("cell",))
    checks = [
        Check(name, values, jnp.isfinite(values), "give that cell a weight of 0.")
        for name, values in rows._asdict().items()
        if values is not None
    ]
    if rows.variance is not None:
        checks += [Check("variance", rows.variance, rows.variance >= 0, "it cannot be negative.")]
    for check in (*checks, *family.checks(rows.y, rows.trials)):
        ok = jnp.asarray(check.ok)
        ok = ok | per_row(rows.weights == 0, ok) if ok.ndim else ok
        yield check._replace(ok=ok, axes=("cell", "class"))


@executable()
def _augment(family: Family, cells: _Cells, key: Array | None) -> tuple[Sites, Array]:
    rows, shape = _in_rows(family, cells)
    valid = jnp.ones(len(rows.weights), bool)
    for ok in (jnp.asarray(check.ok) for check in _checks(family, rows)):
        valid &= ok.all(axis=tuple(range(1, ok.ndim)))
    y, eta, trials, weights, variance = jax.tree.map(finite_or_zero, rows)
    weights = non_negative(weights)
    log_probs = weights * family.log_probs(y, trials, eta)
    sites = Sites.of(family.bind(y, trials, weights), eta, log_probs, variance, key)
    shown = jax.tree.map(lambda own: jnp.where(per_row(valid, own), own, jnp.nan), sites)
    return jax.tree.map(lambda own: own.reshape(shape), shown), valid.all()
