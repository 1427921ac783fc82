"""Hamiltonian moves, shaped by the curvature at the mode.

Where that curvature is the identity, a normal posterior's trajectories are circles, and a quarter
turn gives an independent draw. So each step turns exactly, and is pushed only by what the posterior
lacks of being normal (Shahbaba et al. 2014). Metropolis's test keeps the posterior exact.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem.numerics import count, inner, matmul, select
from pgem.numerics.pytree import Pytree, static
from pgem.objective import Problem
from pgem.penalties.terms import PenaltyCurvature
from pgem.posterior import tuning

LogDensity = Callable[[Array], Array]

_SHORTEST_STEP = math.pi / 128
# A turn lies between these. Beyond a quarter, tails that are wider than the mode suggests gain.
_TURNS = (0.45 * math.pi, 0.7 * math.pi)


def default_r_prior(r: Array) -> Array:
    """1/sqrt(r) is standard exponential: proper, and with its weight toward the Poisson."""
    return -lax.rsqrt(r) - 1.5 * jnp.log(r)


class Position(NamedTuple):
    z: Array  # standardised: theta, and last log r if it is unknown
    energy: Array
    force: Array  # the gradient of what the energy has beyond z²/2


class Target(Pytree):
    problem: Problem
    mode: Array
    root: Array
    log_r: tuple[Array, Array] | None  # its centre and scale
    r_prior: LogDensity = static()

    @classmethod
    def about(
        cls, problem: Problem, theta: Array, eta: Array, r: Array | None, r_prior: LogDensity
    ) -> Self:
        target = cls(problem, theta, theta, None, r_prior)
        if r is not None:
            slope = jax.grad(lambda s: target._of_r(eta, s)[1])

            def curvature(s: Array) -> Array:
                return jnp.fmax(jax.jvp(slope, (s,), (jnp.ones_like(s),))[1], 0.25)

            def newton_step(_: Array, s: Array) -> Array:
                return s - jnp.clip(slope(s) / curvature(s), -1, 1)

            first = jnp.minimum(jnp.log(r), tuning.HIGHEST_LOG_R)
            s = lax.fori_loop(0, tuning.MODE_STEPS, newton_step, first)
            target = target.replace(log_r=(s, lax.rsqrt(curvature(s))))
            problem = problem.at(jnp.exp(s))
        # A Laplace prior stands in by the normal of its variance.
        extra = PenaltyCurvature(problem.penalty.slopes(theta) ** 2 / 2)
        hessian = problem.hessian(problem.likelihood.curvature(eta)).replace(extra=extra)
        return target.replace(root=hessian.factor().root * problem.free.reshape(-1, 1))

    def _of_r(self, eta: Array, log_r: Array) -> tuple[Problem, Array]:
        problem = self.problem.at(jnp.exp(log_r))
        return problem, problem.likelihood.loss(eta) - self.r_prior(jnp.exp(log_r)) - log_r

    def parameters(self, z: Array) -> tuple[Array, Array | None]:
        theta = self.mode + matmul(self.root, z[: self.mode.size]).reshape(self.mode.shape)
        return theta, None if self.log_r is None else self.log_r[0] + self.log_r[1] * z[-1]

    def at(self, z: Array) -> Position:
        theta, log_r = self.parameters(z)
        problem = self.problem
        eta = problem.predictor(theta)
        if log_r is None:
            energy = problem.likelihood.loss(eta)
        else:
            problem, energy = self._of_r(eta, log_r)
        gradient = problem.gradient(theta, eta) + problem.penalty.slopes(theta) * jnp.sign(theta)
        # The parameters that are not free get a standard normal of their own.
        held = jnp.where(problem.free.ravel(), 0, z[: theta.size])
        pull = matmul(gradient.ravel(), self.root) + held
        if log_r is not None and self.log_r is not None:
            slope = jnp.sum(problem.likelihood.dispersion_gradient(eta)) - 1
            slope -= jax.grad(lambda s: self.r_prior(jnp.exp(s)))(log_r)
            pull = jnp.append(pull, self.log_r[1] * slope)
        return Position(z, energy + problem.penalty.value(theta) + inner(held, held) / 2, pull - z)

    def origin(self) -> Position:
        return self.at(jnp.zeros(self.mode.size + (self.log_r is not None), self.mode.dtype))


def move(target: Target, key: Array, at: Position, longest: Array) -> tuple[Position, Array]:
    """The chains' next positions, and their chances of having moved. Leaves are (chain, ...)."""
    first, second = jax.random.split(key)
    momentum = jax.random.normal(first, at.z.shape, at.z.dtype)
    uniform = jax.random.uniform(second, (len(at.z) + 2,), at.z.dtype)
    turn = _TURNS[0] + (_TURNS[1] - _TURNS[0]) * uniform[0]
    # Now and then much shorter steps, which free a chain from a wall that the mode does not show.
    steps = jnp.ceil(turn / (longest * jnp.where(uniform[1] < 0.1, 0.3, 1))).astype(jnp.int32)
    step = turn / steps.astype(turn.dtype)

    def leap(_: Array, pair: tuple[Position, Array]) -> tuple[Position, Array]:
        z = pair[0].z
        momentum = pair[1] - step / 2 * pair[0].force
        there = jax.vmap(target.at)(jnp.cos(step) * z + jnp.sin(step) * momentum)
        return there, jnp.cos(step) * momentum - jnp.sin(step) * z - step / 2 * there.force

    end, final = count(0, steps, leap, (at, momentum))
    rise = end.energy - at.energy + jnp.sum(final**2 - momentum**2, axis=1) / 2
    chance = jnp.where(jnp.isfinite(rise), jnp.exp(-jnp.maximum(rise, 0)), 0)
    return jax.vmap(select)(uniform[2:] < chance, end, at), chance


def adapted(longest: Array, chance: Array, sweeps: Array) -> Array:
    """Robbins and Monro's rule, for the burn-in alone."""
    pace = 2 * (sweeps.astype(longest.dtype) + 5) ** -0.6
    longest *= jnp.exp(pace * (jnp.mean(chance) - tuning.WANTED_ACCEPTANCE))
    return jnp.clip(longest, _SHORTEST_STEP, tuning.LONGEST_STEP)
