"""The Gibbs sampler of Polson, Scott & Windle (2013): EM with draws in the place of means."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pgem import polya_gamma
from pgem.families import Binomial, Family
from pgem.inference.conclusion import conclude
from pgem.inputs import Inputs, Model, Source, as_key, read
from pgem.inputs.arguments import Context, Features, Missing, PerRow, Response
from pgem.numerics import is_traced, matmul
from pgem.numerics.arrays import require_count
from pgem.numerics.compilation import kernel, program
from pgem.numerics.differentiation import constant
from pgem.numerics.driving import drive, showing_progress
from pgem.numerics.pytree import Pytree, static
from pgem.objective import Problem, bind
from pgem.objective.classes import Position, by_class
from pgem.penalties import Penalty
from pgem.posterior.diagnostics import effective_size, r_hat
from pgem.posterior.variational import require_normal_prior
from pgem.results import ConvergenceWarning, Fit, Params, Posterior, Status, status_of, warn
from pgem.solvers import Outcome, Search, solve
from pgem.solvers.em import expectation
from pgem.solvers.runs import work_in_a_step

# The usual limit for split R-hat.
_WORST_R_HAT = 1.05


def sample_posterior(
    key: Array | int,
    X: Features,
    y: Response,
    *,
    family: Family = Binomial(),
    penalty: Penalty | None = None,
    draws: int = 1000,
    chains: int = 4,
    burn_in: int = 200,
    thin: int = 1,
    trials: PerRow = None,
    weights: PerRow = None,
    offset: PerRow = None,
    intercept: bool = True,
    standardize: bool = False,
    start: Params | Fit | None = None,
    tol: ArrayLike | None = None,
    missing: Missing = "raise",
    context: Context = None,
    progress: bool | None = None,
) -> Posterior:
    """Alternate omega ~ PG(b, psi) and coef ~ N((XᵀΩX + Σ⁻¹)⁻¹·(Xᵀkappa + Σ⁻¹mu), (XᵀΩX + Σ⁻¹)⁻¹).

    Each chain starts at the mode, discards `burn_in` sweeps, and then keeps one in `thin` until it
    has `draws`. It mixes slowly where EM is slow, on rare events and large counts: read `ess`.

    The prior is `Normal`, `Ridge` or flat, and a negative binomial's r must be known. The other
    arguments are those of `fit`.

    >>> pgem.sample_posterior(jax.random.key(0), [[0], [1]], [5, 8], trials=10).coef.shape
    (4, 1000, 1)
    """
    key = as_key(key)
    data = read(
        Source(X, y, trials, weights, offset, missing, context),
        Model(family, penalty, intercept, standardize, start, tol),
    )
    data.model.family.require("The Gibbs sampler", classes=True)
    require_normal_prior("The Gibbs sampler", data)
    for name, count, least in (
        ("draws", draws, 4),
        ("chains", chains, 1),
        ("thin", thin, 1),
        ("burn_in", burn_in, 0),
    ):
        require_count(name, count, least)
    # Padding would change which random numbers a row gets.
    pace = np.array([burn_in, thin], np.int32)
    with showing_progress(progress, "sweeps", burn_in + thin * draws):
        posterior = _sample(key, data.inputs(), pace, draws=draws, chains=chains)
    posterior = posterior.replace(mode=data.reported(posterior.mode))
    if not is_traced(posterior) and posterior.mode.converged and not posterior.converged:
        worst = np.nanmax(posterior.r_hat.stacked)
        message = f"The chains have not mixed: R-hat is {worst:.2f}. Raise draws or thin."
        warn(message, ConvergenceWarning)
    return posterior


class _Sampler(Pytree):
    problem: Problem
    keys: Array  # one for each chain
    burn_in: Array
    thin: Array
    sweeps: Array  # in all
    bernoulli: bool = static()


class _Chains(NamedTuple):
    done: Array  # sweeps
    theta: Array  # (chain, ...)
    kept: Array  # (chain, draw, ...) in the user's coordinates


@program
def _sample(key: Array, inputs: Inputs, pace: ArrayLike, *, draws: int, chains: int) -> Posterior:
    mode, sampler, state = _begin(key, constant(inputs), pace, draws=draws, chains=chains)
    work = 16 * chains * work_in_a_step(sampler.problem)
    return _end(mode, drive(_unfinished, _sweep, sampler, state, work).kept)


@kernel()
def _begin(
    key: Array, inputs: Inputs, pace: ArrayLike, *, draws: int, chains: int
) -> tuple[Fit, _Sampler, _Chains]:
    problem, (burn_in, thin) = bind(inputs), jnp.asarray(pace)
    state = solve(problem, Search.of(), inputs.start)
    mode = conclude(inputs, problem, Outcome.of(state), state.eta)
    one_trial = inputs.weights is None and inputs.trials is None and inputs.y.ndim == 1
    bernoulli = one_trial and problem.likelihood.dispersion is None
    # A posterior without a mode may be improper, so nothing is drawn from it.
    sweeps = jnp.where(mode.converged, burn_in + thin * draws, 0)
    sampler = _Sampler(problem, jax.random.split(key, chains), burn_in, thin, sweeps, bernoulli)
    theta = jnp.broadcast_to(state.theta, (chains, *state.theta.shape))
    kept = jnp.full((chains, draws, *state.theta.shape), jnp.nan, theta.dtype)
    return mode, sampler, _Chains(jnp.int32(0), theta, kept)


def _unfinished(sampler: _Sampler, chains: _Chains) -> Array:
    return chains.done < sampler.sweeps


def _sweep(sampler: _Sampler, chains: _Chains) -> _Chains:
    problem = sampler.problem
    # Each sweep overwrites the draw that it leads up to.
    draw = jnp.maximum(chains.done - sampler.burn_in, 0) // sampler.thin
    within = chains.done - jnp.where(draw == 0, 0, sampler.burn_in + draw * sampler.thin)

    def of_chain(key: Array, theta: Array) -> Array:
        key = jax.random.fold_in(jax.random.fold_in(key, draw), within)

        def of_class(binomial: Problem, at: Position[Array]) -> Position[Array]:
            own_key = key if theta.ndim == 1 else jax.random.fold_in(key, at[2])
            own = _draw(own_key, binomial, at[0], at[1], sampler.bernoulli)
            return own, binomial.predictor(own), at[2] + 1

        first = jnp.int32(not problem.coordinates.symmetric)
        return by_class(of_class, problem, (theta, problem.predictor(theta), first))[0]

    theta = jax.vmap(of_chain)(sampler.keys, chains.theta)
    kept = chains.kept.at[:, draw].set(jax.vmap(problem.coordinates.to_user)(theta))
    return _Chains(chains.done + 1, theta, kept)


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


@kernel()
def _end(mode: Fit, stacked: Array) -> Posterior:
    mixing, size = r_hat(stacked), effective_size(stacked)
    status = status_of(
        (~mode.converged, mode.status),
        (~jnp.isfinite(stacked).all(), Status.NUMERICAL_FAILURE),
        (jnp.any(mixing > _WORST_R_HAT), Status.MAX_ITER),
        otherwise=Status.CONVERGED,
    )
    diagnostics = Params(mixing[1:], mixing[0]), Params(size[1:], size[0])
    return Posterior(stacked[:, :, 1:], stacked[:, :, 0], *diagnostics, status, mode)
