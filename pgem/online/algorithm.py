"""Online EM.

The paper averages each row's complete-data quadratic. Those have too much curvature where |psi| is
large, so the poor early iterates at which they were taken are slow to be forgotten. The observed
curvature has no such fault, but is unsafe while a row's predictor is still unknown. So by default
each row gets a blend that moves from omega to the observed curvature as its predictor's variance
falls, and early rows are forgotten only as fast as the iterates' wandering calls for.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from pgem.design import Design
from pgem.families import Binomial, Family, Likelihood, RowCurvature, as_family
from pgem.inputs import Data, Inputs, Model, Source, as_start, read
from pgem.inputs.arguments import Context, Features, Missing, PerRow, Response
from pgem.numerics import inner, is_traced, loop, matmul, per_row, select, when
from pgem.numerics.arrays import (
    as_float,
    cast_leaves,
    default_float,
    require_count,
    require_instance,
)
from pgem.numerics.compilation import kernel
from pgem.numerics.linalg import require_matrix_fits
from pgem.online.m_step import maximise
from pgem.online.state import Average, OnlineState, Schedule, Total
from pgem.penalties import Penalty
from pgem.results import Fit, Params, Schema, warn

# A row's share of omega is this times its predictor's variance.
_CAUTION = 0.5
# Below this variance the share falls faster. omega far exceeds a rare event's curvature, so a trace
# of it would leave error bars too narrow.
_WELL_KNOWN = 0.5
# Rows count in proportion to (rows before them)^a, where a is this times the typical predictor's
# distance from where it should have been expanded, up to a limit.
_FORGETTING = 2.0
_MOST_FORGETTING = 2.0
# Random directions from which the predictors' variances are estimated.
_PROBES = 8
# A batch is expanded again about the new estimate while that moves its typical predictor by more
# than this. Early curvature would otherwise be that of smaller coefficients, and error bars narrow.
_SETTLED = 0.15
# And while the expansion's error, the square of that move, is over this many standard errors.
_TOLERATED = 0.1
_MOST_ATTEMPTS = 6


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
) -> OnlineState:
    """The state before any batch.

    Args:
        n_features: the number of columns of X.
        schedule: by default none is needed. Given `PowerSchedule()` or an optax schedule, this is
            the paper's algorithm exactly: S <- (1 - step)·S + step·XᵀΩX/n, and likewise d.
        burn_in: with a schedule, average the iterates after this many batches (Polyak-Ruppert).
        expected_rows: the total weight to come, if known. Early iterates then get only their share
            of the penalty, which speeds convergence when it is strong.
        dtype: by default JAX's.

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
    settings = cast_leaves((family, penalty), dtype)
    given = None if start is None else as_start(start, (n_features, *family.class_shape), dtype)
    state = _blank(
        *settings,
        given,
        np.zeros(shape, dtype),
        as_float("expected_rows", expected_rows, dtype),
        intercept=bool(intercept),
        scheduled=schedule is not None,
    )
    return state.replace(schedule=schedule, burn_in=burn_in)


@kernel()
def _blank(
    family: Family,
    penalty: Penalty | None,
    start: Params | None,
    like: ArrayLike,
    expected: Array,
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
    )
    if start is None:
        return state
    theta = state.coordinates.to_theta(theta.at[0].set(start.intercept).at[1:].set(start.coef))
    return state.replace(theta=jnp.where(state.free, theta, 0))


def read_batch(state: OnlineState, source: Source) -> Data:
    """Rows for `state`, read as its earlier ones were."""
    known = None if state.schema == Schema() else state.schema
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
    updated = absorb(bare, inputs.replace(may_be_empty=True), repeat)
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
    """One E-step on a batch, and one M-step. Pure, so it can be jitted and scanned.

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
    data = read_batch(state, Source(X, y, trials, weights, offset, missing, context))
    if data.shape[0] == 0:
        raise ValueError("X has no rows.")
    inputs = data.padded_in_rows()
    return counting_dropped(absorb_batch(state, data, inputs, repeat), data, repeat)


@kernel(rounds=100)
def absorb(state: OnlineState, inputs: Inputs, repeat: ArrayLike) -> OnlineState:
    weights = inputs.usable_weights()
    likelihood = inputs.likelihood(weights)
    total = jnp.sum(weights)
    before = state
    design = inputs.design.restricted(inputs.live)
    first = state.n_batches == 0

    def begin(_: object) -> tuple[Array, Array]:
        """The first batch settles where columns are measured from, and the first intercept."""
        shift = design.centred(shift=state.intercept).shift
        theta = state.replace(shift=shift).coordinates.to_theta(state.theta)
        if not state.has_start:
            theta = theta.at[0].set(likelihood.null_intercept(inputs.usable_offset()))
        return jnp.where(state.free, theta, 0), shift

    theta, shift = when(first, begin, (state.theta, state.shift))
    inputs = inputs.replace(design=design.replace(shift=shift))
    counted = state.replace(
        theta=theta,
        shift=shift,
        seen=state.seen.plus(total),
        distinct=state.distinct.plus(jnp.where(jnp.logical_and(repeat, ~first), 0, total)),
        outcomes=state.outcomes + likelihood.totals(),
        n_batches=state.n_batches + 1,
    )

    def again(last: _Attempt) -> _Attempt:
        about = counted.moved_to(last.state.theta)
        state = maximise(_expect(about, inputs, likelihood, weights, last.eta, last.variance))
        eta = inputs.predictor(state.theta, weights > 0)
        squared_move = jnp.sum(per_row(weights, eta) * (eta - last.eta) ** 2) / total
        assumed = inner(weights, last.variance) / total
        unsettled = squared_move > jnp.minimum(_SETTLED**2, _TOLERATED * jnp.sqrt(assumed))
        unsettled |= assumed >= _WELL_KNOWN  # omega has then kept the move short
        variance = when(
            unsettled, lambda _: _predictor_variance(state, inputs.design), last.variance
        )
        # Rows too few to pin the predictor down would only lead it astray.
        wanted = unsettled & (inner(weights, variance) < _WELL_KNOWN * total)
        return _Attempt(state, eta, variance, jnp.where(wanted, last.left - 1, 0))

    eta = inputs.predictor(theta, weights > 0)
    attempts = jnp.int32(_MOST_ATTEMPTS if state.schedule is None else 1)
    variance = _predictor_variance(state, inputs.design)
    start = _Attempt(state.replace(theta=theta), eta, variance, attempts)
    state = loop(lambda attempt: attempt.left > 0, again, start).state
    valid = inputs.valid() & jnp.isfinite(eta).all()
    valid &= (total == 0) | jnp.isfinite(state.theta + state.observed.gradient).all()
    before = before.replace(n_rejected=before.n_rejected + (~valid).astype(jnp.int32))
    return select(valid & (total > 0), state, before)


class _Attempt(NamedTuple):
    state: OnlineState
    eta: Array
    variance: Array
    left: Array


def _expect(
    state: OnlineState,
    inputs: Inputs,
    likelihood: Likelihood,
    weights: Array,
    eta: Array,
    variance: Array,
) -> OnlineState:
    """The E-step: the averages with a batch's quadratic about theta, which has been counted."""
    design = inputs.design
    theta = state.theta
    total = jnp.sum(weights)
    gradient = design.rmatvec(likelihood.gradient(eta)) / total

    def matrix(rows: RowCurvature) -> Array:
        return design.gram(rows.diagonal, rows.coupling) / total

    share = jnp.minimum(_CAUTION * variance, 1)
    if state.schedule is None:  # a schedule's iterates lag, and stay in need of damping
        share *= jnp.minimum(variance / _WELL_KNOWN, 1)
    share = per_row(share, eta)
    blend = likelihood.curvature(eta).toward(likelihood.cautious_weights(eta), share)
    drift = jnp.where(per_row(weights > 0, eta), design.matvec(theta - state.anchor), 0)
    # A quadratic's gradient errs by the square of the distance from where it was taken.
    spread = jnp.sum(per_row(weights, eta) * drift**2) / total
    spread += jnp.sqrt(inner(weights, variance) / total)
    power = 1 + jnp.minimum(_FORGETTING * spread, _MOST_FORGETTING)
    step = -jnp.expm1(power * jnp.log1p(-jnp.minimum(total / state.seen.value, 1)))
    curvature = matrix(blend)
    if state.family.symmetric:  # omega would resist moving all classes together, which no row does
        blocks = curvature.reshape(theta.shape * 2)
        blocks -= jnp.mean(blocks, axis=1, keepdims=True)
        curvature = (blocks - jnp.mean(blocks, axis=3, keepdims=True)).reshape(curvature.shape)
    observed = state.observed.absorb(step, curvature, gradient)
    complete = state.complete
    anchor = state.anchor + step * (theta - state.anchor)
    if complete is not None and state.schedule is not None:
        step = jnp.clip(jnp.asarray(state.schedule(state.n_batches - 1), eta.dtype), 0, 1)
        complete = complete.absorb(step, matrix(RowCurvature(likelihood.omega(eta))), gradient)
    return state.replace(observed=observed, complete=complete, anchor=anchor)


def _predictor_variance(state: OnlineState, design: Design) -> Array:
    """(n,) roughly, and no more than 4. A row with a column that is new gets the most."""
    noise = np.random.default_rng(0).standard_normal((state.theta.size, _PROBES))
    probes = matmul(state.root, noise.astype(state.root.dtype)) * state.free.reshape(-1, 1)
    moves = design.matvec(probes.reshape(len(state.theta), -1))
    moves = moves.reshape(len(moves), -1, _PROBES)
    if state.theta.ndim == 2:
        moves -= jnp.mean(moves, axis=1, keepdims=True)
    return jnp.fmin(jnp.mean(moves**2, axis=(1, 2)) / state.seen.value, 4)
