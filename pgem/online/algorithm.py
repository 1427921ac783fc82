"""Online EM.

The paper averages each row's complete-data quadratic. Those have too much curvature where |psi| is
large, so the poor early iterates at which they were taken are slow to be forgotten. The observed
curvature has no such fault, but is unsafe while a row's predictor is still unknown. So by default
each row gets a blend that moves from omega to the observed curvature as its predictor's variance
falls, and early rows are forgotten only as fast as the iterates' wandering calls for.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pgem.design import Design
from pgem.families import Likelihood, RowCurvature
from pgem.inputs import Inputs
from pgem.numerics import inner, loop, matmul, per_row, select, when
from pgem.numerics.compilation import executable
from pgem.online.m_step import maximise
from pgem.online.state import OnlineState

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


@executable(rounds=100)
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

    def again(last: _Expansion) -> _Expansion:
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
        return _Expansion(state, eta, variance, jnp.where(wanted, last.left - 1, 0))

    eta = inputs.predictor(theta, weights > 0)
    attempts = jnp.int32(_MOST_ATTEMPTS if state.schedule is None else 1)
    variance = _predictor_variance(state, inputs.design)
    start = _Expansion(state.replace(theta=theta), eta, variance, attempts)
    state = loop(lambda attempt: attempt.left > 0, again, start).state
    valid = inputs.valid() & jnp.isfinite(eta).all()
    valid &= (total == 0) | jnp.isfinite(state.theta + state.observed.gradient).all()
    before = before.replace(n_rejected=before.n_rejected + (~valid).astype(jnp.int32))
    return select(valid & (total > 0), state, before)


class _Expansion(NamedTuple):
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
