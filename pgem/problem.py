"""Data, family and penalty, bound together as the objective that solvers minimise."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem import firth
from pgem.aliasing import dependent_columns
from pgem.compilation import quick_jit
from pgem.coordinates import Coordinates
from pgem.design import Design
from pgem.families import Binomial, Family, Likelihood, RowCurvature
from pgem.families.dispersion import best_dispersion
from pgem.frames import names_of
from pgem.hessian import Hessian
from pgem.inputs import Inputs, as_start, finite_or_zero, gather_inputs
from pgem.linalg import MATRIX_LIMIT, Operator
from pgem.numerics import eps, inner, is_traced, per_row, ratio
from pgem.penalties import Firth, Penalty, PenaltyTerms
from pgem.pytree import Pytree, static
from pgem.results import Fit, Params

# Up to this many parameters the default solver factorises its curvature and columns are examined
# for aliasing. Without a penalty both matter more, and conjugate gradients converge more slowly.
_DIRECT_LIMIT = 1024
_DIRECT_LIMIT_UNPENALISED = 4096
_DIRECT_LIMIT_SPARSE = 64


class Problem(Pytree):
    """An objective to minimise step by step. The arguments are those of `pgem.fit`.

    >>> problem = pgem.Problem([[0.0], [1.0]], [0, 1], penalty=pgem.Ridge(1.0))
    >>> round(float(problem.objective(pgem.Params([0.0], 0.0))), 4)  # 2·log(2)
    1.3863
    """

    design: Design
    likelihood: Likelihood
    penalty: PenaltyTerms
    coordinates: Coordinates
    weights: Array
    live: Array | None  # the rows of positive weight, if weights were given
    offset: Array | None
    free: Array  # shaped as theta; the rest stays at 0
    aliased: Array  # (p + 1,)
    valid: Array
    tol: Array | None
    default_kkt_tol: Any
    spread: Array | None  # (p + 1,) the root mean square of each column, for a sparse penalty
    firth: bool = static()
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
        flags: dict[str, Any] = {"intercept": intercept, "standardize": standardize}
        inputs = gather_inputs(X, y, family=family, penalty=penalty, tol=tol, **rows, **flags)
        problem = _bind(inputs)
        if not (is_traced(problem) or _is_sound(problem)):
            inputs.explain(names_of(X))
        vars(self).update(vars(problem))

    def objective(self, params: Params | Fit) -> Array:
        """Minus the weighted sum of log-likelihood terms, plus the penalty.

        An unknown r is given its best value for these parameters.
        """
        theta = self.to_theta(params)
        eta = self.predictor(theta)
        return self.at(self.best_dispersion(eta)).value(theta, eta)

    def at(self, dispersion: Array | None) -> Self:
        """This problem with its estimate of r set, if it has one."""
        if dispersion is None:
            return self
        return self.replace(likelihood=self.likelihood.replace(dispersion=dispersion))

    def scaled(self, factor: Array) -> Self:
        """This problem with its penalty multiplied by a positive `factor`."""
        return self.replace(penalty=self.penalty.scaled(factor))

    def unpenalised_part(self) -> Self:
        """The smooth problem in the columns that a sparse penalty leaves free."""
        free = self.free & per_row(self.penalty.unpenalised, self.free)
        return self.replace(penalty=self.penalty.replace(sparse=None), free=free, tol=None)

    def take(self, rows: Array) -> Self:
        """The problem in a few rows of theta, for a sparse theta that is zero elsewhere."""
        assert self.spread is not None
        parts = {"design": self.design.take(rows), "penalty": self.penalty.take(rows)}
        return self.replace(**parts, free=self.free[rows], spread=self.spread[rows], direct=True)

    def best_dispersion(self, eta: Array, roughly: Any = False) -> Array | None:
        if not self.likelihood.estimates_dispersion:
            return None
        return best_dispersion(*lax.stop_gradient((self.likelihood, eta, self.tolerance)), roughly)

    def profiled_dispersion(
        self, eta: Array, inverse: Operator, moves: Array
    ) -> tuple[Array, Array]:
        """How far theta falls as log r rises, and the variance of log r: 0 unless it `moves`.

        `inverse` is the inverse Hessian at a fixed r. These two extend it to (theta, log r).
        """

        def gradients(r: Array) -> tuple[Array, Array]:
            likelihood = self.at(r).likelihood
            return likelihood.gradient(eta), jnp.sum(likelihood.dispersion_gradient(eta))

        r = self.likelihood.dispersion
        rows, own = jax.jvp(gradients, (r,), (r,))[1]
        cross = jnp.where(self.free, self.design.rmatvec(rows), 0)
        pull = inverse(cross)
        return pull, ratio(1, jnp.where(moves, own - inner(cross, pull), 0))

    def conditional(self, eta: Array, k: Array) -> tuple[Self, Array]:
        """The binomial problem of class k given the others, and what they take from its eta."""
        likelihood, rest = self.likelihood.conditional(eta, k)
        offset = -rest if self.offset is None else self.offset[:, k] - rest
        penalty = self.penalty.replace(mean=self.penalty.mean[:, k])
        changes = {"likelihood": likelihood, "penalty": penalty, "offset": offset}
        return self.replace(free=self.free[:, k], **changes), rest

    def to_theta(self, params: Params | Fit) -> Array:
        """`params` in the solvers' coordinates, with what is not free set to 0."""
        start: Any = as_start(params, self.free[1:].shape, self.weights.dtype)
        stacked = jnp.zeros(self.free.shape, self.weights.dtype)
        stacked = stacked.at[0].set(start.intercept).at[1:].set(start.coef)
        stacked = jnp.where(per_row(self.aliased, stacked), 0, stacked)
        return jnp.where(self.free, self.coordinates.to_theta(stacked), 0)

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

    def has_finite_design(self) -> Array:
        """Whether X is finite in every live row. It costs a pass over X."""
        zeros = jnp.zeros(self.free.shape, self.weights.dtype)
        return jnp.isfinite(self.eta_change(zeros)).all()

    def bound_on_change(self, change: Array) -> Array:
        """Roughly the most that the terms of Z·change add up to in any row, before cancelling."""
        extent = jnp.pad(self.design.extent, (1, 0), constant_values=1)
        return jnp.sum(jnp.abs(change) * per_row(extent, change))

    def predictor(self, theta: Array) -> Array:
        """eta = Z·theta + offset."""
        eta = self.design.matvec(theta)
        eta = eta if self.offset is None else eta + self.offset
        if self.live is None:
            return eta
        # A dropped row keeps a moderate value, on which the derivative in its weight depends.
        return jnp.where(per_row(self.live, eta) | (jnp.abs(eta) < 40), eta, 0)

    def value(self, theta: Array, eta: Array) -> Array:
        return self.likelihood.loss(eta) + self.penalty.value(theta) + self.firth_penalty(eta)

    def gradient(self, theta: Array, eta: Array) -> Array:
        """Of the likelihood and the quadratic penalty."""
        return self.gradient_from(theta, self.likelihood.gradient(eta))

    def gradient_from(self, theta: Array, rows: Array) -> Array:
        return jnp.where(self.free, self.design.rmatvec(rows) + self.penalty.gradient(theta), 0)

    def firth_penalty(self, eta: Array) -> Any:
        return firth.penalty(self.hessian(self.likelihood.curvature(eta))) if self.firth else 0

    def majorised(self, eta: Array) -> Self:
        """The problem that solvers step on from `eta`: itself, but for Firth's penalty."""
        if not self.firth:
            return self
        likelihood = firth.tangent(self.likelihood, self.hessian(self.likelihood.curvature(eta)))
        return self.replace(likelihood=likelihood, firth=False)

    def hessian(self, rows: RowCurvature) -> Hessian:
        return Hessian(self.design, rows, self.penalty, self.free)

    @property
    def recentres(self) -> bool:
        """Whether `recentred` finds exactly the best constant to add to all classes."""
        return self.coordinates.symmetric and self.penalty.sparse is None

    def recentred(self, theta: Array) -> Array:
        """The same multinomial probabilities at a lower penalty."""
        return jnp.where(self.free.all(axis=1, keepdims=True), self.penalty.recentred(theta), theta)

    def support(self, theta: Array) -> Array:
        """The free parameters that no sparse penalty holds at zero."""
        return self.free & self.penalty.leaves_free(theta)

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


def likelihood_of(inputs: Inputs, weights: Array) -> Likelihood:
    return inputs.family.bind(finite_or_zero(inputs.y), finite_or_zero(inputs.trials), weights)


def bind(inputs: Inputs, *, matrix_free: bool = False, examine_columns: bool = True) -> Problem:
    """The problem that `inputs` describe. Bad values are replaced, and recorded in `valid`."""
    d, dtype = inputs.design.shape[1], inputs.y.dtype
    family, class_shape = inputs.family, inputs.family.class_shape
    weights = inputs.usable_weights()
    design = inputs.design.restricted(inputs.live).centred(shift=inputs.intercept)
    likelihood = likelihood_of(inputs, weights)

    scale = jnp.ones(d - 1, dtype)
    if inputs.standardize and inputs.penalty is not None:
        variance = design.moments(weights)[1][1:]
        scale = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    penalty = (inputs.penalty or Penalty()).terms(scale, class_shape)

    limit = _DIRECT_LIMIT_UNPENALISED
    is_firth = isinstance(inputs.penalty, Firth)
    if is_firth:
        limit = MATRIX_LIMIT
    elif inputs.penalty is not None:
        limit = 0 if matrix_free else _DIRECT_LIMIT
    present = jnp.ones(d, bool).at[0].set(inputs.intercept)
    # For labels the mass would depend on y, and so be examined anew for each vmap member.
    counted = weights if class_shape and inputs.y.ndim == 1 else likelihood.mass
    aliased = _aliased(
        *lax.stop_gradient((design, counted, penalty)), present, examine_columns and d <= limit
    )
    coordinates = Coordinates.of(design.shift, family, penalty)
    free = coordinates.free(present & ~aliased, penalty.mean.shape)
    if inputs.penalty is not None and not (design.cheap_gram or is_firth):
        limit = min(limit, _DIRECT_LIMIT_SPARSE)

    spread = None
    if penalty.sparse is not None:
        squares = lax.stop_gradient(design.squares(weights, jnp.zeros(d, dtype)) / jnp.sum(weights))
        spread = jnp.sqrt(squares)

    # Squares of smaller values underflow, and the column would pass for a constant one.
    representable = (design.extent == 0) | (design.extent > jnp.finfo(dtype).tiny ** 0.45)
    problem = object.__new__(Problem)
    vars(problem).update(
        design=design,
        likelihood=likelihood,
        penalty=penalty,
        coordinates=coordinates,
        weights=weights,
        live=inputs.live,
        offset=inputs.usable_offset(),
        free=free,
        aliased=aliased,
        valid=inputs.valid() & jnp.all(representable | ~penalty.unpenalised[1:]),
        tol=inputs.tol,
        default_kkt_tol=1e-6,
        spread=spread,
        firth=is_firth,
        has_intercept=inputs.intercept,
        direct=free.size <= limit and not matrix_free,
    )
    return problem


_bind = quick_jit(bind)


@quick_jit
def _is_sound(problem: Problem) -> Array:
    return problem.valid & problem.has_finite_design()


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
