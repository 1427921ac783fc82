"""Streams too wide for a matrix, in memory that is linear in the columns.

The first pass is a filter. Each part of a batch is fitted, in the columns that it holds, under a
normal prior with a diagonal precision that sums the curvature of all earlier rows. Every later pass
is one exact step of L-BFGS, and the ridge's own curvature bounds the distance that is left.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.families import Family
from pgem.inputs import Data, Inputs
from pgem.inputs.arrays.matrices import is_scipy
from pgem.numerics.arrays import rounded_up
from pgem.numerics.compilation import executable
from pgem.numerics.linalg import MATRIX_LIMIT
from pgem.objective.binding import penalty_terms
from pgem.objective.coordinates import Coordinates
from pgem.objective.costs import LARGEST_MATRIX
from pgem.objective.preconditioner import Preconditioner, preconditioner
from pgem.online import tuning
from pgem.online.rereading import Rereader, from_every_host
from pgem.online.sums import bare
from pgem.penalties import Normal, Penalty, PenaltyTerms, Ridge
from pgem.results import Fit, Params, Status
from pgem.solvers import lbfgs
from pgem.solvers.tuning import LBFGS_PAIRS


class _WideSums(NamedTuple):
    loss: Any
    log_likelihood: Any
    weight: Any
    totals: Any
    gradient: Any
    firsts: Any  # the curvature-weighted sums of the columns
    squares: Any  # and of their squares, averaged over the classes


def _too_wide(data: Data, tol: float | None, need: str) -> ValueError:
    size = (data.shape[1] + 1) * math.prod(data.model.family.class_shape)
    limit = f"{MATRIX_LIMIT:,}" if tol is None else f"{LARGEST_MATRIX:,} with tol="
    return ValueError(
        f"A stream of {size:,} parameters forms no matrix (the limit is {limit}), so it {need}. "
        "It takes Ridge or a diagonal Normal; for anything else, use pgem.fit or fewer columns."
    )


def _require_suitable(data: Data, tol: float | None, covariance: str | None) -> None:
    model = data.model
    penalty = model.penalty
    spread = 0
    if isinstance(penalty, Normal):
        spread = np.ndim(penalty.precision if penalty.covariance is None else penalty.covariance)
    wrong = {
        "covariance=": covariance is not None,
        "standardize=": model.standardize,
        "an unknown r": model.family.estimates_dispersion,
        "this penalty": not isinstance(penalty, Ridge | Normal | None) or spread == 2,
        "tol= without a penalty": tol is not None and penalty is None,
    }
    if reasons := [name for name, applies in wrong.items() if applies]:
        raise _too_wide(data, tol, f"cannot have {reasons[0]}")


def _parts(data: Data) -> Iterator[tuple[int, Data, np.ndarray, Inputs]]:
    """Each with its first row, the rows of theta that it involves, and its inputs in those."""
    data = dataclasses.replace(
        data, model=dataclasses.replace(data.model, penalty=None, start=None)
    )
    for first in range(0, data.shape[0], tuning.WIDE_PART_ROWS):
        part = compact = data.part(slice(first, first + tuning.WIDE_PART_ROWS))
        columns = np.arange(part.shape[1])
        if is_scipy(X := part.X):
            columns, places = np.unique(X.indices, return_inverse=True)
            X = type(X)((X.data, places, X.indptr), (X.shape[0], len(columns)))
            compact = dataclasses.replace(part, X=X)
        rows, width = (rounded_up(size, tuning.FEWEST_PADDED, 2) for size in compact.shape)
        inputs = compact.in_rows(rows, width if is_scipy(X) else None, coarsely=True)
        yield first, part, np.r_[0, 1 + columns], inputs.replace(may_be_empty=True)


def _taken(values: np.ndarray, rows: np.ndarray, inputs: Inputs, fill: float = 0) -> Array:
    taken = np.full((inputs.design.shape[1], *values.shape[1:]), fill, inputs.y.dtype)
    taken[: len(rows)] = values[rows]
    return jax.device_put(taken)


@executable(rounds=100)
def _filtered(inputs: Inputs, theta: Array, precision: Array, free: Array) -> Array:
    problem = bare(inputs, inputs.design.shift)
    problem = problem.replace(penalty=PenaltyTerms(theta, precision), free=free > 0)
    eta = problem.predictor(theta)
    curvature = problem.likelihood.curvature(eta)
    inverse = preconditioner(problem.hessian(curvature))
    gradient = problem.gradient(theta, eta)

    def unfinished(at: lbfgs.Iterate) -> Array:
        return (at.taken < tuning.STEPS_IN_A_PART) & (at.gain > tuning.GAIN_IN_A_PART)

    end = lbfgs.minimise(problem, theta, eta, gradient, curvature, inverse, True, unfinished)
    return theta + end.change


@executable(rounds=100)
def _sums_of(inputs: Inputs, theta: Array) -> tuple[_WideSums, Array]:
    problem = bare(inputs, inputs.design.shift)
    design = problem.design
    likelihood = problem.likelihood
    eta = problem.predictor(theta)
    weights = likelihood.curvature(eta).diagonal.reshape(len(eta), -1).mean(axis=1)
    sums = _WideSums(
        likelihood.loss(eta),
        likelihood.log_likelihood(eta),
        jnp.sum(problem.weights),
        likelihood.totals(),
        design.rmatvec(likelihood.gradient(eta)),
        design.rmatvec(weights),
        design.squares(weights, jnp.zeros(len(theta), eta.dtype)),
    )
    return sums, inputs.valid() & problem.has_finite_design()


@executable()
def _bound(
    penalty: Penalty, family: Family, like: Array, *, intercept: bool
) -> tuple[PenaltyTerms, Coordinates, Array]:
    ones = jnp.ones_like(like)
    terms = penalty_terms(penalty, family, ones, ones[0])
    coordinates = Coordinates.of(0 * ones, family, terms)
    present = penalty.admitted(len(ones) + 1, intercept)
    return terms, coordinates, coordinates.free(present, terms.mean.shape)


@executable(rounds=100)
def _direction(
    gradient: Array, pairs: Array, taken: Array, inverse: Preconditioner, precision: Array
) -> tuple[Array, Array]:
    pairs = jnp.concatenate([pairs, jax.vmap(inverse)(pairs[:, 1])[:, None]], axis=1)
    change = lbfgs.direction(gradient, inverse(gradient), pairs, taken)
    return change, inverse.bound(gradient, precision)


class Wide:
    def __init__(self, reader: Rereader, tol: float | None, covariance: str | None) -> None:
        self.reader = reader
        self.tol = tol
        self.covariance = covariance
        self.theta: Any = None

    def _begin(self, data: Data) -> None:
        model = data.model
        state = self.reader.state
        assert state is not None
        _require_suitable(data, self.tol, self.covariance)
        like = jax.device_put(np.zeros(data.shape[1], data.dtype))
        found = _bound(model.penalty or Penalty(), model.family, like, intercept=model.intercept)
        self.terms, self.coordinates, self.free = jax.device_get(found)
        self.dtype = data.dtype
        self.ridge = np.asarray(self.terms.precision, float)
        if self.tol is not None and not self.ridge[1:].all():
            raise _too_wide(data, self.tol, "needs a positive penalty on every column")
        self.theta = np.where(self.free, self.terms.mean, 0).astype(float)
        self.precision = np.where(self.ridge > 0, self.ridge, tuning.FIRST_PRECISION)
        if state.precision is not None:
            self.theta, self.precision = (
                np.array(a, float) for a in (state.params.stacked, state.precision)
            )

    def _pass(self, filtering: bool) -> _WideSums:
        total: list[_WideSums] = []

        def work(data: Data) -> None:
            if self.theta is None:
                self._begin(data)
            if not total:
                outcomes = max(data.model.family.n_outcomes, 1)
                width = len(self.theta)
                shapes = 1, 1, 1, outcomes, self.theta.shape, width, width
                total.append(_WideSums._make(map(np.zeros, shapes)))
            for first, part, rows, inputs in _parts(data):
                theta = _taken(self.theta, rows, inputs)
                if filtering:
                    given = _taken(self.precision, rows, inputs, 1), _taken(self.free, rows, inputs)
                    theta = _filtered(inputs, theta, *given)
                sums, valid = jax.device_get(_sums_of(inputs, theta))
                if not valid:
                    part.explain(first, may_be_empty=True)
                for place, (whole, own) in enumerate(zip(total[0], sums, strict=True)):
                    whole[rows if place > 3 else ...] += own[: len(rows)] if place > 3 else own
                if filtering:
                    self.theta[rows] = np.asarray(theta)[: len(rows)]
                    self.precision[rows] += sums.squares[: len(rows)]
            if filtering:
                self._keep()

        self.reader.each(work)
        if not (found := [own[0] for own in from_every_host(total) if own]):
            raise ValueError("The stream held no rows.")
        return jax.tree.map(lambda *parts: sum(parts), *found)

    def _keep(self, passes: int = 0) -> None:
        state = self.reader.state
        assert state is not None
        theta = self.theta.astype(self.dtype)
        precision = self.precision.astype(self.dtype)
        self.reader.state = state.replace(
            params=Params(theta[1:], theta[0]),
            precision=precision,
            n_passes=state.n_passes + passes,
        )

    def _objective(self, sums: _WideSums) -> tuple[float, np.ndarray]:
        away = self.theta - self.terms.mean
        pull = (self.ridge * away.T).T
        value = float(sums.loss[0] + np.sum(away * pull) / 2)
        return value, np.where(self.free, sums.gradient + pull, 0)

    def _preconditioner(self, sums: _WideSums) -> Preconditioner:
        free = self.free.reshape(len(self.free), -1)
        centre = sums.firsts / sums.firsts[0] * free[0].any()
        centre[0] = 0
        centred = np.maximum(sums.squares - centre * sums.firsts, 0) + self.ridge
        scale = free / np.sqrt(np.where(centred > 0, centred, np.inf))[:, None]
        centre, scale, diagonal = jax.device_put(
            [np.broadcast_to(a, free.shape).astype(self.dtype) for a in (centre[:, None], scale, 0)]
        )
        return Preconditioner(centre, scale, diagonal, jnp.zeros(len(free), bool), None)

    def fit(self, most_passes: int) -> Fit:
        resumed = self.reader.state is not None and self.reader.state.n_passes > 0
        objective = residual = np.inf
        if not (resumed and most_passes > 1):
            sums = self._pass(filtering=True)
            self.theta = np.mean(from_every_host(self.theta), axis=0)
            self._keep(passes=1)
        if self.reader.passes < most_passes:
            sums, objective, residual = self._descend(most_passes)
        status = Status.UNCHECKED if self.tol is None else Status.MAX_ITER
        status = Status.CONVERGED if self.tol is not None and residual <= self.tol else status
        status = Status.SEPARATED if self.free[0].any() and not sums.totals.all() else status
        return self._result(sums, objective, residual, status)

    def _descend(self, most_passes: int) -> tuple[_WideSums, float, float]:
        sums = self._pass(filtering=False)
        objective, gradient = self._objective(sums)
        inverse = self._preconditioner(sums)
        ring = np.zeros((LBFGS_PAIRS, 2, *gradient.shape), self.dtype)
        taken = 0
        while True:
            slope, pairs, number = jax.device_put(
                (gradient.astype(self.dtype), ring, np.int32(taken))
            )
            found = _direction(slope, pairs, number, inverse, self.terms.precision)
            change, residual = jax.device_get(found)
            if residual <= (self.tol or 0) or self.reader.passes >= most_passes:
                return sums, objective, residual if self.ridge[1:].all() else np.nan
            before = self.theta
            self.theta = self.theta + change
            tried = self._pass(filtering=False)
            value, slope = self._objective(tried)
            if np.isfinite(slope).all():  # a step too long still shows the curvature along it
                pair = np.stack([change, slope - gradient])
                product = np.vdot(*pair)
                ring[taken % LBFGS_PAIRS] = pair / math.sqrt(product) if product > 0 else 0
                taken += 1
            else:
                inverse = inverse.replace(scale=inverse.scale / 4)
                taken = 0
            if (
                value <= objective
                or np.sum((slope + 0.2 * gradient) * change) <= 0
                or self._is_tie(value, objective)
            ):
                sums = tried
                objective = value
                gradient = slope
                self._keep(passes=1)
            else:
                self.theta = before

    def _is_tie(self, one: float, other: float) -> bool:
        return abs(one - other) <= 8 * float(np.finfo(self.dtype).eps) * abs(other)

    def _result(self, sums: _WideSums, objective: float, residual: float, status: Status) -> Fit:
        model = self.reader.model
        stacked = self.theta
        if model.family.symmetric:
            stacked = stacked - np.where(self.coordinates.pinned, stacked.mean(axis=1), 0)[:, None]
        numbers = {"objective": objective, "residual": residual, "n_obs": sums.weight[0]}
        if np.isfinite(objective):  # or else the sums are of a moving estimate
            numbers["log_likelihood"] = sums.log_likelihood[0]
        stacked = stacked.astype(self.dtype)
        fit = Fit.unmeasured(
            Params(stacked[1:], stacked[0]),
            model.family,
            **{name: np.asarray(value, self.dtype) for name, value in numbers.items()},
            status=np.int32(status),
            n_iter=np.int32(self.reader.passes),
            n_params=np.int32(self.free.sum()),
            has_intercept=model.intercept,
            penalised=np.bool_(model.penalty is not None),
        )
        return jax.device_put(fit)
