"""The distance from optimality under a sparse penalty, by the Karush-Kuhn-Tucker conditions.

At the optimum, minus the smooth gradient lies between the penalty's left and right slopes in every
coordinate. The excess over those slopes is divided by what that coordinate is allowed: tol·lam, or
less if that is many standard errors, or more if rounding leaves more. Below 1, the fit is done.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pgem.inputs import Model
from pgem.numerics import (
    all_of,
    any_of,
    eps,
    highest,
    is_traced,
    per_row,
    tiny,
    together,
    when,
)
from pgem.numerics.arrays import on_host
from pgem.numerics.control import Flag
from pgem.objective.problem import Problem
from pgem.results import Fit, Status, status_of, warn
from pgem.results.status import CATEGORY
from pgem.solvers import tuning


class KKT(NamedTuple):
    gradient: Array  # of the smooth part of the objective
    allowed: Array  # the violation at which each coordinate has converged; infinite if not free
    violations: Array  # over `allowed`; negative for a zero with room to spare
    worst: Array  # of those
    residual: Array  # the largest violation, in units of lam

    @classmethod
    def of(
        cls, free: Array, gradient: Array, excess: Array, allowed: Array, residual: Array
    ) -> Self:
        allowed = jnp.where(free, allowed, jnp.inf)
        violations = jnp.where(free, excess / allowed, -jnp.inf)
        return cls(gradient, allowed, violations, highest(violations), residual)

    @property
    def status(self) -> Array:
        return status_of(
            (self.worst <= 1, Status.CONVERGED), (jnp.isnan(self.worst), Status.NUMERICAL_FAILURE)
        )


class _Sums(NamedTuple):
    """Over the rows: of their curvatures, and of their gradients' rounding errors over eps."""

    weight: Array
    squared_error: Array
    cross: Array
    squared_weight: Array
    moment: Array  # the curvatures times eta²
    live: Array


def examine(
    problem: Problem,
    theta: Array,
    eta: Array,
    gradient: Array,
    last_residual: Array | float,
    last_gain: Array,
) -> KKT:
    """The last step began at `last_residual`, and had `last_gain` of the objective at stake."""
    weights = problem.likelihood.curvature(eta).sizes
    errors = jnp.abs(problem.likelihood.gradient(eta)) + weights * (1 + jnp.abs(eta))
    live = jnp.broadcast_to(per_row(jnp.sign(problem.weights), eta), eta.shape)
    summed = [weights, errors**2, errors * weights, weights**2, weights * eta * eta, live]
    sums = _Sums(*together(sums=summed))
    excess, allowed, residual = _allowance(
        problem, theta, gradient, sums.weight, lambda: _column_squares(problem, weights)
    )
    if problem.tol is None:
        # Far from the optimum, too, a step can fail or raise a violation.
        eta_error = eps(eta) * _largest_terms(problem, theta)
        far = (
            last_gain
            > tuning.SLIGHT_GAIN + eta_error**2 * sums.weight + eps(eta) ** 2 * sums.moment
        )
        stalled = (residual >= tuning.CREEPING_SHARE * last_residual) & ~far
        excused = _with_rounding(problem, theta, eta, gradient, excess, allowed, stalled, sums)
        # The estimate of rounding is generous, so beyond the promise it counts only if steps fail.
        promised = jnp.maximum(allowed, per_row(0.9 * tuning.PROMISED_KKT * _unit(problem), theta))
        allowed = jnp.where(stalled, excused, jnp.minimum(excused, promised))
    return KKT.of(problem.free, gradient, excess, allowed, residual)


def from_sums(problem: Problem, theta: Array, gradient: Array, squares: Array) -> KKT:
    """`examine` at a given `tol`, for a stream. `squares` is the diagonal of ZᵀWZ.

    Nothing excuses rounding here, so the conditions are those of the centred columns. Beside a
    column such as a year, the user's would ask more of the intercept than float32 can give.
    """
    centred = problem.replace(design=problem.design.replace(shift=0 * problem.design.shift))
    found = _allowance(centred, theta, gradient, jnp.sum(squares[0]), lambda: squares)
    return KKT.of(problem.free, gradient, *found)


def _unit(problem: Problem) -> Array:
    """(d,) the slope of which `tol` is a share."""
    sparse = problem.penalty.sparse
    assert sparse is not None
    return jnp.where(sparse.lam > 0, sparse.lam * sparse.scale, jnp.inf)


def _allowance(
    problem: Problem, theta: Array, gradient: Array, weight: Array, squares: Callable[[], Array]
) -> tuple[Array, Array, Array]:
    """Each coordinate's excess, what `tol` allows it, and the largest excess in units of lam."""
    sparse = problem.penalty.sparse
    spread = problem.spread
    assert sparse is not None and spread is not None
    # With no strength to measure by, as under bounds alone, `tol` is in standard errors.
    in_errors = tuning.KKT_ERRORS if problem.penalty.selects else 1.0
    default = jnp.where(sparse.lam > 0, problem.default_kkt_tol, tuning.BOUNDED_TOL)
    tol = default.astype(theta.dtype) if problem.tol is None else problem.tol
    unit = _unit(problem)
    bound = 0.9 * tol * jnp.minimum(unit, in_errors * spread * jnp.sqrt(weight))
    # In the user's coordinates the intercept's gradient leaks into every shifted column's, and a
    # pinned class collects the gradients of all the others.
    leak = jnp.abs(problem.design.shift) / jnp.where(spread[1:] > 0, bound[1:], jnp.inf)
    excess = jnp.where(problem.free, sparse.excess(theta, gradient, problem.penalty.bounds), 0)
    residual = jnp.maximum(highest(excess / per_row(jnp.where(sparse.lam > 0, unit, 1), theta)), 0)
    bound = bound.at[0].set(jnp.fmin(bound[0], 0.1 / highest(jnp.pad(leak, (1, 0)))))
    bound = jnp.where(problem.penalty.unpenalised, bound / math.prod(theta.shape[1:]), bound)

    allowed = jnp.broadcast_to(per_row(bound, theta), theta.shape)
    if problem.spares_columns or problem.penalty.bounds is not None:
        allowed = _by_own_errors(problem, theta, squares, excess, allowed, tuning.KKT_ERRORS * tol)
    return excess, jnp.maximum(allowed, tiny(theta) ** 0.5), residual


def _largest_terms(problem: Problem, theta: Array) -> Array:
    """eta is usually rounded as a number of its own size, but at worst as one of this size."""
    return jnp.minimum(problem.bound_on_change(theta), tuning.WORST_ETA_ERROR / eps(theta))


def _column_squares(problem: Problem, weights: Array) -> Array:
    """Shaped as theta, for `weights` that are shaped as eta."""
    centre = jnp.zeros(len(problem.free), weights.dtype)
    if problem.free.ndim == 1:
        return problem.design.squares(weights, centre)
    by_class = jax.vmap(lambda own: problem.design.squares(own, centre), 1, 1)
    return by_class(weights)


def _by_own_errors(
    problem: Problem,
    theta: Array,
    squares: Callable[[], Array],
    excess: Array,
    allowed: Array,
    errors: ArrayLike,
) -> Array:
    """`allowed`, cut to so many of its own standard errors where the penalty has no slope.

    Only there can a column's rows saturate, and leave it far less curvature than the typical one.
    That takes a pass over X, so it waits until the other conditions hold.
    """
    loose = problem.free & (problem.penalty.slopes(theta) == 0)

    def cut(allowed: Array) -> Array:
        curvature = squares() + per_row(problem.penalty.diagonal, theta)
        own = jnp.clip(errors * jnp.sqrt(curvature), tuning.DEEPEST_CUT * allowed, allowed)
        return jnp.where(loose, own, allowed)

    return when(any_of(loose[1:]) & all_of(excess <= allowed), cut, allowed)


def _with_rounding(
    problem: Problem,
    theta: Array,
    eta: Array,
    gradient: Array,
    excess: Array,
    allowed: Array,
    stalled: Flag,
    sums: _Sums,
) -> Array:
    """`allowed`, raised to what rounding can leave in each coordinate's gradient."""
    assert problem.spread is not None
    n = sums.live / math.prod(theta.shape[1:])
    spread = per_row(problem.spread, theta)
    terms = jnp.where(stalled, _largest_terms(problem, theta), 0)
    squares = sums.squared_error + terms * (2 * sums.cross + terms * sums.squared_weight)
    rounding = spread * eps(eta) * jnp.sqrt(n * squares)
    # Over identical rows, errors add up alike.
    negligible = max(tuning.NEGLIGIBLE_KKT, 512 * eps(eta))
    alike = jnp.minimum(rounding * n / 64, negligible * spread * jnp.sqrt(sums.weight))
    allowed = jnp.maximum(allowed, jnp.where(stalled, alike, 0) + 4 * eps(eta) * jnp.abs(gradient))
    if eps(eta) < 1e-10:  # too small to matter in any column
        return jnp.maximum(allowed, rounding)

    def in_own_rows(rounding: Array) -> Array:
        """A column whose rows have saturated is summed far more exactly than the typical one."""
        weights = problem.likelihood.curvature(eta).sizes
        errors = jnp.abs(problem.likelihood.gradient(eta)) + weights * (1 + jnp.abs(eta) + terms)
        own = _column_squares(problem, errors**2)
        return jnp.fmin(rounding, 4 * eps(eta) * jnp.sqrt(n * own))

    over, far_over = together(maxima=[excess > allowed, excess > jnp.maximum(allowed, rounding)])
    decides = over & ~far_over
    return jnp.maximum(allowed, when(decides, in_own_rows, jnp.broadcast_to(rounding, theta.shape)))


def hides_penalty(problem: Problem, theta: Array, eta: Array, residual: Array) -> Flag:
    """Whether rounding has swallowed the penalty on a coefficient that nothing else holds.

    That is so if its column varies only in rows which have saturated.
    """
    sparse, spread = problem.penalty.sparse, problem.spread
    if sparse is None or spread is None or not problem.penalty.selects:
        return False

    def is_loose(_: Array) -> Array:
        weights = problem.likelihood.curvature(eta).sizes.reshape(len(eta), -1).sum(axis=1)
        lost = (problem.design.least_variances(weights) < (eps(eta) * spread) ** 2).at[0].set(False)
        return any_of(per_row(lost, theta) & (sparse.gradient(theta) != 0))

    return when((residual > 1) & (sparse.lam > 0), is_loose, jnp.array(False))


def warn_if_short(fit: Fit, model: Model, harmless: float = tuning.PROMISED_KKT) -> None:
    """Say what was reached, if a default tolerance gave way to rounding beyond the promise."""
    if model.tol is not None or not (model.penalty and model.penalty.is_sparse) or is_traced(fit):
        return
    residual = on_host(fit.residual)
    short = (residual > harmless) & (on_host(fit.status) == Status.CONVERGED)
    if fit.lams is not None:
        short &= on_host(fit.lams) > 0
    if short.any():
        where = f" at {short.sum()} of {short.size} strengths" if short.ndim else ""
        warn(
            f"Rounding in {residual.dtype} left KKT violations of up to "
            f"{residual[short].max():.2g} times lam{where}, above the usual "
            f"{tuning.PROMISED_KKT:g}; fit.residual holds them. Centre the columns, use larger "
            "strengths, or use float64.",
            CATEGORY.get(),
        )
