"""The sums over a stream's rows from which an exact step, a verdict and a covariance follow."""

from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.inference.deviance import deviance
from pgem.inference.sandwich import score_products
from pgem.inputs import Data, Inputs
from pgem.numerics import eps, largest, per_row
from pgem.numerics.arrays import rounded_up
from pgem.numerics.compilation import executable
from pgem.objective import Problem
from pgem.objective.binding import bind_before_rank_check
from pgem.objective.dispersion import Derivatives
from pgem.online import tuning
from pgem.solvers import separation

T = TypeVar("T")


class PassPoint(NamedTuple):
    """The parameters at which a pass takes its sums."""

    shift: Array
    theta: Array
    change: Array  # the step that led here
    dispersion: Array | None
    probed: Array | None  # the r at which its derivatives are taken: finite, even if r is not
    candidates: Array  # (3, ...) directions in which the data may be separated


class Sums(NamedTuple):
    loss: Array
    loss_before: Array  # the step, at this r
    log_likelihood: Array
    deviance: Array | None
    pearson: Array
    cells: Array
    observations: Array
    rows: Array  # of positive weight
    totals: Array
    gradient: Array
    hessian: Array
    of_r: Derivatives | None
    gram: Array | None = None  # with the rows' mass for weights
    moments: tuple[Array, Array] | None = None
    held: Array | None = None  # the Gram matrix of the rows that are not on their way to infinity
    verdicts: Array | None = None  # (3, 2) for each candidate, the parts that it hurts and helps
    meat: Array | None = None


class Extremes(NamedTuple):
    reach: Array
    depth: Array


def parts_of(data: Data) -> Iterator[tuple[int, Data, Inputs]]:
    """Each with its first row."""
    most = rounded_up(tuning.PART_ENTRIES // (2 * data.shape[1] + 2), tuning.FEWEST_PART_ROWS, 2)
    most = max(most, rounded_up(data.shape[1], 1, 2))
    for first in range(0, data.shape[0], most):
        part = data.part(slice(first, first + most)) if data.shape[0] > most else data
        inputs = part.in_rows(rounded_up(part.shape[0], tuning.FEWEST_PART_ROWS, 2), coarsely=True)
        yield first, part, inputs.replace(may_be_empty=True, start=None, tol=None)


def added(total: T | None, part: T, combine: np.ufunc = np.add) -> T:
    """In float64 on the host, whatever the device's precision."""
    part = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), part)
    return part if total is None else jax.tree.map(combine, total, part)


def bare(inputs: Inputs, shift: Array) -> Problem:
    """The likelihood of some rows, with the columns measured from `shift`."""
    problem = bind_before_rank_check(inputs.replace(penalty=None, bounds=None), matrix_free=True)
    return problem.replace(design=problem.design.shifted(shift))


@executable(rounds=4)
def is_valid(inputs: Inputs) -> Array:
    problem = bare(inputs, jnp.zeros_like(inputs.design.shift))
    return inputs.valid() & problem.has_finite_design()


@executable(rounds=100)
def sums_of(
    inputs: Inputs, point: PassPoint, *, first: bool, suspect: bool, covariance: str | None
) -> tuple[Sums, Extremes]:
    problem = bare(inputs, point.shift).at(point.dispersion)
    design = problem.design
    likelihood = problem.likelihood
    eta = problem.predictor(point.theta)
    moved = problem.eta_change(point.change)
    rows = likelihood.curvature(eta)
    sums = Sums(
        loss=likelihood.loss(eta),
        loss_before=likelihood.loss(eta - moved),
        log_likelihood=likelihood.log_likelihood(eta),
        deviance=deviance(problem, eta),
        pearson=jnp.sum(likelihood.pearson(eta) ** 2 if covariance == "quasi" else 0 * eta),
        cells=jnp.sum(problem.observations, where=likelihood.mass > 0),
        observations=jnp.sum(problem.observations),
        rows=jnp.sum(jnp.sign(problem.weights)),
        totals=likelihood.totals(),
        gradient=design.rmatvec(likelihood.gradient(eta)),
        hessian=design.gram(rows.diagonal, rows.coupling),
        of_r=None if point.probed is None else Derivatives.of(problem, eta, point.probed),
    )
    if first:
        zeros = jnp.zeros(design.shape[1], eta.dtype)
        moments = design.rmatvec(likelihood.mass), design.squares(likelihood.mass, zeros)
        sums = sums._replace(gram=design.gram(likelihood.mass), moments=moments)
    if suspect:
        held = separation.holding(likelihood, eta, separation.saturated(likelihood, eta)[1])
        verdicts = jnp.stack([_verdict(problem, eta, way) for way in point.candidates])
        sums = sums._replace(held=design.gram(held.diagonal, held.coupling), verdicts=verdicts)
    if covariance in ("sandwich", "survey"):
        sums = sums._replace(meat=score_products(problem, eta, covariance == "sandwich"))
    counted = per_row(likelihood.mass > 0, eta)
    depth = largest(jnp.where(counted, separation.depths(likelihood, eta), 0))
    return sums, Extremes(likelihood.reach(eta - moved, jnp.where(counted, moved, 0)), depth)


def _verdict(problem: Problem, eta: Array, direction: Array) -> Array:
    moves = separation.moves_along(problem, eta, direction, eps(eta) ** 0.6)[0]
    helps = problem.likelihood.recedes(moves)
    return jnp.stack([~helps & jnp.any(moves != 0), helps])
