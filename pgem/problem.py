"""Data, family and penalty, bound together as the objective that solvers minimise."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem.aliasing import dependent_columns
from pgem.design import Design
from pgem.families import Binomial, Family, Likelihood, RowCurvature
from pgem.hessian import Hessian
from pgem.inputs import Inputs, as_start, gather_inputs
from pgem.numerics import eps, is_traced, matmul, per_row, ratio
from pgem.penalties import Penalty, PenaltyTerms
from pgem.penalties.base import non_negative
from pgem.pytree import Pytree, static
from pgem.results import Fit, Params

# Up to this many parameters the default solver factorises its curvature and columns are examined
# for aliasing. Without a penalty both matter more, and conjugate gradients converge more slowly.
_DIRECT_LIMIT = 1024
_DIRECT_LIMIT_UNPENALISED = 4096


class Problem(Pytree):
    """An objective to minimise step by step. The arguments are those of `pgem.fit`.

    Solvers work on `theta`, of shape (p + 1,) or (p + 1, K): row 0 is the intercept at the
    design's shift, and the rest is `coef`.

    >>> problem = pgem.Problem([[0.0], [1.0]], [0, 1], penalty=pgem.Ridge(1.0))
    >>> round(float(problem.objective(pgem.Params([0.0], 0.0))), 4)  # 2·log(2)
    1.3863
    """

    design: Design
    likelihood: Likelihood
    penalty: PenaltyTerms
    weights: Array
    live: Array | None  # the rows of positive weight, if weights were given
    offset: Array | None
    free: Array  # shaped as theta; the rest stays at 0
    aliased: Array  # (p + 1,)
    valid: Array
    tol: Array | None
    has_intercept: bool = static()
    direct: bool = static()  # whether the Hessian is small enough to form by default

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        family: Family = Binomial(),
        penalty: Penalty | None = None,
        trials: Any = None,
        weights: Any = None,
        offset: Any = None,
        intercept: bool = True,
        standardize: bool = False,
        tol: Any = None,
    ) -> None:
        rows = {"trials": trials, "weights": weights, "offset": offset}
        flags = {"intercept": intercept, "standardize": standardize}
        inputs = gather_inputs(X, y, family=family, penalty=penalty, tol=tol, **rows, **flags)
        problem = jax.jit(bind)(inputs)
        if not is_traced(problem):
            inputs.raise_if_invalid()
        vars(self).update(vars(problem))

    def objective(self, params: Params | Fit) -> Array:
        """Minus the weighted sum of log-likelihood terms, plus the penalty."""
        theta = self.to_theta(params)
        return self.value(theta, self.predictor(theta))

    def to_theta(self, params: Params | Fit) -> Array:
        """`params` in the solvers' coordinates, with what is not free set to 0."""
        shape = self.free[1:].shape
        start: Any = as_start(params, shape, self.weights.dtype)
        coef = jnp.where(self.free[1:], start.coef, 0)
        intercept = start.intercept + matmul(self.design.shift, coef)
        return jnp.where(self.free, jnp.concatenate([intercept[None], coef]), 0)

    def null_theta(self) -> Array:
        """The default start: no coefficients, and an intercept that fits the mean."""
        zeros = jnp.zeros(self.free.shape, self.weights.dtype)
        return jnp.where(self.free, zeros.at[0].set(self.likelihood.null_intercept(self.offset)), 0)

    def null_eta(self, theta: Array) -> Array:
        """The predictor of a `theta` that has only an intercept, with no pass over X."""
        eta = jnp.broadcast_to(theta[0], (len(self.weights), *theta.shape[1:]))
        return eta if self.offset is None else eta + self.offset

    def eta_change(self, change: Array) -> Array:
        """Z·change, with 0 in dropped rows."""
        product = self.design.matvec(change)
        return product if self.live is None else jnp.where(per_row(self.live, product), product, 0)

    def predictor(self, theta: Array) -> Array:
        """eta = Z·theta + offset."""
        eta = self.design.matvec(theta)
        eta = eta if self.offset is None else eta + self.offset
        if self.live is None:
            return eta
        # A dropped row keeps a moderate value, on which the derivative in its weight depends.
        return jnp.where(per_row(self.live, eta) | (jnp.abs(eta) < 40), eta, 0)

    def value(self, theta: Array, eta: Array) -> Array:
        return self.likelihood.loss(eta) + self.penalty.value(theta)

    def gradient(self, theta: Array, eta: Array) -> Array:
        total = self.design.rmatvec(self.likelihood.gradient(eta)) + self.penalty.gradient(theta)
        return jnp.where(self.free, total, 0)

    def hessian(self, rows: RowCurvature) -> Hessian:
        return Hessian(self.design, rows, self.penalty, self.free)

    @property
    def may_separate(self) -> Array:
        """Whether any coefficient could run off to infinity unpunished."""
        return jnp.any(per_row(self.penalty.maybe_flat, self.free)[1:] & self.free[1:])

    @property
    def typical_mass(self) -> Array:
        """What one row counts for."""
        mass = self.likelihood.mass
        return ratio(jnp.sum(mass), jnp.sum(mass > 0, dtype=mass.dtype))

    @property
    def tolerance(self) -> Array:
        """`tol` or its default, tightened if weights are so small that standard errors are vast."""
        if self.tol is not None:
            return self.tol
        return max(1e-4, 4096 * eps(self.weights)) * jnp.sqrt(jnp.minimum(self.typical_mass, 1))


def to_params(theta: Array, shift: Array) -> Params:
    return Params(theta[1:], theta[0] - jnp.sum(per_row(shift, theta[1:]) * theta[1:], axis=0))


def _finite(values: Array | None) -> Any:
    return None if values is None else jnp.where(jnp.isfinite(values), values, 0)


def bind(inputs: Inputs, *, matrix_free: bool = False) -> Problem:
    """The problem that `inputs` describe. Bad values are replaced, and recorded in `valid`."""
    (n, d), dtype = inputs.design.shape, inputs.y.dtype
    family, class_shape = inputs.family, inputs.family.class_shape
    weights = jnp.ones(n, dtype) if inputs.weights is None else non_negative(inputs.weights)
    design = inputs.design.centred(inputs.live, shift=inputs.intercept)
    likelihood = family.bind(_finite(inputs.y), _finite(inputs.trials), weights)

    scale = jnp.ones(d - 1, dtype)
    if inputs.standardize and inputs.penalty is not None:
        variance = design.moments(weights)[1][1:]
        scale = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    penalty = (inputs.penalty or Penalty()).terms(scale, class_shape)

    limit = _DIRECT_LIMIT_UNPENALISED
    if inputs.penalty is not None:
        limit = 0 if matrix_free else _DIRECT_LIMIT
    present = jnp.ones(d, bool).at[0].set(inputs.intercept)
    # Not likelihood.mass, which would depend on y and so be examined anew for each vmap member.
    counted = weights if inputs.trials is None else weights * non_negative(inputs.trials)
    aliased = _aliased(*lax.stop_gradient((design, counted, penalty)), present, d <= limit)
    free = jnp.broadcast_to(per_row(present & ~aliased, penalty.mean), penalty.mean.shape)

    # Squares of smaller values underflow, and the column would pass for a constant one.
    representable = (design.extent == 0) | (design.extent > jnp.finfo(dtype).tiny ** 0.45)
    problem = object.__new__(Problem)
    vars(problem).update(
        design=design,
        likelihood=likelihood,
        penalty=penalty,
        weights=weights,
        live=inputs.live,
        offset=_finite(inputs.offset),
        free=free,
        aliased=aliased,
        valid=inputs.valid() & jnp.all(representable | ~penalty.unpenalised[1:]),
        tol=inputs.tol,
        has_intercept=inputs.intercept,
        direct=free.size <= limit and not matrix_free,
    )
    return problem


def _aliased(
    design: Design, weights: Array, penalty: PenaltyTerms, present: Array, thorough: bool
) -> Array:
    candidates = present & penalty.maybe_flat
    if not thorough:
        empty = design.squares(weights, jnp.zeros(len(present), weights.dtype)) == 0
        return empty & present & penalty.unpenalised
    one_class = PenaltyTerms(jnp.zeros(len(present), weights.dtype), penalty.precision)
    gram = Hessian(design, RowCurvature(weights), one_class, candidates)
    return dependent_columns(gram, jnp.any(candidates[1:]))
