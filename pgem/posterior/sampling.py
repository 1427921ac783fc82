"""`pgem.sample_posterior`."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pgem.families import Binomial, Family, as_family
from pgem.inference.conclusion import conclude
from pgem.inputs import Inputs, Model, Source, read
from pgem.inputs.arguments import Context, Features, Missing, PerRow, Response, y_or_data
from pgem.numerics import is_traced
from pgem.numerics.arrays import as_key, require_count
from pgem.numerics.compilation import executable, program
from pgem.numerics.differentiation import constant
from pgem.numerics.driving import drive, showing_progress
from pgem.numerics.linalg import require_matrix_fits
from pgem.numerics.precision import in_data_precision
from pgem.numerics.pytree import Pytree
from pgem.objective import Problem, bind
from pgem.objective.coordinates import Coordinates
from pgem.penalties import ElasticNet, Lasso, Normal, Penalty, Ridge
from pgem.posterior import gibbs, hamiltonian, tuning
from pgem.posterior.diagnostics import effective_size, r_hat
from pgem.results import ConvergenceWarning, Fit, Params, Posterior, Status, status_of, warn
from pgem.solvers import Outcome, Search, solve


@in_data_precision
def sample_posterior(
    key: Array | int,
    X: Features,
    y: Response = None,
    *,
    data: Response = None,
    family: Family | str = Binomial(),
    penalty: Penalty | None = None,
    draws: int = 1000,
    chains: int = 4,
    burn_in: int = 200,
    thin: int = 1,
    method: Literal["hamiltonian", "gibbs"] = "hamiltonian",
    r_prior: hamiltonian.LogDensity | None = None,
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
    """Draw from the posterior. The prior is flat, `Normal`, `Ridge`, `Lasso` or `ElasticNet`.

    Args:
        key: a `jax.random.key`, or a seed.
        X: features or a formula, as in `fit`.
        y: the response or the table, as in `fit`.
        penalty: the prior.
        draws: how many each chain keeps.
        chains: how many. Each starts at the mode.
        burn_in: the sweeps that each discards first.
        thin: one sweep in this many is kept.
        method: "hamiltonian" moves along trajectories that the mode's curvature shapes. "gibbs"
            alternates omega ~ PG(b, psi) and coef ~ N((XᵀΩX + Σ⁻¹)⁻¹·(Xᵀkappa + Σ⁻¹mu), (XᵀΩX +
            Σ⁻¹)⁻¹), which mixes slowly where EM is slow, and needs a known r.
        r_prior: for an unknown r, its log density up to a constant, as a JAX function of r. It must
            be proper. By default 1/sqrt(r) is standard exponential.

    The other arguments are those of `fit`.

    Returns:
        A `Posterior`, whose draws have the leading axes (chains, draws).

    Raises:
        ValueError: as `fit` does, and for another prior or too many parameters.

    Warns:
        ConvergenceWarning: if an R-hat is above 1.05, or an effective sample is below 100.

    >>> pgem.sample_posterior(jax.random.key(0), [[0], [1]], [5, 8], trials=10).coef.shape
    (4, 1000, 1)
    """
    key = as_key(key)
    given = read(
        Source(X, y_or_data(y, data), trials, weights, offset, missing, context),
        Model(as_family(family), penalty, intercept, standardize, start, tol),
    )
    if method not in ("hamiltonian", "gibbs"):
        raise ValueError(f'method must be "hamiltonian" or "gibbs", not {method!r}.')
    given.model.family.require_one_design("sample_posterior")
    if method == "gibbs":
        given.model.family.require("The Gibbs sampler", classes=True)
    if not isinstance(penalty, Normal | Ridge | Lasso | ElasticNet | None):
        raise ValueError(
            f"The sampler needs a normal prior, Lasso or ElasticNet, not {type(penalty).__name__}."
        )
    require_matrix_fits(given.dense_size, "The sampler", "Fit fewer columns.")
    require_count("draws", draws, least=4)
    require_count("chains", chains)
    require_count("thin", thin)
    require_count("burn_in", burn_in, least=0)
    pace = np.array([burn_in, thin], np.int32)
    with showing_progress(progress, "sweeps", burn_in + thin * draws):
        plan = _Plan(draws, chains, method, r_prior or hamiltonian.default_r_prior)
        # Padding would change which random numbers a row gets.
        posterior = _sample(key, given.inputs(), pace, plan=plan)
    posterior = posterior.replace(mode=given.reported(posterior.mode))
    if not is_traced(posterior) and posterior.mode.converged:
        _warn_if_poor(posterior)
    return posterior


def _warn_if_poor(posterior: Posterior) -> None:
    def of_all(diagnostic: Params, of_r: Array | None) -> np.ndarray:
        return np.append(diagnostic.stacked, np.nan if of_r is None else of_r)

    worst = np.fmax.reduce(of_all(posterior.r_hat, posterior.dispersion_r_hat))
    least = np.fmin.reduce(of_all(posterior.ess, posterior.dispersion_ess))
    remedy = "Raise draws or thin."
    if not posterior.converged:
        warn(f"The chains have not mixed: R-hat is {worst:.2f}. {remedy}", ConvergenceWarning)
    elif least < tuning.FEWEST_EFFECTIVE:
        warn(f"The least effective sample is only {least:.0f}. {remedy}", ConvergenceWarning)


class _Plan(NamedTuple):
    draws: int
    chains: int
    method: str
    r_prior: hamiltonian.LogDensity


class _Sampler(Pytree):
    problem: Problem
    target: hamiltonian.Target | None  # None for Gibbs
    key: Array
    burn_in: Array
    thin: Array
    sweeps: Array  # in all


class _Chains(NamedTuple):
    done: Array  # sweeps
    at: Any  # (chain, ...) theta for Gibbs, and else a `Position`
    step: Array
    kept: tuple[Array, Array | None]  # (chain, draw, ...) theta and log r


@program
def _sample(key: Array, inputs: Inputs, pace: ArrayLike, *, plan: _Plan) -> Posterior:
    mode, sampler, state = _begin(key, constant(inputs), pace, plan=plan)
    work = 16 * plan.chains * sampler.problem.costs.step(sampler.problem.method)
    kept = drive(_unfinished, _sweep, sampler, state, work).kept
    return _end(mode, sampler.problem.coordinates, *kept)


@executable()
def _begin(
    key: Array, inputs: Inputs, pace: ArrayLike, *, plan: _Plan
) -> tuple[Fit, _Sampler, _Chains]:
    problem = bind(inputs)
    burn_in, thin = jnp.asarray(pace)
    state = solve(problem, Search.of(), inputs.start)
    mode = conclude(inputs, problem, Outcome.of(state), state.eta)
    # A posterior without a mode may be improper, so nothing is drawn from it.
    sweeps = jnp.where(mode.converged, burn_in + thin * plan.draws, 0)
    theta = state.theta
    target = None
    if plan.method == "hamiltonian":
        target = hamiltonian.Target.about(problem, theta, state.eta, state.dispersion, plan.r_prior)
    first = theta if target is None else target.origin()
    at = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (plan.chains, *leaf.shape)), first)
    kept = jax.tree.map(
        lambda leaf: jnp.full((plan.chains, plan.draws, *leaf.shape), jnp.nan, theta.dtype),
        (theta, state.dispersion),
    )
    step = jnp.asarray(tuning.FIRST_STEP, theta.dtype)
    sampler = _Sampler(problem, target, key, burn_in, thin, sweeps)
    return mode, sampler, _Chains(jnp.int32(0), at, step, kept)


def _unfinished(sampler: _Sampler, chains: _Chains) -> Array:
    return chains.done < sampler.sweeps


def _sweep(sampler: _Sampler, chains: _Chains) -> _Chains:
    # Each sweep overwrites the draw that it leads up to.
    draw = jnp.maximum(chains.done - sampler.burn_in, 0) // sampler.thin
    step = chains.step
    if (target := sampler.target) is None:
        within = chains.done - jnp.where(draw == 0, 0, sampler.burn_in + draw * sampler.thin)

        def of_chain(key: Array, theta: Array) -> Array:
            key = jax.random.fold_in(jax.random.fold_in(key, draw), within)
            return gibbs.sweep(key, sampler.problem, theta)

        at: Any = jax.vmap(of_chain)(jax.random.split(sampler.key, len(chains.at)), chains.at)
        drawn: tuple[Array, Array | None] = at, None
    else:
        key = jax.random.fold_in(sampler.key, chains.done)
        at, chance = hamiltonian.move(target, key, chains.at, step)
        burning = chains.done < sampler.burn_in
        step = jnp.where(burning, hamiltonian.adapted(step, chance, chains.done), step)
        drawn = jax.vmap(target.parameters)(at.z)
    kept = jax.tree.map(lambda all_, new: all_.at[:, draw].set(new), chains.kept, drawn)
    return _Chains(chains.done + 1, at, step, kept)


@executable()
def _end(mode: Fit, coordinates: Coordinates, theta: Array, log_r: Array | None) -> Posterior:
    stacked = jax.vmap(jax.vmap(coordinates.to_user))(theta)
    mixing = r_hat(stacked)
    size = effective_size(stacked)
    of_r = () if log_r is None else (jnp.exp(log_r), r_hat(log_r), effective_size(log_r))
    stuck = jnp.all(stacked == stacked[:, :1], axis=1).reshape(len(stacked), -1).all(axis=1).any()
    unmixed = stuck | jnp.any(jnp.append(mixing, of_r[1] if of_r else 0) > tuning.WORST_R_HAT)
    status = status_of(
        (~mode.converged, mode.status),
        (~jnp.isfinite(stacked).all(), Status.NUMERICAL_FAILURE),
        (unmixed, Status.MAX_ITER),
        otherwise=Status.CONVERGED,
    )
    diagnostics = Params(mixing[1:], mixing[0]), Params(size[1:], size[0])
    return Posterior(stacked[:, :, 1:], stacked[:, :, 0], *diagnostics, status, mode, *of_r)
