"""From the state of online EM to a `Fit`."""

import jax.numpy as jnp
from jax import Array

from pgem.inference import covariance as covariances
from pgem.numerics import eps, is_traced, matmul, per_row
from pgem.numerics.compilation import executable
from pgem.numerics.linalg import inverse_root
from pgem.numerics.precision import in_data_precision
from pgem.objective.rank import dependent_in
from pgem.online.m_step import sparse_optimum
from pgem.online.state import OnlineState
from pgem.results import Fit, Status, status_of, warn_of


@in_data_precision
def finalize(state: OnlineState, covariance: str | None = None) -> Fit:
    """The estimate so far. The state can go on being updated.

    No row is revisited, so the status is UNCHECKED and `objective` and `log_likelihood` are NaN.
    `covariance` may be "observed" or, under a schedule, "complete".

    >>> state = pgem.online.update(pgem.online.init(1), [[0.0], [1.0]], [0, 1])
    >>> pgem.Status(int(pgem.online.finalize(state).status)).name
    'UNCHECKED'
    """
    check_covariance(state, covariance)
    if not is_traced(state) and int(state.n_batches) == 0:
        raise ValueError("No row has been seen, so there is nothing to estimate.")
    fit = estimate(state.unnamed(), covariance=covariance).described(state.schema)
    warn_of(fit.status)
    return fit


def check_covariance(state: OnlineState, covariance: str | None) -> None:
    kinds = ("observed",) if state.schedule is None else ("observed", "complete")
    covariances.check_kind(covariance, state.penalty, kinds)


@executable()
def estimate(state: OnlineState, *, covariance: str | None) -> Fit:
    state = state.replace(expected=jnp.zeros_like(state.expected))
    terms = state.terms
    shape = state.theta.shape
    aliased = _aliased(state)
    free = state.free & ~per_row(aliased, state.theta)
    kept = state.moved_to(jnp.where(free, state.theta, 0))
    if state.schedule is not None and terms.sparse is None:
        # The paper's estimate, with any aliased column's part handed to the others.
        push = matmul(jnp.where(free, 0, state.mean_theta).ravel(), state.observed.matrix)
        kept = kept.replace(theta=jnp.where(free, state.mean_theta, 0))
        matrix, _ = kept.quadratic(kept.observed, free)
        gradient = -jnp.where(free, push.reshape(shape), 0)
    else:
        matrix, gradient = kept.quadratic(kept.observed, free)
    factor = inverse_root(matrix, eps(matrix))
    if terms.sparse is None:
        theta = kept.theta - factor.solve(gradient)
    else:
        theta = sparse_optimum(kept, matrix, gradient, free, rounds=60)

    status = status_of(
        ((state.n_rejected > 0) | (state.n_batches == 0), Status.INVALID_INPUT),
        (~jnp.isfinite(theta).all(), Status.NUMERICAL_FAILURE),
        (jnp.any(state.outcomes == 0) & state.intercept, Status.SEPARATED),
        otherwise=Status.UNCHECKED,
    )
    params = state.coordinates.to_params(theta)
    unknown = jnp.full_like(state.n_rows, jnp.nan)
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
        dispersion=getattr(state.family, "r", None),
        has_intercept=state.intercept,
        penalised=state.penalty is not None,
        covariance=covariance,
        n_dropped=state.n_dropped,
    )
    if covariance is None:
        return fit
    if covariance == "complete" and kept.complete is not None:
        factor = inverse_root(kept.quadratic(kept.complete, free)[0], eps(matrix))
    root = factor.on(free) / jnp.sqrt(state.n_rows)
    return covariances.attach(fit, state.coordinates, root)


def _aliased(state: OnlineState) -> Array:
    """(d,) dependent columns, to the half of the digits that a Gram matrix holds."""
    d = len(state.theta)
    k = state.theta[0].size
    gram = jnp.trace(state.observed.matrix.reshape(d, k, d, k), axis1=1, axis2=3)
    return dependent_in(gram, state.terms.unpenalised.at[0].set(state.intercept))
