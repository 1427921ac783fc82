"""Online EM.

The paper averages each row's complete-data quadratic. Those have too much curvature where |psi| is
large, so the poor early iterates at which they were taken are slow to be forgotten. The observed
curvature has no such fault, but is unsafe while a row's predictor is still unknown. So by default
each row gets a blend that moves from omega to the observed curvature as its predictor's variance
falls, and early rows are forgotten only as fast as the iterates' wandering calls for.

Under a schedule the paper's own recursion runs beside that one, which still gives the error bars.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pgem.design import Design
from pgem.families import Likelihood, RowCurvature
from pgem.inputs import Inputs
from pgem.numerics import inner, matmul, non_negative, per_row, root_of, select, when
from pgem.numerics.compilation import executable
from pgem.numerics.control import counted
from pgem.online import tuning
from pgem.online.m_step import maximise, maximise_exactly
from pgem.online.state import OnlineState


@executable(rounds=100)
def absorb(
    state: OnlineState, inputs: Inputs, repeat: ArrayLike, is_new: ArrayLike = True
) -> OnlineState:
    """The state after one more batch; or unless that `is_new`, after more rows of the last one."""
    weights = inputs.usable_weights()
    likelihood = inputs.likelihood(weights)
    total = jnp.sum(weights)
    rejected = state.replace(n_rejected=state.n_rejected + 1)
    before = _forgotten(state, is_new, repeat)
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
    batch = _Batch(
        inputs.replace(design=design.replace(shift=shift)),
        likelihood,
        weights,
        jnp.where(total > 0, total, 1),
    )
    counted_in = before.replace(
        theta=theta,
        iterate=state.iterate if state.iterate is None else jnp.where(first, theta, state.iterate),
        shift=shift,
        seen=before.seen.plus(batch.total),
        distinct=before.distinct.plus(jnp.where(jnp.logical_and(repeat, ~first), 0, total)),
        outcomes=before.outcomes + likelihood.totals(),
        n_batches=state.n_batches + 1,
    )
    eta = batch.predictor(theta)
    variance = _predictor_variance(before, batch.inputs.design)
    # The start is trusted as a place to expand about.
    state = _observe(counted_in, batch, eta, jnp.where(first, tuning.UNKNOWN_VARIANCE, variance))
    if state.schedule is not None:
        state = _by_the_schedule(state, batch)

    valid = inputs.valid() & jnp.isfinite(eta).all()
    valid &= (total == 0) | jnp.isfinite(state.theta + state.observed.gradient).all()
    if state.iterate is not None:
        valid &= (total == 0) | jnp.isfinite(state.iterate).all()
    if state.forgetting is not None:
        valid &= (state.forgetting > 0) & (state.forgetting <= 1)
    return select(valid, select(total > 0, state, before), rejected)


class _Batch(NamedTuple):
    inputs: Inputs
    likelihood: Likelihood
    weights: Array
    total: Array  # of those, or 1 if they are all 0

    def predictor(self, theta: Array) -> Array:
        return self.inputs.predictor(theta, self.weights > 0)

    def mean(self, values: Array) -> Array:
        return jnp.sum(per_row(self.weights, values) * values) / self.total

    def typical(self, variance: Array) -> Array:
        return self.mean(jnp.minimum(variance, tuning.UNKNOWN_VARIANCE))

    def matrix(self, rows: RowCurvature) -> Array:
        return self.inputs.design.gram(rows.diagonal, rows.coupling) / self.total

    def gradient(self, rows: Array) -> Array:
        return self.inputs.design.rmatvec(rows) / self.total


def _forgotten(state: OnlineState, is_new: ArrayLike, repeat: ArrayLike) -> OnlineState:
    """The averages stay as they are, and stand for fewer rows."""
    if state.forgetting is None:
        return state
    factor = jnp.where(is_new, state.forgetting, 1)
    return state.replace(
        seen=state.seen.times(factor),
        distinct=state.distinct.times(jnp.where(repeat, 1, factor)),  # repeats only renew rows
        rooted_at=factor * state.rooted_at,
    )


def _by_the_schedule(state: OnlineState, batch: _Batch) -> OnlineState:
    """Algorithm 2 of the paper."""
    paper = state.as_scheduled()
    assert state.schedule is not None
    eta = batch.predictor(paper.theta)
    step = jnp.clip(jnp.asarray(state.schedule(state.n_batches - 1), eta.dtype), 0, 1)
    matrix = batch.matrix(RowCurvature(batch.likelihood.omega(eta)))  # E-step
    complete = paper.observed.absorb(step, matrix, batch.gradient(batch.likelihood.gradient(eta)))
    paper = maximise_exactly(paper.replace(observed=complete))  # M-step
    averaged = 1 if state.burn_in is None else jnp.maximum(state.n_batches - state.burn_in, 1)
    nudge = (paper.theta - state.mean_theta) / jnp.asarray(averaged, eta.dtype)
    return state.replace(
        iterate=paper.theta, complete=paper.observed, mean_theta=state.mean_theta + nudge
    )


class _Expansion(NamedTuple):
    state: OnlineState
    eta: Array
    variance: Array
    wanted: Array  # whether another should follow


def _observe(state: OnlineState, batch: _Batch, eta: Array, variance: Array) -> OnlineState:
    """Add the batch's quadratic to `observed`, and move theta to the minimum."""

    def again(last: _Expansion) -> _Expansion:
        about = state.moved_to(last.state.theta)
        moved = maximise(_expect(about, batch, last.eta, last.variance))
        eta = batch.predictor(moved.theta)
        moves = (eta - last.eta).reshape(len(eta), -1) ** 2
        assumed = batch.typical(last.variance)
        tolerated = jnp.minimum(tuning.SETTLED_MOVE**2, tuning.TOLERATED_ERROR * jnp.sqrt(assumed))
        # Or else omega has kept the move short.
        unsettled = (batch.mean(moves) > tolerated) | (assumed >= tuning.KNOWN_VARIANCE)
        variance = when(
            unsettled, lambda _: _predictor_variance(moved, batch.inputs.design), last.variance
        )
        # Rows too few to pin the predictor down would only lead it astray.
        curvature = batch.likelihood.curvature(eta).diagonal.reshape(moves.shape).sum(axis=1)
        doubt = inner(curvature, jnp.minimum(variance, tuning.UNKNOWN_VARIANCE))
        wanted = unsettled & (doubt < tuning.KNOWN_VARIANCE * jnp.sum(curvature))
        # A move that made the batch less likely has overshot, and is a measure of the doubt.
        overshot = batch.likelihood.loss(eta) > batch.likelihood.loss(last.eta)
        variance += jnp.where(overshot, non_negative(jnp.mean(moves, axis=1) - 1), 0)
        return _Expansion(moved, eta, variance, wanted)

    first = _Expansion(state, eta, variance, jnp.array(True))
    return counted(
        tuning.MOST_ATTEMPTS, lambda _, last: when(last.wanted, again, last), first
    ).state


def _expect(state: OnlineState, batch: _Batch, eta: Array, variance: Array) -> OnlineState:
    """The E-step: the averages with the quadratic of a batch that has been counted."""
    likelihood = batch.likelihood
    offset = batch.inputs.usable_offset()
    null = likelihood.null_intercept(offset) + (0 if offset is None else offset)
    excess = per_row(
        1 - tuning.UNKNOWN_VARIANCE / jnp.maximum(variance, tuning.UNKNOWN_VARIANCE), eta
    ) * (eta - null)
    eta = eta - excess
    theta = state.theta
    share = jnp.minimum(tuning.CAUTION * variance, 1) * jnp.minimum(
        variance / tuning.KNOWN_VARIANCE, 1
    )
    blend = likelihood.curvature(eta).toward(likelihood.cautious_weights(eta), per_row(share, eta))
    drift = batch.inputs.design.matvec(theta - state.anchor)
    drift = jnp.where(per_row(batch.weights > 0, eta), drift, 0)
    # A quadratic's gradient errs by the square of the distance from where it was taken.
    spread = batch.mean(drift**2) + root_of(batch.typical(variance))
    if state.forgetting is not None:  # once rows fade as fast as they come, none is early
        faded = (state.seen.value - batch.total) * (1 / state.forgetting - 1)
        spread *= jnp.maximum(1 - faded / batch.total, 0)
    power = 1 + jnp.minimum(tuning.FORGETTING * spread, tuning.MOST_FORGETTING)
    even = jnp.minimum(batch.total / state.seen.value, 1)
    step = jnp.where(even < 1, -jnp.expm1(power * jnp.log1p(-jnp.where(even < 1, even, 0))), 1)
    curvature = batch.matrix(blend)
    if state.family.symmetric:  # omega would resist moving all classes together, which no row does
        blocks = curvature.reshape(theta.shape * 2)
        blocks -= jnp.mean(blocks, axis=1, keepdims=True)
        curvature = (blocks - jnp.mean(blocks, axis=3, keepdims=True)).reshape(curvature.shape)
    steps = jnp.stack([step, even])
    gradient = batch.gradient(likelihood.gradient(eta) + blend(excess))
    return state.replace(
        observed=state.observed.absorb(step, curvature, gradient),
        anchor=state.anchor + step * (theta - state.anchor),
        squared_shares=(1 - steps) ** 2 * state.squared_shares + steps**2 / batch.total,
    )


def _predictor_variance(state: OnlineState, design: Design) -> Array:
    """(n,) roughly. That of a row with a column that is new is vast."""
    noise = np.random.default_rng(0).standard_normal((state.theta.size, tuning.PROBES))
    probes = matmul(state.root, noise.astype(state.root.dtype)) * state.free.reshape(-1, 1)
    moves = design.matvec(probes.reshape(len(state.theta), -1))
    moves = moves.reshape(len(moves), -1, tuning.PROBES)
    if state.theta.ndim == 2:
        moves -= jnp.mean(moves, axis=1, keepdims=True)
    seen = state.seen.value
    is_known = (jnp.abs(moves) < tuning.VAST_MOVE).all(axis=(1, 2)) & (seen > 0)
    squares = jnp.mean(jnp.where(is_known[:, None, None], moves, 0) ** 2, axis=(1, 2))
    return jnp.where(is_known, squares / jnp.where(seen > 0, seen, 1), tuning.VAST_MOVE)
