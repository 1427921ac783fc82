"""What follows from the sums of one exact pass: the problem, a step with its status, and the Fit.

The `Problem` here is the sample's, with the whole stream's penalty and free parameters. The sums
stand in for its rows, of which only the columns' extents and the typical mass are used.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from pgem.families import Family, RowCurvature
from pgem.inference import covariance as covariances
from pgem.inference.conclusion import estimates
from pgem.m_steps import active_set
from pgem.numerics import all_of, diagonal_of, eps, inner, matmul, per_row, select
from pgem.numerics.compilation import executable
from pgem.numerics.control import Flag
from pgem.numerics.linalg import InverseRoot, inverse_root, is_benign, through_root
from pgem.objective import Problem
from pgem.objective.binding import penalty_terms
from pgem.objective.classes import recentred, recentres
from pgem.objective.dispersion import POISSON
from pgem.objective.hessian import Hessian
from pgem.objective.rank import dependent_in
from pgem.online.sums import PassPoint, Probes, Sums, with_r
from pgem.online.tuning import MOST_DOUBTS
from pgem.penalties import Penalty
from pgem.results import RUNNING, Fit, Params, Status, status_of
from pgem.solvers import flat_part, kkt, proximal, rounding, separation, tuning, verdict
from pgem.solvers.base import NewtonStep, State


class Step(NamedTuple):
    change: Any
    loose: Any  # the parameters of its smooth part: all that are free, unless a kink holds some
    residual: Any
    status: Any = np.int32(RUNNING)
    n_iter: Any = np.int32(0)
    proves: Flag = np.False_  # whether that part's step was accurate, so that a short one is proof
    may_separate: Flag = np.True_
    ill_conditioned: Flag = np.False_
    doubts: Any = np.int32(0)  # steps at which rounding may have hidden separation


@executable()
def bound(
    problem: Problem,
    penalty: Penalty | None,
    family: Family,
    weight: Array,
    sums: Sums,
    *,
    standardize: bool,
) -> Problem:
    """The sample's `problem`, with the scales and the aliased columns that all rows show."""
    assert sums.moments is not None and sums.gram is not None
    mean, squares = (values / sums.moments[0][0] for values in sums.moments)
    variance = squares - mean**2
    varies = (variance > 64 * eps(mean) * squares) & standardize
    terms = penalty_terms(penalty, family, jnp.sqrt(jnp.where(varies, variance, 1))[1:], weight)
    present = problem.columns | problem.aliased
    gram = sums.gram + terms.replace(mean=mean).matrix
    # A Gram matrix holds half the digits, but the sample's fit has examined its columns with all.
    aliased = dependent_in(gram, present & terms.maybe_flat, problem.aliased)
    return problem.replace(
        penalty=terms,
        aliased=aliased,
        free=problem.coordinates.free(present & ~aliased, terms.mean.shape),
        spread=jnp.sqrt(squares),
    )


@executable()
def start(problem: Problem, params: Params) -> tuple[Array, Array]:
    """Its theta, and the move to that from the null model."""
    theta = problem.coordinates.to_theta(params.stacked)
    return theta, theta - problem.null_theta()


@executable()
def penalty_value(problem: Problem, theta: Array) -> Array:
    return problem.penalty.value(theta)


@executable()
def to_params(problem: Problem, theta: Array) -> Params:
    return problem.coordinates.to_params(theta)


@executable(rounds=100)
def step(
    problem: Problem,
    gram: Array,
    point: PassPoint,
    sums: Sums,
    last: Step,
    off_in_r: Array,
    *,
    covariance: str | None,
) -> tuple[Step, Probes]:
    """Newton's step from `point`, and the status there. r is `off_in_r` standard errors off."""
    theta = point.theta
    gradient = jnp.where(problem.free, sums.gradient + problem.penalty.gradient(theta), 0)
    squares = diagonal_of(sums.hessian).reshape(theta.shape)
    part = _smooth_part(problem, gram, theta)
    same_part = all_of(part.free == last.loose)
    hessian = _without_rows(part)
    if recentres(part) and covariance is None:  # a covariance needs the true Hessian's factor
        hessian = hessian.stiffened(squares.mean(axis=1))
    factor = _factor(hessian, sums, point.probes.basis, same_part)
    # Only the next pass can show this step's reach. The last one's proves as much.
    reach = jnp.where(last.proves & same_part, sums.extremes.newton, jnp.inf)
    newton = _newton_step(part, theta, jnp.where(part.free, gradient, 0), factor, reach)

    change, residual = newton.change, newton.decrement
    stationary = newton.accurate & (residual <= problem.tolerance)
    if problem.penalty.sparse is not None:
        conditions = kkt.from_sums(problem, theta, gradient, squares)
        change, residual = _proximal_change(problem, theta, sums, conditions), conditions.residual
        stationary = conditions.worst <= 1
    stationary &= off_in_r <= problem.tolerance
    if sums.meat is not None:  # which the first pass has summed without a basis
        stationary &= last.n_iter > 0
    state = State.at(part, theta, theta[:0]).replace(residual=last.residual)
    evidence = rounding.Evidence(sums.of_rounding, point.probes.drift, sums.extremes.drift)
    converged, _, suspect = verdict.weigh(part, state, newton, stationary, evidence)
    if problem.penalty.sparse is not None:
        converged |= stationary & ~part.may_separate
    doubts = last.doubts + suspect
    failed = ~all_of(jnp.isfinite(change)) | (converged & problem.coordinates.hides_eta(theta))
    status = status_of(
        (_is_separated(problem, sums), Status.SEPARATED),
        (failed, Status.NUMERICAL_FAILURE),
        (converged, Status.CONVERGED),
        (doubts > MOST_DOUBTS, Status.NUMERICAL_FAILURE),
    )

    taken = Step(
        change=jnp.where((status == RUNNING) | (status == Status.CONVERGED), change, 0),
        loose=part.free,
        residual=jnp.maximum(residual, off_in_r),
        status=status,
        n_iter=last.n_iter + 1,
        proves=newton.accurate,
        may_separate=part.may_separate,
        ill_conditioned=~is_benign(factor.inflation, eps(theta)),
        doubts=doubts,
    )
    candidates = None if sums.held is None else _candidates(part, sums.held, theta, newton.change)
    return taken, Probes(newton.change, rounding.unit_drift(part, factor), factor.root, candidates)


def _is_separated(problem: Problem, sums: Sums) -> Array:
    """Whether y lacks some outcome, or a candidate has helped some row and hurt none."""
    one_sided = jnp.any(sums.totals == 0) & (problem.has_intercept or sums.of_r is not None)
    if sums.verdicts is None:
        return one_sided
    hurt, helped = sums.verdicts.T
    return one_sided | jnp.any((helped > 0) & (hurt == 0))


def _smooth_part(problem: Problem, gram: Array, theta: Array) -> Problem:
    """Under a sparse penalty only its flat part can be separated, as in `flat_part`."""
    sparse = problem.penalty.sparse
    if sparse is None:
        return problem
    loose = flat_part.loose_in(problem, theta)[0].reshape(len(theta), -1)
    loose &= sparse.levels_off | sparse.unpenalised[:, None]
    gram += problem.penalty.replace(mean=gram[0]).matrix
    repeats = jax.vmap(dependent_in, (None, 1), 1)(gram, loose)
    return problem.smooth().replace(free=(loose & ~repeats).reshape(theta.shape), tol=problem.tol)


def _without_rows(problem: Problem) -> Hessian:
    return problem.hessian(RowCurvature(problem.weights[:0]))


def _factor(hessian: Hessian, sums: Sums, basis: Array | None, has_basis: Flag) -> InverseRoot:
    """As `Hessian.factor`, but that each pass allows only one refinement.

    Its `error` is infinite unless the matrix that was last factorised is well conditioned.
    """
    unit = eps(sums.hessian)
    factor = inverse_root(hessian.around(sums.hessian), unit)
    trusted = is_benign(factor.inflation, unit)
    if basis is not None and sums.in_basis is not None:
        free = hessian.free.ravel()
        rest = matmul(basis.T, matmul(hessian.around(jnp.zeros_like(basis)), basis))
        second = inverse_root(rest + jnp.where(free & free[:, None], sums.in_basis, 0), 4 * unit)
        # Where the refinement fails, it leaves this error.
        refined = factor._replace(root=basis, error=factor.error + jnp.inf).refined_by(second)
        factor, trusted = select(
            has_basis & ~trusted, (refined, is_benign(second.inflation, unit)), (factor, trusted)
        )
    return factor._replace(error=jnp.where(trusted, factor.error, jnp.inf))


def _newton_step(
    problem: Problem, theta: Array, gradient: Array, factor: InverseRoot, reach: Array
) -> NewtonStep:
    change = factor.solve(-gradient)
    if recentres(problem):
        change = recentred(problem.penalty, problem.free, theta + change) - theta
    slope = inner(gradient, change)
    return NewtonStep(
        gradient=gradient,
        change=change,
        eta_change=change[:0],
        slope=slope,
        decrement=jnp.sqrt(jnp.abs(slope)),
        reach=reach,
        accurate=factor.accurate,
        remaining=jnp.ones_like(slope),
        diagonal=factor.diagonal.reshape(theta.shape),
        factor=factor,
    )


def _proximal_change(problem: Problem, theta: Array, sums: Sums, conditions: kkt.KKT) -> Array:
    """To the minimum of the quadratic plus the penalty: a pass costs more than many solves."""
    end = proximal.descended(
        active_set.of_matrix(_without_rows(problem).around(sums.hessian)),
        problem.penalty,
        theta,
        conditions.gradient,
        conditions.allowed / 10,
        tuning.TANGENT_ROUNDS,
        recentring=None if theta.ndim == 1 else problem.free,
    )
    return end - theta


def _candidates(problem: Problem, held: Array, theta: Array, change: Array) -> Array:
    """One round of `separation.is_certified`, whose check against the rows is the next pass."""
    free = problem.free & per_row(problem.penalty.maybe_flat, theta)
    matrix = _without_rows(problem).replace(free=free).around(held)
    factor = inverse_root(matrix, eps(matrix) ** 0.75)
    tolerance = eps(matrix) ** 0.6

    def times(way: Array) -> Array:
        return matmul(matrix, way.ravel()).reshape(way.shape)

    def if_unpenalised(way: Array) -> Array:
        return jnp.where(separation.is_unpenalised(problem, way, tolerance), way, 0)

    guesses = jnp.where(free, jnp.stack([theta, change]), 0)
    found = jax.vmap(lambda way: separation.null_part(times, factor, free, way, tolerance))(guesses)
    return jax.vmap(if_unpenalised)(jnp.concatenate([guesses[:1], found]))


@executable()
def concluded(fit: Fit, problem: Problem, theta: Array, sums: Sums, basis: Array | None) -> Fit:
    finite = sums.of_r is not None and jnp.asarray(fit.dispersion) < POISSON / 2
    n_params = jnp.sum(problem.support(theta), dtype=jnp.int32) + finite
    figures = {
        "objective": sums.loss + problem.penalty.value(theta),
        "log_likelihood": sums.log_likelihood,
        "deviance": sums.deviance,
    }
    found = estimates(fit.family, problem.coordinates, theta, fit.status, n_params, figures)
    fit = fit.replace(**found, aliased=problem.aliased[1:], digest=None)
    if fit.covariance is None:
        return fit
    root = _factor(_without_rows(problem), sums, basis, True).unlifted()
    root *= problem.free.reshape(-1, 1)
    profile = None
    if sums.of_r is not None:
        profile = sums.of_r.profile(lambda cross: through_root(root, cross), finite)
    if sums.pearson is not None:
        fit = fit.replace(scale=sums.pearson.dispersion(fit.n_params))
    if fit.covariance == "survey":
        fit = covariances.as_survey(fit, sums.rows)
    joint = covariances.joint_root(root, profile)
    if sums.meat is None:
        return covariances.attach(fit, problem.coordinates, joint)
    own = joint if basis is None else solve_triangular(with_r(basis, profile is not None), joint)
    return covariances.attach(
        fit, problem.coordinates, joint, matmul(own.T, matmul(sums.meat, own))
    )
