"""A design, a likelihood and a penalty: the objective as solvers see it."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.design import Design
from pgem.families import JointLikelihood, Likelihood, RowCurvature
from pgem.inputs import as_start
from pgem.numerics import all_of, any_of, dot, eps, per_row
from pgem.numerics.compilation import executable
from pgem.numerics.control import Flag
from pgem.numerics.differentiation import constant
from pgem.numerics.linalg import Operator
from pgem.numerics.precision import in_data_precision, narrowed
from pgem.numerics.pytree import Pytree, static
from pgem.objective.coordinates import Coordinates
from pgem.objective.costs import Costs, Method
from pgem.objective.hessian import Hessian
from pgem.penalties import PenaltyTerms
from pgem.results import Fit, Params


class Adjustment(Pytree):
    """What an objective has beyond the plain problem on which solvers step. By default, nothing.

    It may profile out one positive parameter, the dispersion, or add a term that it majorises.
    """

    majorises: ClassVar[bool] = False

    @property
    def is_plain(self) -> bool:
        return type(self) is Adjustment

    def estimate(self, problem: "Problem", eta: Array, coarse: Flag = False) -> Array | None:
        """The best dispersion at `eta`, if there is one to estimate."""
        return None

    def at(self, problem: "Problem", dispersion: Array) -> "Problem":
        raise NotImplementedError

    def is_finite(self, dispersion: Array) -> Array:
        raise NotImplementedError

    def scores(self, problem: "Problem", eta: Array) -> Array:
        """Each row's derivative of the loss in the log dispersion."""
        raise NotImplementedError

    def profile(
        self, problem: "Problem", eta: Array, inverse: Operator, moves: Array
    ) -> tuple[Array, Array]:
        """How far theta falls as the log dispersion rises, and its variance: 0 unless it `moves`.

        These two extend `inverse`, the inverse Hessian at a fixed dispersion, to both.
        """
        raise NotImplementedError

    def value(self, problem: "Problem", eta: Array) -> Array | float:
        """The added term."""
        return 0.0

    def tangent(self, problem: "Problem", eta: Array) -> "Problem":
        """A plain problem that touches the objective at `eta`, and lies above it elsewhere."""
        return problem


class Problem(Pytree):
    """loss(Z·theta + offset) + penalty(theta), over the `free` entries of theta."""

    design: Design
    likelihood: Likelihood
    penalty: PenaltyTerms
    adjustment: Adjustment
    coordinates: Coordinates
    weights: Array
    live: Array | None  # the rows of positive weight, if the others may hold anything
    offset: Array | None
    free: Array  # shaped as theta; the rest stays at 0
    aliased: Array  # (p + 1,)
    valid: Array
    tol: Array | None
    typical_mass: Array  # the mean of weight·trials, over the rows where that is positive
    spread: Array | None  # (p + 1,) the root mean square of each column, for a sparse penalty
    has_intercept: bool = static()
    penalised: bool = static()
    method: Method = static()
    all_penalised: bool = static(default=False)  # whether no column can be free of the penalty
    spares_columns: bool = static(default=False)  # whether the penalty may leave only some free
    keeps_factor: bool = static(default=False)  # whether Newton's last factor gives the covariance
    default_kkt_tol: float = static(default=1e-6)
    known_finite: Array | None = None  # whether separation has been ruled out
    smooth_part: Array | None = None  # whether the kinks of a sparse penalty are ignored for now
    held: Array | None = None  # parameters of the model that a profile keeps where they are
    owners: Array | None = None  # under a joint likelihood, the predictor of each parameter

    @in_data_precision
    def objective(self, params: Params | Fit) -> Array:
        """Minus the weighted sum of log-likelihood terms, plus the penalty.

        An unknown r is given its best value for these parameters.
        """
        return _objective(self, params.params if isinstance(params, Fit) else params)

    def in_precision_of(self, theta: Array) -> Self:
        """For a `theta` that has been through a transformation, and so may be float32."""
        return self if theta.dtype == self.weights.dtype else narrowed(self)

    def at(self, dispersion: Array | None) -> "Problem":
        """This problem with its estimated dispersion, if it has one, held at this value."""
        return self if dispersion is None else self.adjustment.at(self, dispersion)

    def tangent(self, eta: Array) -> "Problem":
        """The plain problem on which solvers step from `eta`."""
        return self.adjustment.tangent(self, eta)

    def vanished(self, eta: Array) -> Array | None:
        """Shaped as theta: the parameters of predictors that have run to a limit, if any can."""
        if not isinstance(self.likelihood, JointLikelihood) or self.likelihood.is_convex:
            return None
        return constant(self.likelihood).vanished(constant(eta))[self.owners]

    def short_of_limits(self, eta: Array) -> Self:
        """This problem with those parameters held."""
        vanished = self.vanished(eta)
        return self if vanished is None else self.replace(free=self.free & ~vanished)

    @property
    def has_flat_part(self) -> bool:
        """Whether a sparse fit must be checked for separation where it ends."""
        is_open = self.penalty.sparse is not None and not self.likelihood.is_convex
        return self.penalty.has_flat_part or is_open

    def scaled(self, factor: Array) -> Self:
        """This problem with its penalty multiplied by `factor`."""
        penalty = self.penalty.scaled(factor)
        if self.all_penalised or not self.coordinates.symmetric:
            return self.replace(penalty=penalty)
        coordinates = self.coordinates.replace(pinned=penalty.unpenalised)
        free = coordinates.free(self.columns, self.free.shape)
        return self.replace(penalty=penalty, coordinates=coordinates, free=free)

    def smooth(self) -> Self:
        """This problem without its kinks and bounds."""
        if self.penalty.sparse is None:
            return self
        all_penalised = self.all_penalised and not self.penalty.has_flat_part
        return self.replace(penalty=self.penalty.smooth, tol=None, all_penalised=all_penalised)

    def unpenalised_part(self) -> Self:
        """The smooth problem in the columns that the penalty leaves free."""
        return self.smooth().replace(free=self.free & per_row(self.penalty.unpenalised, self.free))

    def take(self, rows: Array) -> Self:
        """The problem in a few rows of theta, for a sparse theta that is zero elsewhere."""
        assert self.spread is not None
        parts = {"design": self.design.take(rows), "penalty": self.penalty.take(rows)}
        part = self.replace(**parts, free=self.free[rows], spread=self.spread[rows])
        part = part if self.owners is None else part.replace(owners=self.owners[rows])
        return part.replace(method=Method(None, has_matrix=True, checks_rank=True))

    def without(self, aliased: Array) -> Self:
        if self.all_penalised:  # none is, and under vmap what follows from `free` stays shared
            return self
        return self.replace(free=self.free & ~per_row(aliased, self.free), aliased=aliased)

    def with_fast_sums(self) -> Self:
        """For products that the answer does not rest on."""
        return self.replace(design=self.design.with_fast_sums())

    def to_theta(self, params: Params | Fit) -> Array:
        """`params` in the solvers' coordinates, with what is not free set to 0."""
        start = as_start(params, self.free[1:].shape, self.weights.dtype)
        stacked = jnp.zeros(self.free.shape, self.weights.dtype)
        stacked = stacked.at[0].set(start.intercept).at[1:].set(start.coef)
        stacked = jnp.where(per_row(self.aliased, stacked), 0, stacked)
        return jnp.where(self.free, self.coordinates.to_theta(stacked), 0)

    def null_theta(self) -> Array:
        """The default start: no coefficients, and an intercept that fits the mean."""
        zeros = jnp.zeros(self.free.shape, self.weights.dtype)
        theta = zeros.at[0].set(self.likelihood.null_intercept(self.offset))
        if isinstance(self.likelihood, JointLikelihood):
            constants = self.likelihood.null_constants()
            theta = theta.at[-len(constants) :].set(constants)
        return jnp.where(self.free, theta, 0)

    def null_eta(self, theta: Array) -> Array:
        """The predictor of a `theta` that has only an intercept, with no pass over X."""
        eta = self.design.without_columns(theta)
        return eta if self.offset is None else eta + self.offset

    def eta_change(self, change: Array) -> Array:
        """Z·change, with 0 in dropped rows."""
        product = self.design.matvec(change)
        return product if self.live is None else jnp.where(per_row(self.live, product), product, 0)

    def has_finite_design(self) -> Array:
        """Whether X is finite in every live row. It costs a pass over X."""
        finite = self.design.finite_rows()
        return all_of(finite if self.live is None else finite | ~self.live)

    def bound_on_change(self, change: Array) -> Array:
        """Roughly the most that the terms of Z·change add up to in any row, before cancelling."""
        extent = jnp.pad(self.design.extent, (1, 0), constant_values=1)
        return dot(jnp.abs(change), per_row(extent, change))

    def predictor(self, theta: Array) -> Array:
        """eta = Z·theta + offset."""
        eta = self.design.matvec(theta)
        eta = eta if self.offset is None else eta + self.offset
        if self.live is None:
            return eta
        # A dropped row keeps a moderate value, on which the derivative in its weight depends.
        return jnp.where(per_row(self.live, eta) | (jnp.abs(eta) < 40), eta, 0)

    def value(self, theta: Array, eta: Array) -> Array:
        return (
            self.likelihood.loss(eta) + self.penalty.value(theta) + self.adjustment.value(self, eta)
        )

    def gradient(self, theta: Array, eta: Array) -> Array:
        """Of the likelihood and the quadratic penalty."""
        return self.gradient_from(theta, self.likelihood.gradient(eta))

    def gradient_from(self, theta: Array, rows: Array) -> Array:
        return jnp.where(self.free, self.design.rmatvec(rows) + self.penalty.gradient(theta), 0)

    def hessian(self, rows: RowCurvature) -> Hessian:
        return Hessian(self.design, rows, self.penalty, self.free)

    def hessian_on_support(self, rows: RowCurvature, theta: Array) -> Hessian:
        """With a sparse penalty's zeros held, and its own curvature in the rest."""
        extra = None if self.penalty.sparse is None else self.penalty.sparse.curvature(theta)
        return self.hessian(rows).replace(free=self.support(theta), extra=extra)

    def support(self, theta: Array) -> Array:
        """The free parameters that are held neither at zero nor at a bound."""
        return self.free & self.penalty.leaves_free(theta)

    @property
    def observations(self) -> Array:
        """(n,) how many independent rows each stands for."""
        return self.likelihood.observations(self.weights)

    @property
    def costs(self) -> Costs:
        return Costs.of(self.design, self.free.size // len(self.free))

    @property
    def columns(self) -> Array:
        """(p + 1,) those in which some parameter is free."""
        return self.free if self.free.ndim == 1 else self.free.any(axis=1)

    @property
    def may_separate(self) -> Flag:
        """Whether any coefficient could run off to infinity unpunished."""
        if self.all_penalised or self.adjustment.majorises:
            return np.False_
        flat = any_of(self.penalty.maybe_flat[1:] & self.columns[1:])
        return flat if self.known_finite is None else flat & ~self.known_finite

    @property
    def tolerance(self) -> Array:
        """`tol` or its default, tightened if weights are so small that standard errors are vast."""
        if self.tol is not None:
            return self.tol
        return max(1e-4, 4096 * eps(self.weights)) * jnp.sqrt(jnp.minimum(self.typical_mass, 1))


@executable()
def _objective(problem: Problem, params: Params) -> Array:
    theta = problem.to_theta(params)
    eta = problem.predictor(theta)
    return problem.at(problem.adjustment.estimate(problem, eta)).value(theta, eta)
