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
from jax import Array, lax

from pgem import covariance as covariances
from pgem.arrays import cast_leaves, default_float
from pgem.compilation import quick_jit
from pgem.design import Design
from pgem.families import Binomial, Family, NegativeBinomial, RowCurvature
from pgem.fitting import warn_of
from pgem.frames import names_of
from pgem.inputs import Inputs, as_start, gather_inputs, require_instance
from pgem.linalg import (
    InverseRoot,
    conjugate_gradient,
    eliminate,
    inverse_root,
    require_matrix_fits,
)
from pgem.m_steps import active_set
from pgem.numerics import (
    diagonal_of,
    eps,
    inner,
    is_traced,
    matmul,
    per_row,
    select,
    tiny,
    when,
)
from pgem.online.state import Average, OnlineState, Total
from pgem.penalties import Penalty
from pgem.problem import likelihood_of
from pgem.results import Fit, Params, Status
from pgem.solvers.base import status_of

# A row's share of omega is this times its predictor's variance.
_CAUTION = 0.5
# Rows count in proportion to (rows before them)^a, where a is this times the typical predictor's
# distance from where it should have been expanded, up to a limit.
_FORGETTING, _MOST_FORGETTING = 2.0, 2.0
# Random directions from which the predictors' variances are estimated.
_PROBES = 8
# The factor is renewed when the rows have grown by this much, or when it no longer serves.
_GROWTH = 1.25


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
    spread = (
        jnp.sqrt(inner(weights, variance) / total)
        + jnp.sum(per_row(weights, eta) * drift**2) / total
    )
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
    state = _maximise(state).replace(outcomes=state.outcomes + likelihood.totals())
    valid = inputs.valid() & jnp.isfinite(eta).all()
    valid &= (total == 0) | jnp.isfinite(state.theta + state.observed.gradient).all()
    before = before.replace(n_rejected=before.n_rejected + (~valid).astype(jnp.int32))
    return select(valid & (total > 0), state, before)


jitted_absorb = quick_jit(absorb)


def _predictor_variance(state: OnlineState, design: Design) -> Array:
    """(n,) roughly, and no more than 4. A row with a column that is new gets the most."""
    signs = np.random.default_rng(0).standard_normal((state.theta.size, _PROBES))
    probes = matmul(state.root, signs.astype(state.root.dtype)) * state.free.reshape(-1, 1)
    moves = design.matvec(probes.reshape(len(state.theta), -1)).reshape(
        design.shape[0], -1, _PROBES
    )
    if state.theta.ndim == 2:
        moves -= jnp.mean(moves, axis=1, keepdims=True)
    return jnp.fmin(jnp.mean(moves**2, axis=(1, 2)) / state.seen.value, 4)


def _factor(matrix: Array) -> InverseRoot:
    # Early on the matrix is singular; the lift keeps rounding from wandering in its null space.
    return inverse_root(matrix, max(eps(matrix), 1e-12))


def _maximise(state: OnlineState) -> OnlineState:
    """The M-step."""
    matrix, gradient = state.quadratic(state.complete or state.observed, state.free)
    gradient = gradient.ravel()
    stale = (state.seen.value > _GROWTH * state.rooted_at) | (state.schedule is not None)
    old = InverseRoot(state.root, jnp.array(0))
    change, solved = conjugate_gradient(lambda v: matmul(v, matrix), -gradient, old.solve, 1e-2, 4)
    # A column that was empty until now would swamp the test of whether that solve succeeded.
    stale |= ~solved | (jnp.max(diagonal_of(matrix) * diagonal_of(state.root) ** 2) > 1e14)

    def afresh(_: Any) -> tuple[Array, Array, Array]:
        factor = _factor(matrix)
        return -factor.solve(gradient), factor.root, state.seen.value

    change, root, rooted_at = when(stale, afresh, (change, state.root, state.rooted_at))
    theta = state.theta + change.reshape(state.theta.shape)
    if state.terms.sparse is not None:
        theta = _sparse_optimum(state, matrix, gradient, state.free, rounds=4)
    state = _moved(state, theta).replace(root=root, rooted_at=rooted_at)
    averaged = 1 if state.burn_in is None else jnp.maximum(state.n_batches - state.burn_in, 1)
    return state.replace(
        mean_theta=state.mean_theta
        + (theta - state.mean_theta) / jnp.asarray(averaged, theta.dtype)
    )


def _moved(state: OnlineState, theta: Array) -> OnlineState:
    change = theta - state.theta
    complete = state.complete and state.complete.moved(change)
    return state.replace(theta=theta, observed=state.observed.moved(change), complete=complete)


def _sparse_optimum(
    state: OnlineState, matrix: Array, gradient: Array, free: Array, rounds: int
) -> Array:
    """The lasso's optimum, and for a bridge `rounds` of descent from it."""
    terms, quadratic = state.terms_per_row, active_set.of_matrix(matrix)
    scale = jnp.sqrt(jnp.maximum(diagonal_of(matrix), tiny(matrix))).reshape(free.shape)
    allowed = jnp.where(free, max(16 * eps(matrix), 1e-10) * scale, jnp.inf)
    power = terms.sparse.power  # type: ignore[union-attr]

    def descend(i: Array, theta: Array) -> Array:
        staged = terms if power is None else terms.with_power(jnp.where(i < rounds // 2, 1, power))
        there = gradient.reshape(free.shape) + quadratic.apply(theta - state.theta)
        return active_set.minimise(quadratic, theta, there, staged.slopes(theta), allowed)

    return lax.fori_loop(0, rounds // 4 if power is None else rounds, descend, state.theta)


def finalize(state: OnlineState, covariance: str | None = None) -> Fit:
    """The estimate so far. The state can go on being updated.

    No row is revisited, so the status is UNCHECKED and `objective` and `log_likelihood` are NaN.
    `covariance` may be "observed" or, under a schedule, "complete".

    >>> state = pgem.online.update(pgem.online.init(1), [[0.0], [1.0]], [0, 1])
    >>> pgem.Status(int(pgem.online.finalize(state).status)).name
    'UNCHECKED'
    """
    check_covariance(state, covariance)
    if not is_traced(state) and state.n_batches == 0:
        raise ValueError("No row has been seen, so there is nothing to estimate.")
    fit = _estimate(state, covariance).replace(names=state.names)
    warn_of(fit.status)
    return fit


def check_covariance(state: OnlineState, covariance: str | None) -> None:
    kinds = ("observed",) if state.schedule is None else ("observed", "complete")
    covariances.check_kind(covariance, state.penalty, kinds)


def estimate(state: OnlineState, covariance: str | None) -> Fit:
    state = state.replace(expected=jnp.zeros_like(state.expected))
    terms, shape = state.terms, state.theta.shape
    aliased = _aliased(state)
    free = state.free & ~per_row(aliased, state.theta)
    kept = _moved(state, jnp.where(free, state.theta, 0))
    if state.schedule is not None and terms.sparse is None:
        # The paper's estimate, with any aliased column's part handed to the others.
        push = matmul(jnp.where(free, 0, state.mean_theta).ravel(), state.observed.matrix)
        kept = kept.replace(theta=jnp.where(free, state.mean_theta, 0))
        matrix, gradient = (
            kept.quadratic(kept.observed, free)[0],
            -jnp.where(free, push.reshape(shape), 0),
        )
    else:
        matrix, gradient = kept.quadratic(kept.observed, free)
    factor = inverse_root(matrix, eps(matrix))
    if terms.sparse is None:
        theta = kept.theta - factor.solve(gradient)
    else:
        theta = _sparse_optimum(kept, matrix, gradient, free, rounds=60)

    status = status_of(
        ((state.n_rejected > 0) | (state.n_batches == 0), Status.INVALID_INPUT),
        (~jnp.isfinite(theta).all(), Status.NUMERICAL_FAILURE),
        (jnp.any(state.outcomes == 0) & state.intercept, Status.SEPARATED),
        otherwise=Status.UNCHECKED,
    )
    params, unknown = state.coordinates.to_params(theta), jnp.full_like(state.n_rows, jnp.nan)
    fit = Fit(
        coef=params.coef,
        intercept=params.intercept,
        objective=unknown,
        log_likelihood=unknown,
        status=status,
        n_iter=state.n_batches,
        residual=unknown,
        aliased=aliased[1:],
        n_obs=state.n_rows,
        n_params=jnp.sum(free & terms.leaves_free(theta), dtype=jnp.int32),
        family=state.family,
        dispersion=state.family.r if isinstance(state.family, NegativeBinomial) else None,
        has_intercept=state.intercept,
        penalised=state.penalty is not None,
        covariance=covariance,
    )
    if covariance is None:
        return fit
    if covariance == "complete" and kept.complete is not None:
        factor = inverse_root(kept.quadratic(kept.complete, free)[0], eps(matrix))
    root = factor.root * free.reshape(-1, 1)
    return covariances.attach(fit, state.coordinates, matmul(root, root.T) / state.n_rows)


_estimate = quick_jit(estimate, static_argnames="covariance")


def _aliased(state: OnlineState) -> Array:
    """(d,) dependent columns, to the half of the digits that a Gram matrix holds."""
    d, k = len(state.theta), state.theta[0].size
    gram = jnp.trace(state.observed.matrix.reshape(d, k, d, k), axis1=1, axis2=3)
    candidates = state.terms.unpenalised.at[0].set(state.intercept)
    gram = jnp.where(candidates & candidates[:, None], gram, 0)
    threshold = 256 * eps(gram) * diagonal_of(gram)
    return candidates & (eliminate(gram, jnp.zeros((0, d), gram.dtype), threshold)[1] <= threshold)
