"""From the state of online EM to a `Fit`."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from pgem.inference import covariance as covariances
from pgem.numerics import eps, is_traced, matmul, per_row, ratio
from pgem.numerics.arrays import on_host
from pgem.numerics.compilation import executable
from pgem.numerics.differentiation import constant
from pgem.numerics.linalg import through_root
from pgem.numerics.precision import in_data_precision
from pgem.objective.rank import dependent_in
from pgem.online.m_step import root_of_inverse, sparse_optimum
from pgem.online.state import OnlineState
from pgem.results import Fit, Status, status_of, warn_of


@in_data_precision
def finalize(state: OnlineState, covariance: str | None = None) -> Fit:
    """The estimate so far, or a batch of them. The state can go on being updated.

    No row is revisited, so the status is UNCHECKED, and `objective` and `log_likelihood` are
    unknown and infinite. `covariance` may be "observed" or, under a schedule, "complete". A
    schedule's iterate rests on only the last batches, so with "observed" the estimate is the one
    from all of them, as without a schedule. A state that has seen no row is its prior.

    >>> state = pgem.online.update(pgem.online.init(1), [[0.0], [1.0]], [0, 1])
    >>> pgem.Status(int(pgem.online.finalize(state).status)).name
    'UNCHECKED'
    """
    check_covariance(state, covariance)
    if not (is_traced(state) or _has_prior(state) or on_host(state.n_batches).any()):
        raise ValueError(
            "No row has been seen, so there is nothing to estimate. With a penalty and "
            "intercept=False, that would be the prior."
        )
    fit = estimate(state.unnamed(), covariance=covariance).described(state.schema)
    warn_of(fit.status)
    return fit


def _has_prior(state: OnlineState) -> bool:
    return state.penalty is not None and not state.intercept


def check_covariance(state: OnlineState, covariance: str | None) -> None:
    kinds = ("observed",) if state.schedule is None else ("observed", "complete")
    covariances.check_kind(covariance, state.penalty, kinds)


@executable()
def estimate(state: OnlineState, *, covariance: str | None) -> Fit:
    if state.batch_shape:
        return jax.vmap(functools.partial(estimate, covariance=covariance))(state)
    state = state.replace(expected=jnp.zeros_like(state.expected))
    terms = state.terms
    aliased = _aliased(constant(state))
    free = state.free & ~per_row(aliased, state.theta)
    kept = state.moved_to(jnp.where(free, state.theta, 0))
    matrix, gradient = kept.quadratic(free)
    if terms.sparse is not None:
        theta = sparse_optimum(kept, matrix, gradient, free, rounds=60)
    elif state.schedule is None or covariance == "observed":
        theta = kept.theta - through_root(root_of_inverse(matrix, eps(matrix)), gradient)
    else:
        # The paper's estimate, with any aliased column's part handed to the others.
        push = matmul(jnp.where(free, 0, state.mean_theta).ravel(), state.observed.matrix)
        push = jnp.where(free, push.reshape(free.shape), 0)
        theta = jnp.where(free, state.mean_theta, 0)
        theta += through_root(root_of_inverse(matrix, eps(matrix)), push)
        theta = jnp.where(state.n_batches > 0, theta, jnp.where(free, terms.mean, 0))

    is_empty = (state.n_batches == 0) & (not _has_prior(state))
    status = status_of(
        ((state.n_rejected > 0) | is_empty, Status.INVALID_INPUT),
        (~jnp.isfinite(theta).all(), Status.NUMERICAL_FAILURE),
        (jnp.any(state.outcomes == 0) & state.intercept, Status.SEPARATED),
        otherwise=Status.UNCHECKED,
    )
    fit = Fit.unmeasured(
        state.coordinates.to_params(theta),
        state.family,
        status=status,
        n_iter=state.n_batches,
        aliased=aliased[1:],
        n_obs=state.n_rows,
        n_params=jnp.sum(free & terms.leaves_free(theta), dtype=jnp.int32),
        has_intercept=state.intercept,
        penalised=jnp.asarray(state.penalty is not None),
        covariance=covariance,
        n_dropped=state.n_dropped,
    )
    if covariance is None:
        return fit
    informed = state.as_scheduled() if covariance == "complete" else _with_effective_rows(state)
    root = root_of_inverse(informed.quadratic(free)[0], eps(matrix)) * free.reshape(-1, 1)
    rows = jnp.where(informed.n_rows > 0, informed.n_rows, 1)
    return covariances.attach(fit, state.coordinates, root / jnp.sqrt(rows))


def _with_effective_rows(state: OnlineState) -> OnlineState:
    """Where early rows were discounted, the average is as noisy as an even one of fewer rows."""
    uneven, even = state.squared_shares
    # Later passes bring back the rows that the first discounted.
    first_pass = ratio(state.n_rows, state.seen.value)
    inflation = 1 + first_pass * jnp.maximum(ratio(uneven, even) - 1, 0)
    return state.replace(distinct=state.distinct.times(1 / inflation))


def _aliased(state: OnlineState) -> Array:
    """(d,) dependent columns, to the half of the digits that a Gram matrix holds."""
    d = len(state.theta)
    k = state.theta[0].size
    gram = jnp.trace(state.observed.matrix.reshape(d, k, d, k), axis1=1, axis2=3)
    return dependent_in(gram, state.terms.unpenalised.at[0].set(state.intercept))
