"""What follows from the sums of one exact pass: the free parameters, a step, and the result."""

import jax.numpy as jnp
from jax import Array

from pgem.families import Family
from pgem.inference import covariance as covariances
from pgem.inference.conclusion import estimates
from pgem.m_steps import active_set
from pgem.numerics import eps, identity, inner, matmul, per_row
from pgem.numerics.compilation import executable
from pgem.numerics.control import Flag
from pgem.numerics.linalg import inverse_root, through_root
from pgem.objective.binding import without_rows
from pgem.objective.coordinates import Coordinates
from pgem.objective.dispersion import POISSON, Derivatives, step_in_log_r
from pgem.objective.rank import dependent_in
from pgem.online import tuning
from pgem.online.sums import Sums
from pgem.penalties import Penalty, PenaltyTerms
from pgem.results import Fit, Params
from pgem.solvers import proximal, separation


@executable()
def bound(
    penalty: Penalty,
    family: Family,
    suspects: Array,
    shift: Array,
    scale: Array,
    weight: Array,
    gram: Array,
    *,
    intercept: bool,
) -> tuple[PenaltyTerms, Coordinates, Array, Array]:
    terms, coordinates, present = without_rows(penalty, family, shift, scale, weight, intercept)
    gram += terms.replace(mean=gram[0]).matrix
    # A Gram matrix holds half the digits, but the sample's fit has examined its columns with all.
    aliased = dependent_in(gram, present & terms.maybe_flat, jnp.pad(suspects, (1, 0)))
    return terms, coordinates, aliased, coordinates.free(present & ~aliased, terms.mean.shape)


@executable()
def penalty_value(terms: PenaltyTerms, theta: Array) -> Array:
    return terms.value(theta)


@executable()
def to_params(coordinates: Coordinates, theta: Array) -> Params:
    return coordinates.to_params(theta)


def _on_free(terms: PenaltyTerms, hessian: Array, free: Array) -> Array:
    flat = free.ravel()
    return jnp.where(
        flat & flat[:, None], hessian + terms.matrix, jnp.eye(len(flat), dtype=hessian.dtype)
    )


@executable(rounds=100)
def step(
    terms: PenaltyTerms, free: Array, theta: Array, gradient: Array, hessian: Array, tol: Array
) -> tuple[Array, Array, Array]:
    """The step, the distance that `tol` bounds, and the parameters that nothing holds back."""
    matrix = _on_free(terms, hessian, free)
    sparse = terms.sparse
    gradient = jnp.where(free, gradient + terms.gradient(theta), 0)
    loose = free & per_row(terms.smooth.maybe_flat, theta)
    if sparse is None:
        change = -inverse_root(matrix, eps(matrix)).solve(gradient)
        return change, jnp.sqrt(jnp.abs(inner(gradient, change))), loose

    quadratic = active_set.of_matrix(matrix)
    errors = 100 * jnp.sqrt(quadratic.diagonal).reshape(theta.shape)
    errors = jnp.where(errors > 0, errors, jnp.inf)  # where all rows have saturated, lam decides
    unit = jnp.fmin(
        per_row(jnp.where(sparse.lam > 0, sparse.lam * sparse.scale, jnp.inf), theta), errors
    )
    allowed = jnp.where(free & (unit > 0), tol * unit / 10, jnp.inf)
    classes = None if theta.ndim == 1 else free
    end = proximal.descended(
        quadratic, terms, theta, gradient, allowed, tuning.TANGENT_ROUNDS, recentring=classes
    )
    residual = jnp.max(jnp.where(free & (unit > 0), sparse.excess(theta, gradient, None) / unit, 0))
    levelled = (sparse.slopes(end) == 0) & (end != 0) & sparse.levels_off
    return end - theta, residual, loose & (per_row(sparse.unpenalised, end) | levelled)


@executable(rounds=100)
def moving_none(held: Array, direction: Array, loose: Array) -> Array:
    """The part of `direction` in the null space of the matrix `held`, among the `loose`."""
    chosen = loose.ravel()
    matrix = jnp.where(chosen & chosen[:, None], held, identity(len(held), held.dtype))

    def times(way: Array) -> Array:
        return matmul(matrix, way.ravel()).reshape(way.shape)

    direction = jnp.where(loose, direction, 0)
    factor = inverse_root(matrix, eps(matrix) ** 0.75)
    return separation.null_part(times, factor, loose, direction, eps(held) ** 0.6)


@executable()
def step_in_r(of_r: Derivatives, below_means: Flag) -> tuple[Array, Array]:
    return step_in_log_r(of_r.slope, of_r.curvature, below_means)


@executable()
def concluded(
    fit: Fit, terms: PenaltyTerms, coordinates: Coordinates, free: Array, theta: Array, sums: Sums
) -> Fit:
    finite = sums.of_r is not None and jnp.asarray(fit.dispersion) < POISSON / 2
    n_params = jnp.sum(free & terms.leaves_free(theta), dtype=jnp.int32) + finite
    figures = {
        "objective": sums.loss + terms.value(theta),
        "log_likelihood": sums.log_likelihood,
        "deviance": sums.deviance,
    }
    fit = fit.replace(**estimates(fit.family, coordinates, theta, fit.status, n_params, figures))
    if fit.covariance is None:
        return fit
    factor = inverse_root(_on_free(terms, sums.hessian, free), eps(theta) / 8)
    root = factor.on(free)
    profile = None
    if sums.of_r is not None:
        profile = sums.of_r.profile(lambda cross: through_root(root, cross), finite)
    if fit.covariance == "quasi":
        left = sums.cells * max(theta[0].size - 1, 1) - fit.n_params
        fit = fit.replace(scale=jnp.where(left > 0, sums.pearson / left, jnp.nan))
    if fit.covariance == "survey":
        fit = covariances.as_survey(fit, sums.rows)
    root = covariances.joint_root(root, profile)
    meat = None if sums.meat is None else matmul(root.T, matmul(sums.meat, root))
    return covariances.attach(fit, coordinates, root, meat)
