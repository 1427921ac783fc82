"""Online EM by hand: an empty state, and each batch read, checked and absorbed."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from pgem.families import Binomial, Family, as_family
from pgem.inputs import Data, Inputs, Model, Source, as_start, read
from pgem.inputs.arguments import Context, Features, Missing, PerRow, Response
from pgem.inputs.arrays.matrices import precision_of
from pgem.numerics import is_traced
from pgem.numerics.arrays import (
    as_float,
    cast_leaves,
    on_host,
    require_count,
    require_instance,
)
from pgem.numerics.compilation import executable
from pgem.numerics.linalg import require_matrix_fits
from pgem.numerics.precision import callers_float, default_float, in_data_precision, narrowed
from pgem.online.algorithm import absorb
from pgem.online.state import Average, OnlineState, Schedule, Total
from pgem.penalties import Penalty
from pgem.results import Fit, Params, Schema, warn


@in_data_precision
def init(
    n_features: int,
    *,
    family: Family | str = Binomial(),
    penalty: Penalty | None = None,
    intercept: bool = True,
    schedule: Schedule | None = None,
    burn_in: int | None = None,
    start: Params | Fit | None = None,
    expected_rows: ArrayLike = 0,
    dtype: DTypeLike | None = None,
    forgetting: ArrayLike = 1.0,
) -> OnlineState:
    """The state before any batch.

    Args:
        n_features: the number of columns of X.
        schedule: by default none is needed. Given `PowerSchedule()` or an optax schedule, this is
            the paper's algorithm exactly: S <- (1 - step)·S + step·XᵀΩX/n, and likewise d.
        burn_in: with a schedule, average the iterates after this many batches (Polyak-Ruppert).
        expected_rows: the total weight to come, if known. Early iterates then get only their share
            of the penalty, which speeds convergence when it is strong.
        forgetting: in (0, 1]. Each later batch multiplies a row's weight by this, so that the
            estimate follows a change. The prior is not forgotten.
        dtype: by default float64 where JAX allows it; see `update`.

    The other arguments are those of `pgem.fit`. A negative binomial's r must be given.

    Returns:
        An `OnlineState`, for `update`.

    Raises:
        ValueError: for a family or penalty that online EM cannot fit, or too many parameters.
        TypeError: for a penalty or schedule of another type.

    >>> state = pgem.online.init(1, schedule=pgem.online.PowerSchedule(), burn_in=10)
    >>> state.params.coef.shape
    (1,)
    """
    family = as_family(family)
    require_count("n_features", n_features, 0)
    family.require("Online EM", classes=True)
    dtype = default_float() if dtype is None else jax.dtypes.canonicalize_dtype(dtype)
    shape = (n_features + 1, *family.class_shape)
    require_matrix_fits(math.prod(shape), "Online EM", "Use fit, fit_stream or fit_sgd.")
    if penalty is not None:
        require_instance("penalty", penalty, Penalty, "Ridge(1.0)")
        penalty.require_separable("Online EM")
        penalty.check_shapes((n_features, *family.class_shape))
    if schedule is not None and not callable(schedule):
        raise TypeError(f"schedule must be PowerSchedule() or an optax schedule, not {schedule!r}.")
    if burn_in is not None and (schedule is None or burn_in < 0):
        raise ValueError(
            "burn_in must be 0 or more, and needs a schedule: the default averages nothing."
        )
    if not is_traced(forgetting) and not (
        np.ndim(forgetting) == 0 and 0 < on_host(forgetting) <= 1
    ):
        raise ValueError(f"forgetting must lie in (0, 1], not {forgetting}.")
    forgets = is_traced(forgetting) or on_host(forgetting) < 1
    if forgets and burn_in is not None:
        raise ValueError("An average of all iterates never forgets: pass forgetting or burn_in.")
    settings = cast_leaves((family, penalty), dtype)
    given = None if start is None else as_start(start, (n_features, *family.class_shape), dtype)
    state = _blank(
        *settings,
        given,
        np.zeros(shape, dtype),
        as_float("expected_rows", expected_rows, dtype),
        as_float("forgetting", forgetting if forgets else None, dtype),
        intercept=bool(intercept),
        scheduled=schedule is not None,
    )
    return state.replace(schedule=schedule, burn_in=burn_in)


@executable()
def _blank(
    family: Family,
    penalty: Penalty | None,
    start: Params | None,
    like: ArrayLike,
    expected: Array,
    forgetting: Array | None,
    *,
    intercept: bool,
    scheduled: bool,
) -> OnlineState:
    theta = jnp.zeros_like(like)
    zero = jnp.zeros((), theta.dtype)
    count = jnp.zeros((), jnp.int32)
    empty = Average(jnp.zeros((theta.size, theta.size), theta.dtype), theta, zero)
    state = OnlineState(
        theta=theta,
        shift=jnp.zeros(len(theta) - 1, theta.dtype),
        observed=empty,
        complete=empty if scheduled else None,
        mean_theta=theta,
        anchor=theta,
        root=empty.matrix,
        rooted_at=zero,
        seen=Total(zero, zero),
        distinct=Total(zero, zero),
        expected=zero + expected,
        outcomes=jnp.zeros(family.n_outcomes, theta.dtype),
        n_batches=count,
        n_rejected=count,
        family=family,
        penalty=penalty,
        schedule=None,
        burn_in=None,
        intercept=intercept,
        has_start=start is not None,
        forgetting=forgetting,
        squared_shares=jnp.zeros(2, theta.dtype),
    )
    if start is not None:
        theta = state.coordinates.to_theta(theta.at[0].set(start.intercept).at[1:].set(start.coef))
        theta = jnp.where(state.free, theta, 0)
    return state.replace(theta=theta, iterate=theta if scheduled else None)


def read_batch(state: OnlineState, source: Source) -> Data:
    """Rows for `state`, read as its earlier ones were."""
    known = None if state.schema == Schema() else state.schema
    unsaid = {role: name for role, name in state.role_columns if getattr(source, role) is None}
    source = dataclasses.replace(source, **unsaid)  # type: ignore[arg-type]
    model = Model(state.family, intercept=state.intercept, dtype=state.theta.dtype)
    data = read(source, model, known, more_to_come=True)
    if data.shape[1] != len(state.shift):
        raise ValueError(f"X has {data.shape[1]} columns, but the state has {len(state.shift)}.")
    if data.model.intercept != state.intercept:
        raise ValueError("The formula has no intercept: make the state with intercept=False.")
    if known is not None and known.offset_source and source.offset is None:
        warn("Earlier batches had an offset, but this one has none.")
    schema = data.schema._replace(
        offset_source=data.schema.offset_source or source.offset is not None
    )
    return dataclasses.replace(
        data, model=dataclasses.replace(data.model, penalty=state.penalty), schema=schema
    )


def absorb_batch(
    state: OnlineState, data: Data, inputs: Inputs, repeat: ArrayLike, first_row: int = 0
) -> OnlineState:
    """`absorb`, which outside transformations raises if the batch is rejected."""
    bare = state.unnamed().replace(n_dropped=None)
    updated = absorb(bare, inputs.replace(may_be_empty=True), repeat, first_row == 0)
    if not is_traced(updated) and int(updated.n_rejected) > int(state.n_rejected):
        data.explain(first_row, may_be_empty=True)
    # A scan needs the state to keep its structure.
    schema = state.schema._replace(names=data.schema.names) if is_traced(updated) else data.schema
    return updated.described(schema).replace(n_dropped=state.n_dropped)


def counting_dropped(state: OnlineState, data: Data, repeat: ArrayLike) -> OnlineState:
    if data.n_dropped is None or is_traced(state) or repeat:
        return state
    earlier = 0 if state.n_dropped is None else int(state.n_dropped)
    return state.replace(n_dropped=jax.device_put(np.int32(earlier + int(data.n_dropped))))


@in_data_precision
def update(
    state: OnlineState,
    X: Features,
    y: Response,
    *,
    trials: PerRow = None,
    weights: PerRow = None,
    offset: PerRow = None,
    repeat: ArrayLike = False,
    missing: Missing = "raise",
    context: Context = None,
) -> OnlineState:
    """Add a batch to the averages, and move to their minimum. It can be jitted and scanned.

    With `jax_enable_x64` off, a first batch in float32 makes the state float32.

    Args:
        state: from `init`, or from the last update.
        X: the batch's features, as in `pgem.fit`.
        y: its response.
        repeat: whether these rows have been seen before, as on a second pass. They then improve the
            estimate, but do not shrink its error bars or the prior's share.

    The other arguments are those of `pgem.fit`.

    Returns:
        The next state. Under a transformation, a batch with bad values only adds 1 to `n_rejected`.

    Raises:
        ValueError: for an empty batch or wrong shapes, and outside transformations for bad values.

    >>> int(pgem.online.update(pgem.online.init(1), [[0.0], [1.0]], [0, 1]).n_rows)
    2
    """
    source = Source(X, y, trials, weights, offset, missing, context)
    data = read_batch(state, source)
    if data.shape[0] == 0:
        raise ValueError("X has no rows.")
    is_wider = data.dtype == np.float64 and precision_of(data.X) == callers_float() == np.float32
    if is_wider and on_host(state.n_batches) == 0:
        data = read_batch(state := narrowed(state), source)
    inputs = data.padded_in_rows()
    return counting_dropped(absorb_batch(state, data, inputs, repeat), data, repeat)
