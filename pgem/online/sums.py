"""The sums over a stream's rows from which an exact step, a verdict and a covariance follow."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from pgem.inference.covariance import ROBUST
from pgem.inference.deviance import Pearson, deviance
from pgem.inference.sandwich import row_meat, score_products
from pgem.inputs import Data, Inputs
from pgem.numerics import eps, largest, per_row
from pgem.numerics.arrays import rounded_up
from pgem.numerics.compilation import executable
from pgem.numerics.linalg import in_basis
from pgem.objective import Problem
from pgem.objective.binding import bind_before_rank_check
from pgem.objective.dispersion import Derivatives
from pgem.online import tuning
from pgem.solvers import separation
from pgem.solvers.rounding import Evidence, RowSums


class Probes(NamedTuple):
    """What a step leaves for the next pass to try on the rows."""

    newton: Array  # Newton's step in the parameters that no kink holds
    drift: Array  # what rounding could add to that step
    basis: Array | None = None  # the factor, for a meat or an ill-conditioned Hessian
    candidates: Array | None = None  # (3, ...) directions of separation, once that is suspected


class PassPoint(NamedTuple):
    """Where a pass takes its sums."""

    shift: Array
    typical_mass: Array
    theta: Array
    change: Array  # the move that led here
    dispersion: Array | None
    probed: Array | None  # the r at which its derivatives are taken: finite, even if r is not
    probes: Probes


class Extremes(NamedTuple):
    """The most that each direction moves a row, and the largest log odds."""

    change: Array
    newton: Array
    drift: Array | None
    depth: Array


class Sums(NamedTuple):
    loss: Array
    loss_before: Array  # where the move began, but at this r
    log_likelihood: Array
    deviance: Array | None
    pearson: Pearson | None
    observations: Array
    rows: Array  # of positive weight
    totals: Array
    gradient: Array
    hessian: Array
    of_r: Derivatives | None
    of_rounding: RowSums
    extremes: Extremes  # the only field whose parts are not added up
    gram: Array | None = None  # with the rows' mass for weights
    moments: tuple[Array, Array] | None = None
    in_basis: Array | None = None  # the Hessian
    held: Array | None = None  # the Gram matrix of the rows that are not on their way to infinity
    verdicts: Array | None = None  # (3, 2) for each candidate, the parts that it hurts and helps
    meat: Array | None = None  # in the basis, if there is one


def parts_of(data: Data) -> Iterator[tuple[int, Data, Inputs]]:
    """Each with its first row."""
    most = rounded_up(tuning.PART_ENTRIES // (2 * data.shape[1] + 2), tuning.FEWEST_PART_ROWS, 2)
    most = max(most, rounded_up(data.shape[1], 1, 2))
    for first in range(0, data.shape[0], most):
        part = data.part(slice(first, first + most)) if data.shape[0] > most else data
        inputs = part.in_rows(rounded_up(part.shape[0], tuning.FEWEST_PART_ROWS, 2), coarsely=True)
        yield first, part, inputs.replace(may_be_empty=True, start=None, tol=None)


def added(total: Sums | None, part: Sums) -> Sums:
    """In float64 on the host, whatever the device's precision."""
    part = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), part)
    if total is None:
        return part
    with np.errstate(invalid="ignore"):  # a trial that overflows is turned down later
        extremes = jax.tree.map(np.maximum, total.extremes, part.extremes)
        return jax.tree.map(np.add, total, part)._replace(extremes=extremes)


def bare(inputs: Inputs, shift: Array) -> Problem:
    """The likelihood of some rows, with the columns measured from `shift`."""
    problem = bind_before_rank_check(inputs.replace(penalty=None, bounds=None), matrix_free=True)
    return problem.replace(design=problem.design.shifted(shift))


def with_r(basis: Array, has_r: bool) -> Array:
    """A basis of theta, extended to log r if that is estimated."""
    return block_diag(basis, jnp.ones((1, 1), basis.dtype)) if has_r else basis


@executable(rounds=4)
def is_valid(inputs: Inputs) -> Array:
    problem = bare(inputs, jnp.zeros_like(inputs.design.shift))
    return inputs.valid() & problem.has_finite_design()


@executable(rounds=100)
def sums_of(
    inputs: Inputs, point: PassPoint, *, first: bool, refining: bool, covariance: str | None
) -> Sums:
    problem = bare(inputs, point.shift).at(point.dispersion)
    problem = problem.replace(typical_mass=point.typical_mass)
    design, likelihood = problem.design, problem.likelihood
    newton, drift, basis, candidates = point.probes
    counted = per_row(likelihood.mass > 0, eta := problem.predictor(point.theta))
    before = eta - problem.eta_change(point.change)
    rows = likelihood.curvature(eta)
    evidence = Evidence.of(problem, eta, drift)

    def reach(direction: Array) -> Array:
        return likelihood.reach(before, jnp.where(counted, problem.eta_change(direction), 0))

    depth = largest(jnp.where(counted, separation.depths(likelihood, eta), 0))
    sums = Sums(
        loss=likelihood.loss(eta),
        loss_before=likelihood.loss(before),
        log_likelihood=likelihood.log_likelihood(eta),
        deviance=deviance(problem, eta),
        pearson=Pearson.of(problem, eta) if covariance == "quasi" else None,
        observations=jnp.sum(problem.observations),
        rows=jnp.sum(jnp.sign(problem.weights)),
        totals=likelihood.totals(),
        gradient=design.rmatvec(likelihood.gradient(eta)),
        hessian=design.gram(rows.diagonal, rows.coupling),
        of_r=None if point.probed is None else Derivatives.of(problem, eta, point.probed),
        of_rounding=evidence.sums,
        extremes=Extremes(reach(point.change), reach(newton), evidence.reach, depth),
    )
    if first:
        zeros = jnp.zeros(design.shape[1], eta.dtype)
        moments = design.rmatvec(likelihood.mass), design.squares(likelihood.mass, zeros)
        sums = sums._replace(gram=design.gram(likelihood.mass), moments=moments)
    if refining and basis is not None:
        hessian = problem.hessian(rows).replace(free=jnp.ones_like(problem.free))
        sums = sums._replace(in_basis=in_basis(hessian.flat, basis, tuning.PRODUCTS_AT_ONCE))
    if candidates is not None:
        held = separation.holding(likelihood, eta, separation.saturated(likelihood, eta)[1])
        verdicts = jnp.stack([_verdict(problem, eta, way) for way in candidates])
        sums = sums._replace(held=design.gram(held.diagonal, held.coupling), verdicts=verdicts)
    if covariance is None or covariance not in ROBUST:
        return sums
    if basis is None:
        return sums._replace(meat=score_products(problem, eta, covariance == "sandwich"))
    basis = with_r(basis, point.probed is not None)
    return sums._replace(meat=row_meat(problem, eta, basis, covariance))


def _verdict(problem: Problem, eta: Array, direction: Array) -> Array:
    moves = separation.moves_along(problem, eta, direction, eps(eta) ** 0.6)[0]
    helps = problem.likelihood.recedes(moves)
    return jnp.stack([~helps & jnp.any(moves != 0), helps])
