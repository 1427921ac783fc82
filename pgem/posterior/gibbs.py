"""The Gibbs sampler of Polson, Scott & Windle (2013): EM with draws in the place of means."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem import polya_gamma
from pgem.compilation import quick_jit
from pgem.draws import Posterior
from pgem.families import Binomial, Family
from pgem.fitting import Outcome, conclude, report
from pgem.frames import names_of
from pgem.inputs import Inputs, gather_inputs, require_count
from pgem.numerics import is_traced, matmul
from pgem.penalties import Penalty
from pgem.posterior.diagnostics import effective_size, r_hat
from pgem.posterior.variational import require_normal_prior
from pgem.problem import Problem, bind
from pgem.results import ConvergenceWarning, Params, Status
from pgem.solvers import AcceleratedEM, solve
from pgem.solvers.base import status_of
from pgem.solvers.em import expectation

_WORST_R_HAT = 1.05


def sample_posterior(
    key: Array,
    X: Any,
    y: Any,
    *,
    family: Family = Binomial(),
    penalty: Penalty | None = None,
    draws: int = 1000,
    chains: int = 4,
    burn_in: int = 200,
    thin: int = 1,
    **options: Any,
) -> Posterior:
    """Alternate omega ~ PG(b, psi) and coef ~ N((XᵀΩX + Σ⁻¹)⁻¹·(Xᵀkappa + Σ⁻¹mu), (XᵀΩX + Σ⁻¹)⁻¹).

    Each chain starts at the mode, discards `burn_in` sweeps, and then keeps one in `thin` until it
    has `draws`. It mixes slowly where EM is slow, on rare events and large counts: read `ess`.

    The prior is `Normal`, `Ridge` or flat, and a negative binomial's r must be known. `options`
    are `fit`'s `trials`, `weights`, `offset`, `intercept` and `standardize`.

    >>> pgem.sample_posterior(jax.random.key(0), [[0], [1]], [5, 8], trials=10).coef.shape
    (4, 1000, 1)
    """
    inputs = gather_inputs(X, y, family=family, penalty=penalty, **options)
    family.require("The Gibbs sampler", classes=True)
    require_normal_prior("The Gibbs sampler", inputs)
    for name, count, least in (
        ("draws", draws, 4),
        ("chains", chains, 1),
        ("thin", thin, 1),
        ("burn_in", burn_in, 0),
    ):
        require_count(name, count, least)
    posterior = _sample(key, inputs, draws, chains, burn_in, thin)
    posterior = posterior.replace(mode=report(posterior.mode, inputs, names_of(X)))
    if not is_traced(posterior) and posterior.mode.converged and not posterior.converged:
        worst = float(jnp.nanmax(posterior.r_hat.stacked))
        message = f"The chains have not mixed: R-hat is {worst:.2f}. Raise draws or thin."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return posterior


def _draw(key: Array, problem: Problem, theta: Array, eta: Array, bernoulli: bool) -> Array:
    first, second = jax.random.split(key)
    b, psi = problem.likelihood.polya_gamma(eta)
    omega = polya_gamma.sample(first, 1 if bernoulli else b, psi)
    surrogate = expectation(problem, theta, eta, omega)
    root = surrogate.hessian.factor()[0].root
    noise = jax.random.normal(second, theta.shape, theta.dtype)
    return theta + jnp.where(
        problem.free, matmul(root, noise - matmul(surrogate.gradient, root)), 0
    )


def _sweep(key: Array, problem: Problem, theta: Array, bernoulli: bool) -> Array:
    if theta.ndim == 1:
        return _draw(key, problem, theta, problem.predictor(theta), bernoulli)

    def of_class(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        theta, eta = carry
        binomial, rest = problem.conditional(eta, k)
        own = _draw(jax.random.fold_in(key, k), binomial, theta[:, k], eta[:, k] - rest, bernoulli)
        return theta.at[:, k].set(own), eta.at[:, k].set(binomial.predictor(own) + rest)

    first = 0 if problem.coordinates.symmetric else 1
    return lax.fori_loop(first, theta.shape[1], of_class, (theta, problem.predictor(theta)))[0]


@functools.partial(quick_jit, static_argnames=("draws", "chains"), rounds=1000)
def _sample(
    key: Array, inputs: Inputs, draws: int, chains: int, burn_in: Array, thin: Array
) -> Posterior:
    inputs = lax.stop_gradient(inputs)
    problem = bind(inputs)
    state = solve(problem, AcceleratedEM(), inputs.start, AcceleratedEM.default_max_iter)
    mode = conclude(inputs, problem, Outcome.of(state), state.eta)
    one_trial = inputs.weights is None and inputs.trials is None and inputs.y.ndim == 1
    bernoulli = one_trial and problem.likelihood.dispersion is None

    def chain(key: Array) -> Array:
        def kept(theta: Array, i: Array) -> tuple[Array, Array]:
            def sweep(j: Array, theta: Array) -> Array:
                return _sweep(
                    jax.random.fold_in(jax.random.fold_in(key, i), j), problem, theta, bernoulli
                )

            sweeps = jnp.where(mode.converged, thin + jnp.where(i == 0, burn_in, 0), 0)
            theta = lax.fori_loop(0, sweeps, sweep, theta)
            return theta, problem.coordinates.to_user(theta)

        return lax.scan(kept, state.theta, jnp.arange(draws))[1]

    # A posterior without a mode may be improper, so nothing is drawn from it.
    stacked = jnp.where(mode.converged, jax.vmap(chain)(jax.random.split(key, chains)), jnp.nan)
    mixing, size = r_hat(stacked), effective_size(stacked)
    status = status_of(
        (~mode.converged, mode.status),
        (~jnp.isfinite(stacked).all(), Status.NUMERICAL_FAILURE),
        (jnp.any(mixing > _WORST_R_HAT), Status.MAX_ITER),
        otherwise=Status.CONVERGED,
    )
    diagnostics = Params(mixing[1:], mixing[0]), Params(size[1:], size[0])
    return Posterior(stacked[:, :, 1:], stacked[:, :, 0], *diagnostics, status, mode)
