"""Profiles of the marginal likelihood, in fixed effects, standard deviations and correlations.

None of those is a coordinate of theta. So a quadratic term tethers one near a target, and the usual
search minimises the sum. Wherever it ends is a point on the profile, and the tether's pull there is
the profile's slope, with which Newton's method moves the target.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.mixed import search, tuning
from pgem.mixed.binding import Whitening
from pgem.mixed.laplace import Evaluation, Marginal, entries
from pgem.mixed.refitting import Optimum
from pgem.numerics import diagonal_of, inner, matmul, ratio, root_of
from pgem.numerics.compilation import executable
from pgem.numerics.pytree import Pytree
from pgem.results import RUNNING, Status


def reported(marginal: Marginal, basis: Whitening, theta: Array) -> Array:
    """The user's fixed parameters, and then one figure for each of `entries`."""
    fixed = basis.coordinates.to_user(matmul(basis.fixed, theta[: marginal.n_fixed]))
    root = matmul(basis.slopes, marginal.root(theta))
    cov = matmul(root, root.T)
    deviations = root_of(diagonal_of(cov))
    rows, columns = entries(marginal.blocks)
    correlations = ratio(cov[rows, columns], deviations[rows] * deviations[columns])
    return jnp.concatenate([fixed, jnp.where(rows == columns, deviations[rows], correlations)])


class _Tether(Pytree):
    basis: Whitening
    choice: Array  # 1 for the figure that is held, and else 0
    target: Array
    stiffness: Array

    def figure(self, marginal: Marginal, theta: Array) -> Array:
        return inner(self.choice, reported(marginal, self.basis, theta))

    def __call__(self, marginal: Marginal, theta: Array) -> Array:
        return self.stiffness * (self.figure(marginal, theta) - self.target) ** 2 / 2


class _Range(NamedTuple):
    estimate: float
    error: float
    least: float
    most: float


def bounds(optimum: Optimum, places: list[int], rise: float) -> np.ndarray:
    """(3, places): these `reported` figures, and where their profiles have risen so much."""
    estimates, errors = (np.asarray(a, float) for a in _estimates(*optimum))
    is_deviation = np.equal(*entries(optimum.marginal.blocks))
    found = np.full((3, len(places)), np.nan)
    for i, place in enumerate(places):
        own = _Range(estimates[place], errors[place], -math.inf, math.inf)
        if (entry := place - optimum.marginal.n_fixed) >= 0:
            own = own._replace(least=0) if is_deviation[entry] else own._replace(least=-1, most=1)
        if own.error > 0:
            choice = np.arange(len(estimates)) == place
            found[:, i] = own.estimate, *(_bound(optimum, choice, own, s, rise) for s in (-1, 1))
    return found


def _nudged(marginal: Marginal, theta: Array) -> Array:
    """theta with its variances moved off 0, where the objective has no slope in them."""
    own = theta[marginal.of_root]
    nudge = jnp.where(
        np.equal(*entries(marginal.blocks)) & (jnp.abs(own) < tuning.NUDGE), tuning.NUDGE, 0
    )
    return jnp.where(marginal.unused, 0, theta.at[marginal.of_root].add(nudge.astype(own.dtype)))


@executable()
def _estimates(
    marginal: Marginal, basis: Whitening, limits: search.Limits, state: search.SearchState
) -> tuple[Array, Array]:
    """With rough standard errors, which at the edge of a figure's range are only a scale."""
    theta = state.point.theta
    root = search.spectrum_of(state.curvature, limits).inverse_root
    slopes = jax.jacfwd(lambda own: reported(marginal, basis, own))(_nudged(marginal, theta))
    errors = jnp.linalg.norm(matmul(slopes, root), axis=1)
    rows, columns = entries(marginal.blocks)
    units = jnp.where(rows == columns, jnp.linalg.norm(basis.slopes, axis=1)[rows], 0.5)
    own = jnp.clip(errors[marginal.n_fixed :], jnp.where(rows == columns, 0, units / 10), units)
    return reported(marginal, basis, theta), errors.at[marginal.n_fixed :].set(own)


@executable()
def _start(marginal: Marginal, last: Evaluation) -> search.SearchState:
    theta = _nudged(marginal, last.theta)
    return search.SearchState.at(marginal, theta, last.mode, jnp.int32(RUNNING))


@executable()
def _on_profile(marginal: Marginal, point: Evaluation) -> tuple[Array, Array]:
    tether = marginal.tether
    return tether.figure(marginal, point.theta), point.value - tether(marginal, point.theta)


def _bound(optimum: Optimum, choice: np.ndarray, own: _Range, side: int, rise: float) -> float:
    """Newton's method on the root of the rise, which is nearly linear, kept inside a bracket."""
    marginal, basis, limits, state = optimum
    dtype, lowest, point = state.point.theta.dtype, float(state.point.value), state.point
    edge = own.least if side < 0 else own.most
    furthest = abs(edge - own.estimate) + (tuning.OVERSHOOT if abs(edge) == 1 else 0)
    goal, stiffness = math.sqrt(2 * rise), tuning.TETHER_STIFFNESS / own.error**2
    distance, inside, outside = min(goal * own.error, furthest), 0.0, math.inf
    for _ in range(tuning.PROFILE_TRIALS):
        target = own.estimate + side * distance
        settings = (np.asarray(value, dtype) for value in (choice, target, stiffness))
        held = marginal.replace(tether=_Tether(basis, *settings))  # type: ignore[arg-type]
        end = search.descend(held, limits, _start(held, point))
        if int(end.status) != Status.CONVERGED:  # as where cutpoints cross: go less far
            distance = (inside + distance) / 2
            continue
        figure, value = map(float, _on_profile(held, end.point))
        height = math.sqrt(max(2 * (value - lowest), 0))
        slope = stiffness * side * (target - figure)
        step = (goal - height) * height / slope if slope > 0 and height > 0 else math.inf
        if abs(goal - height) < 0.01 and abs(step) < own.error / 10:
            return float(np.clip(figure + side * step, own.least, own.most))
        if height > goal:
            outside = distance
        elif distance > tuning.ENDLESS_PROFILE * own.error or abs(figure - edge) < own.error / 100:
            return edge
        else:
            inside, point = distance, end.point
        if inside == furthest:  # the tether is too weak to pull it further
            stiffness, inside = 10 * stiffness, 0.0
        elif inside < distance + step < min(outside, 3 * distance):
            distance = min(distance + step, furthest)
        else:
            distance = min((inside + outside) / 2, 3 * distance, furthest)
    return math.nan
