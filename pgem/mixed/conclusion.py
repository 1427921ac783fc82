"""From the search's last state to a `MixedFit`, with its derivatives."""

from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pgem.families import Likelihood
from pgem.families.excess_zeros import ExcessZerosLikelihood
from pgem.families.joint import MainPredictor
from pgem.families.negative_binomial import POISSON
from pgem.inference.conclusion import estimates
from pgem.inference.covariance import attach
from pgem.inference.tuning import NEAR_OPTIMUM
from pgem.mixed import tuning
from pgem.mixed.binding import Whitening
from pgem.mixed.laplace import Curvature, Effects, Evaluation, Marginal
from pgem.mixed.precision import mixed_by
from pgem.mixed.result import MixedFit, RandomEffects
from pgem.mixed.search import Limits, SearchState, spectrum_of
from pgem.mixed.spectrum import Spectrum
from pgem.numerics import any_of, einsum, finite_or_zero, identity, matmul, root_of, total
from pgem.numerics.compilation import executable
from pgem.numerics.differentiation import as_result_of, constant, constant_unless, implicit
from pgem.numerics.linalg import as_root_of, through_root
from pgem.results import Fit, Status, has_converged, status_of
from pgem.solvers.driver import at_limits


@executable(rounds=100)
def conclude(
    marginal: Marginal, basis: Whitening, limits: Limits, state: SearchState, plain: Fit
) -> MixedFit:
    """`plain` has what does not depend on the random effects, and the verdict on separation."""
    status = status_of(
        (state.status == Status.INVALID_INPUT, state.status),
        (plain.status == Status.SEPARATED, plain.status),
        otherwise=state.status,
    )
    converged = has_converged(status) | (
        (status == Status.MAX_ITER) & (state.decrement < NEAR_OPTIMUM)
    )
    marginal = constant_unless(converged, marginal)
    spectrum = spectrum_of(jax.tree.map(finite_or_zero, state.curvature), limits)
    found = jax.tree.map(finite_or_zero, state.point.mode.u)
    theta = as_result_of(_optimum, (marginal, found, spectrum.inverse_root), state.point.theta)
    curvature = None if plain.covariance is None else state.curvature
    point, curvature = as_result_of(_evaluated, (marginal, theta, found), (state.point, curvature))
    moves = None if curvature is None else _along_errors(curvature, spectrum)

    likelihood = marginal.given(theta).bound
    constants = likelihood.log_likelihood(point.mode.eta) + likelihood.loss(point.mode.eta)
    dispersion = likelihood.dispersion
    n_params = total((~marginal.unused).astype(jnp.int32)).astype(jnp.int32)
    if likelihood.estimates_dispersion:
        mean = likelihood.totals()[0] / jnp.sum(likelihood.mass)
        poisson = (jnp.abs(theta[-1]) < tuning.VANISHED_DEVIATION) & (
            mean * theta[-1] ** 2 < tuning.NEGLIGIBLE_DISPERSION
        )
        dispersion = jnp.where(poisson, POISSON, dispersion)
        limit = poisson & (status == Status.CONVERGED)
        status = status_of((limit, Status.POISSON_LIMIT), otherwise=status)
        n_params -= poisson.astype(jnp.int32)

    centred = matmul(basis.fixed, theta[: len(basis.fixed)])
    vanished = None
    if not likelihood.is_convex:
        vanished, centred, status = _at_limits(
            marginal, likelihood, point, spectrum, centred, status
        )
        converged &= status != Status.SEPARATED
    figures = {
        "objective": point.value,
        "log_likelihood": constants - point.value,
        "dispersion": dispersion,
        "random": _random_effects(marginal, basis, point, moves),
    }
    deviations = constant(marginal).deviations(constant(theta))
    fields = estimates(plain.family, basis.coordinates, centred, status, n_params, figures)
    fields |= {"n_iter": state.n_iter, "residual": state.decrement}
    fit = MixedFit(
        **vars(plain) | fields,
        quadrature=marginal.points,
        singular=deviations.min() < tuning.VANISHED_DEVIATION,
        vast=deviations.max() > tuning.VAST_DEVIATION,
    )
    if moves is not None:
        directions = moves[0]
        root = matmul(basis.fixed, directions[: len(basis.fixed)])
        if likelihood.estimates_dispersion:
            root = jnp.vstack([root, jnp.where(poisson, 0, 2 / theta[-1]) * directions[-1]])
        precision = point.factor.replace(pattern=marginal.pattern.without_rows())
        root = root if vanished is None else jnp.where(vanished[:, None], 0, root)
        fit = attach(fit, basis.coordinates, root, vanished=vanished).replace(precision=precision)
    return constant_unless(converged, fit)


def _at_limits(
    marginal: Marginal,
    likelihood: Likelihood,
    point: Evaluation,
    spectrum: Spectrum,
    centred: Array,
    status: Array,
) -> tuple[Array, Array, Array]:
    """With excess zeros: which fixed parameters have vanished, all their values, and the status."""
    assert isinstance(likelihood, MainPredictor) and marginal.auxiliary is not None
    joint = constant(likelihood.joint)
    assert isinstance(joint, ExcessZerosLikelihood)
    faded = joint.faded(constant(likelihood.whole(point.mode.eta)))
    vanished = faded[owners := marginal.auxiliary[0].owners]
    errors = jnp.linalg.norm(spectrum.inverse_root[: len(centred)], axis=1)
    diverges = any_of(~vanished & (errors > tuning.UNDECIDED_ERROR))
    separated = diverges & (status != Status.INVALID_INPUT)
    status = status_of((separated, Status.SEPARATED), otherwise=status)
    return vanished, *at_limits(joint, owners, faded, centred, status)


def _along_errors(curvature: Curvature, spectrum: Spectrum) -> tuple[Array, Effects]:
    """A root of theta's covariance, and in a last axis the mode's moves along its columns."""
    root = spectrum.coordinates * lax.rsqrt(spectrum.curvatures)
    whitened = matmul(root.T, matmul(curvature.hessian, root))
    root = matmul(root, as_root_of(identity(len(root), root.dtype), whitened))
    root *= jnp.where(spectrum.concave.any() | spectrum.unresolved, jnp.nan, 1)
    of_mode = [einsum("pkl,pq->klq", own, root) for own in curvature.moves]
    return matmul(curvature.basis, root), of_mode


def _optimum(at: tuple[Marginal, Effects, Array], theta: Array) -> Array:
    marginal, u, root = at

    def gradient(theta: Array) -> Array:
        return jax.grad(marginal.objective, has_aux=True)(theta, None, u)[0]

    return implicit(gradient, theta, lambda right: through_root(constant(root), right))


def _evaluated(
    at: tuple[Marginal, Array, Effects], found: tuple[Evaluation, Curvature | None]
) -> tuple[Evaluation, Curvature | None]:
    point, second_derivatives = Marginal.evaluate(*at)
    return point, found[1] and second_derivatives(found[1].basis)


def _random_effects(
    marginal: Marginal,
    basis: Whitening,
    point: Evaluation,
    moves: tuple[Array, Effects] | None,
) -> OrderedDict[str, RandomEffects]:
    """In the user's order and units."""

    def of(place: int) -> RandomEffects:
        columns = marginal.pattern.columns[place]

        def root_and_modes(theta: Array, u: Array) -> tuple[Array, Array]:
            root = matmul(basis.slopes[columns, columns], marginal.root(theta)[columns, columns])
            return root, mixed_by(root, u).T

        (root, modes), along = jax.linearize(root_and_modes, point.theta, point.mode.u[place])
        root_moves = mode_moves = None
        if moves is not None:
            root_moves, mode_moves = jax.vmap(along, -1, -1)(moves[0], moves[1][place])
        errors = root_of(einsum("ij,ik,jkl->li", root, root, point.inverse[place]))
        return RandomEffects(matmul(root, root.T), root, modes, errors, mode_moves, root_moves)

    places = np.argsort(marginal.pattern.order)
    return OrderedDict((str(i), of(place)) for i, place in enumerate(places))
