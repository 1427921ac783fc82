"""Online EM.

The paper averages each row's complete-data quadratic. Those have too much curvature where |psi| is
large, so the poor early iterates at which they were taken are slow to be forgotten. The observed
curvature has no such fault, but is unsafe while a row's predictor is still unknown. So by default
each row gets a blend that moves from omega to the observed curvature as its predictor's variance
falls, and early rows are forgotten only as fast as the iterates' wandering calls for.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.arrays import cast_leaves, default_float
from pgem.compilation import quick_jit
from pgem.design import Design
from pgem.families import Binomial, Family, RowCurvature
from pgem.frames import names_of
from pgem.inputs import Inputs, as_start, gather_inputs, require_instance
from pgem.linalg import require_matrix_fits
from pgem.numerics import inner, is_traced, matmul, per_row, select, when
from pgem.online.m_step import maximise
from pgem.online.state import Average, OnlineState, Total
from pgem.penalties import Penalty
from pgem.problem import likelihood_of
from pgem.results import Fit, Params

# A row's share of omega is this times its predictor's variance.
_CAUTION = 0.5
# Rows count in proportion to (rows before them)^a, where a is this times the typical predictor's
# distance from where it should have been expanded, up to a limit.
_FORGETTING, _MOST_FORGETTING = 2.0, 2.0
# Random directions from which the predictors' variances are estimated.
_PROBES = 8


def init(
    n_features: int,
    *,
    family: Family = Binomial(),
    penalty: Penalty | None = None,
    intercept: bool = True,
    schedule: Callable[[Any], Any] | None = None,
    burn_in: int | None = None,
    start: Params | Fit | None = None,
    expected_rows: Any = 0,
    dtype: Any = None,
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

    >>> state = pgem.online.init(1, schedule=pgem.online.PowerSchedule(), burn_in=10)
    >>> state.params.coef.shape
    (1,)
    """
    require_instance("family", family, Family, "Binomial()")
    family.require("Online EM", classes=True)
    dtype = default_float() if dtype is None else jnp.zeros((), dtype).dtype
    shape = (n_features + 1, *family.class_shape)
    require_matrix_fits(size := math.prod(shape), "Online EM", "Use fit or fit_sgd.")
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
    zero, theta, count = jnp.zeros((), dtype), jnp.zeros(shape, dtype), jnp.zeros((), jnp.int32)
    empty = Average(jnp.zeros((size, size), dtype), theta, zero)
    state = OnlineState(
        theta=theta,
        shift=jnp.zeros(n_features, dtype),
        observed=empty,
        complete=None if schedule is None else empty,
        mean_theta=theta,
        anchor=theta,
        root=empty.matrix,
        rooted_at=zero,
        seen=Total(zero, zero),
        distinct=Total(zero, zero),
        expected=zero + expected_rows,
        outcomes=jnp.zeros(family.n_outcomes, dtype),
        n_batches=count,
        n_rejected=count,
        family=cast_leaves(family, dtype),
        penalty=cast_leaves(penalty, dtype),
        schedule=schedule,
        burn_in=burn_in,
        intercept=bool(intercept),
        has_start=start is not None,
    )
    if (given := as_start(start, theta[1:].shape, dtype)) is None:
        return state
    theta = state.coordinates.to_theta(theta.at[0].set(given.intercept).at[1:].set(given.coef))
    return state.replace(theta=jnp.where(state.free, theta, 0))


def batch_inputs(state: OnlineState, X: Any, y: Any, **rows: Any) -> Inputs:
    model: dict[str, Any] = {
        "family": state.family,
        "intercept": state.intercept,
        "names": state.names,
    }
    inputs = gather_inputs(X, y, **model, **rows, dtype=state.theta.dtype)
    if (p := inputs.design.shape[1] - 1) != len(state.shift):
        raise ValueError(f"X has {p} columns, but the state has {len(state.shift)}.")
    return inputs.replace(penalty=state.penalty, may_be_empty=True)


def update(
    state: OnlineState,
    X: Any,
    y: Any,
    *,
    trials: Any = None,
    weights: Any = None,
    offset: Any = None,
    repeat: Any = False,
) -> OnlineState:
    """One E-step on a batch, and one M-step. Pure, so it can be jitted and scanned.

    Set `repeat` for rows that have been seen before, as on a second pass: they improve the
    estimate, but do not shrink its error bars or the prior's share.

    A bad batch raises `ValueError`. Under a transformation it only adds 1 to `n_rejected`.

    >>> int(pgem.online.update(pgem.online.init(1), [[0.0], [1.0]], [0, 1]).n_rows)
    2
    """
    state = state.replace(names=state.names or names_of(X))
    inputs = batch_inputs(state, X, y, trials=trials, weights=weights, offset=offset)
    updated = jitted_absorb(state, inputs, repeat)
    if not is_traced(updated) and updated.n_rejected > state.n_rejected:
        inputs.explain(state.names)
    return updated


def absorb(state: OnlineState, inputs: Inputs, repeat: Any) -> OnlineState:
    weights = inputs.usable_weights()
    likelihood, total, before = likelihood_of(inputs, weights), jnp.sum(weights), state
    design, first = inputs.design.restricted(inputs.live), state.n_batches == 0

    def begin(_: Any) -> tuple[Array, Array]:
        """The first batch settles where columns are measured from, and the first intercept."""
        shift = design.centred(shift=state.intercept).shift
        theta = state.replace(shift=shift).coordinates.to_theta(state.theta)
        if not state.has_start:
            theta = theta.at[0].set(likelihood.null_intercept(inputs.usable_offset()))
        return jnp.where(state.free, theta, 0), shift

    theta, shift = when(first, begin, (state.theta, state.shift))
    design, seen = design.replace(shift=shift), state.seen.plus(total)
    distinct = state.distinct.plus(jnp.where(repeat & ~first, 0, total))

    eta = inputs.replace(design=design).predictor(theta, weights > 0)
    gradient = design.rmatvec(likelihood.gradient(eta)) / total

    def matrix(rows: RowCurvature) -> Array:
        return design.gram(rows.diagonal, rows.coupling) / total

    variance = _predictor_variance(state, design)
    share = per_row(jnp.minimum(_CAUTION * variance, 1), eta)
    blend = likelihood.curvature(eta).toward(likelihood.cautious_weights(eta), share)
    drift = jnp.where(per_row(weights > 0, eta), design.matvec(theta - state.anchor), 0)
    # A quadratic's gradient errs by the square of the distance from where it was taken.
    spread = jnp.sum(per_row(weights, eta) * drift**2) / total
    spread += jnp.sqrt(inner(weights, variance) / total)
    power = 1 + jnp.minimum(_FORGETTING * spread, _MOST_FORGETTING)
    step = -jnp.expm1(power * jnp.log1p(-jnp.minimum(total / seen.value, 1)))
    curvature = matrix(blend)
    if state.family.symmetric:  # omega would resist moving all classes together, which no row does
        blocks = curvature.reshape(theta.shape * 2)
        blocks -= jnp.mean(blocks, axis=1, keepdims=True)
        curvature = (blocks - jnp.mean(blocks, axis=3, keepdims=True)).reshape(curvature.shape)
    observed, complete = state.observed.absorb(step, curvature, gradient), state.complete
    state = state.replace(anchor=state.anchor + step * (theta - state.anchor))
    if complete is not None and state.schedule is not None:
        step = jnp.clip(jnp.asarray(state.schedule(state.n_batches), eta.dtype), 0, 1)
        complete = complete.absorb(step, matrix(RowCurvature(likelihood.omega(eta))), gradient)

    counts = {"seen": seen, "distinct": distinct, "n_batches": state.n_batches + 1}
    state = state.replace(theta=theta, shift=shift, observed=observed, complete=complete, **counts)
    state = maximise(state).replace(outcomes=state.outcomes + likelihood.totals())
    valid = inputs.valid() & jnp.isfinite(eta).all()
    valid &= (total == 0) | jnp.isfinite(state.theta + state.observed.gradient).all()
    before = before.replace(n_rejected=before.n_rejected + (~valid).astype(jnp.int32))
    return select(valid & (total > 0), state, before)


jitted_absorb = quick_jit(absorb)


def _predictor_variance(state: OnlineState, design: Design) -> Array:
    """(n,) roughly, and no more than 4. A row with a column that is new gets the most."""
    noise = np.random.default_rng(0).standard_normal((state.theta.size, _PROBES))
    probes = matmul(state.root, noise.astype(state.root.dtype)) * state.free.reshape(-1, 1)
    moves = design.matvec(probes.reshape(len(state.theta), -1))
    moves = moves.reshape(len(moves), -1, _PROBES)
    if state.theta.ndim == 2:
        moves -= jnp.mean(moves, axis=1, keepdims=True)
    return jnp.fmin(jnp.mean(moves**2, axis=(1, 2)) / state.seen.value, 4)
