"""From the search's last state to a `MixedFit`, with its derivatives."""

from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.inference.covariance import attach
from pgem.mixed.binding import Basis
from pgem.mixed.laplace import Marginal
from pgem.mixed.result import MixedFit, RandomEffects
from pgem.mixed.search import Limits, Spectrum, State, at_once, exact_hessian
from pgem.numerics import einsum, finite_or_zero, identity, matmul, root_of, total
from pgem.numerics.compilation import kernel
from pgem.numerics.differentiation import as_result_of, constant, constant_unless, implicit
from pgem.numerics.linalg import as_root_of, through_root
from pgem.numerics.platforms import in_chunks
from pgem.objective.dispersion import POISSON
from pgem.results import Fit, Status, has_converged, status_of

# A standard deviation of eta under this is 0, as in lme4's isSingular.
_VANISHED = 1e-4


@kernel(rounds=100)
def conclude(
    marginal: Marginal, basis: Basis, limits: Limits, state: State, plain: Fit
) -> MixedFit:
    """`plain` has what does not depend on the random effects."""
    status = state.status
    converged = has_converged(status) | ((status == Status.MAX_ITER) & (state.decrement < 0.03))
    marginal = constant_unless(converged, marginal)
    spectrum = Spectrum.of(finite_or_zero(state.hessian), limits.typical_mass)
    found = finite_or_zero(state.point.mode.u)
    theta = as_result_of(_optimum, (marginal, found, spectrum.inverse_root), state.point.theta)
    directions = None
    if plain.covariance is not None:
        hessian = as_result_of(_hessian, (marginal, theta, found), state.hessian)
        whitened = matmul(spectrum.inverse_root.T, matmul(hessian, spectrum.inverse_root))
        unit = identity(len(theta), theta.dtype)
        directions = matmul(spectrum.inverse_root, as_root_of(unit, whitened))
        directions *= jnp.where(spectrum.concave.any(), jnp.nan, 1)

    given = marginal.given(theta)
    u = given.as_mode(found)
    eta = given.eta(u)
    objective = as_result_of(_objective, (marginal, theta, found), state.point.value)
    likelihood = given.likelihood
    dispersion = likelihood.dispersion
    n_params = total((~marginal.unused).astype(jnp.int32)).astype(jnp.int32)
    if likelihood.estimates_dispersion:
        mean = likelihood.totals()[0] / jnp.sum(likelihood.mass)
        poisson = jnp.maximum(mean, 100) / dispersion < 100 * _VANISHED**2
        dispersion = jnp.where(poisson, POISSON, dispersion)
        limit = poisson & (status == Status.CONVERGED)
        status = status_of((limit, Status.POISSON_LIMIT), otherwise=status)
        n_params -= poisson.astype(jnp.int32)

    blank = [jnp.zeros((k, k, size), u.dtype) for k, size in marginal.pattern.shapes]
    inverse, factor = jax.grad(lambda extra: given.factor(eta, extra)[::-1], has_aux=True)(blank)
    params = basis.coordinates.to_params(matmul(basis.fixed, theta[: len(basis.fixed)]))
    estimates = {
        "coef": params.coef,
        "intercept": params.intercept,
        "objective": objective,
        "log_likelihood": likelihood.log_likelihood(eta) + likelihood.loss(eta) - objective,
        "dispersion": dispersion,
        "random": _random_effects(marginal, basis, theta, found, inverse, directions),
    }
    invalid = status == Status.INVALID_INPUT
    fit = MixedFit(
        **vars(plain)
        | jax.tree.map(lambda value: jnp.where(invalid, jnp.nan, value), estimates)
        | {"status": status, "n_iter": state.n_iter, "residual": state.decrement}
        | {"n_params": n_params, "quadrature": marginal.points},
        singular=_least_deviation(constant(marginal), constant(theta)) < _VANISHED,
    )
    if directions is not None:
        root = matmul(basis.fixed, directions[: len(basis.fixed)])
        if likelihood.estimates_dispersion:
            root = jnp.vstack([root, jnp.where(poisson, 0, 2 / theta[-1]) * directions[-1]])
        precision = factor.replace(pattern=factor.pattern.without_rows())
        fit = attach(fit, basis.coordinates, root).replace(precision=precision)
    return constant_unless(converged, fit)


def _optimum(at: tuple[Marginal, Array, Array], theta: Array) -> Array:
    marginal, u, root = at

    def gradient(theta: Array) -> Array:
        return jax.grad(marginal.objective)(theta, u)

    return implicit(gradient, theta, lambda right: through_root(constant(root), right))


def _objective(at: tuple[Marginal, Array, Array], _: Array) -> Array:
    return Marginal.objective(*at)


def _hessian(at: tuple[Marginal, Array, Array], _: Array) -> Array:
    return exact_hessian(*at)


def _least_deviation(marginal: Marginal, theta: Array) -> Array:
    root = marginal.root(jnp.where(marginal.unused, 0, theta))
    return jnp.abs(
        jnp.diagonal(root) if max(marginal.blocks) == 1 else jnp.linalg.eigvalsh(root)
    ).min()


def _random_effects(
    marginal: Marginal,
    basis: Basis,
    theta: Array,
    found: Array,
    inverse: list[Array],
    directions: Array | None,
) -> OrderedDict[str, RandomEffects]:
    """In the user's order and units. `inverse` has the diagonal blocks of H⁻¹."""
    pattern = marginal.pattern
    ends = np.cumsum([width for width, _ in pattern.shapes])

    def roots_and_modes(theta: Array) -> list[tuple[Array, Array]]:
        root = matmul(basis.slopes, marginal.root(theta))
        parts = pattern.split(marginal.given(theta).as_mode(found))
        roots = [
            root[end - len(u) : end, end - len(u) : end] for u, end in zip(parts, ends, strict=True)
        ]
        return [(own, matmul(own, u).T) for own, u in zip(roots, parts, strict=True)]

    values, along = jax.linearize(roots_and_modes, theta)
    moves = [(None, None)] * len(values)
    if directions is not None:
        moves = in_chunks(along, directions.T, at_once(marginal))
        moves = jax.tree.map(lambda own: jnp.moveaxis(own, 0, -1), moves)
    effects = OrderedDict[str, RandomEffects]()
    for place in np.argsort(pattern.order):
        (root, modes), (root_moves, mode_moves) = values[place], moves[place]
        errors = root_of(einsum("ij,ik,jkl->li", root, root, inverse[place]))
        cov = matmul(root, root.T)
        effects[str(len(effects))] = RandomEffects(cov, root, modes, errors, mode_moves, root_moves)
    return effects
