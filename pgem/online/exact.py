"""The in-memory fit of a stream, by Newton's method with one pass for each step.

The first pass draws a sample, whose fit is so close that three or four steps finish, in any order
of the rows. Convergence and separation are decided as in `solvers.verdict`: by a step that moves no
row far, or by a direction that has been checked against every row.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from pgem.inference import covariance as covariances
from pgem.inference.conclusion import conclude
from pgem.inputs import Data, Inputs
from pgem.numerics.compilation import executable
from pgem.objective import bind
from pgem.objective.dispersion import POISSON
from pgem.objective.tuning import LONGEST_LOG_R_STEP
from pgem.online import from_sums, tuning
from pgem.online.rereading import Rereader, from_every_host
from pgem.online.sample import Sample
from pgem.online.sums import Extremes, PassPoint, Sums, added, is_valid, parts_of, sums_of
from pgem.penalties import Penalty, Ridge
from pgem.results import Fit, Status
from pgem.solvers import Outcome, Search, solve
from pgem.solvers.tuning import SMALL_MOVE, SURELY_DOWNHILL


def fit_exactly(reader: Rereader, tol: float, most_passes: int, covariance: str | None) -> Fit:
    sample = _survey(reader)
    data = sample.data
    data = dataclasses.replace(
        data, model=dataclasses.replace(data.model, tol=data.dtype.type(tol))
    )
    covariances.check_request(covariance, data)
    if sample.is_everything:
        fit = _in_memory(data.padded(), covariance=covariance)[0].first_columns(data.shape[1])
        reader.each(lambda _: None)  # only to see that the source is as it must be
        return fit
    search = _Newton(reader, sample, tol, covariance)
    while search.status is None and reader.passes < most_passes:
        search.take_pass()
    return search.result()


def _survey(reader: Rereader) -> Sample:
    sample = Sample(jax.process_index())

    def add(data: Data) -> None:
        for first, part, inputs in parts_of(data):
            if not is_valid(inputs):
                part.explain(first, may_be_empty=True)
        sample.add(data)

    reader.each(add)
    return Sample.of_all(from_every_host(sample))


@executable(rounds=np.inf)
def _in_memory(inputs: Inputs, *, covariance: str | None = None) -> tuple[Fit, Array]:
    problem = bind(inputs)
    state = solve(problem, Search.of(), inputs.start)
    fit = conclude(inputs, problem, Outcome.of(state), state.eta, covariance)
    return fit, problem.design.shift


class _Newton:
    def __init__(
        self, reader: Rereader, sample: Sample, tol: float, covariance: str | None
    ) -> None:
        self.reader = reader
        self.sample = sample
        self.tol = tol
        self.covariance = covariance
        self.model = sample.data.model
        self.eps = float(np.finfo(sample.data.dtype).eps)
        inputs = sample.data.in_rows(sample.data.shape[0])
        self.pilot, shift = _in_memory(inputs)
        start = self.pilot
        if not start.converged:  # the rows that it lacks may be what keeps the optimum finite
            weak = Ridge(np.asarray(sample.weight / len(inputs.y), inputs.y.dtype))
            start = _in_memory(inputs.replace(penalty=weak, standardize=True))[0]
        assert reader.state is not None
        earlier = reader.state if reader.state.n_passes > 0 else start
        self.shift = np.asarray(shift)
        r = earlier.dispersion if self.model.family.estimates_dispersion else None
        self.r = None if r is None else float(r)
        # Beyond this r the loss is quadratic in 1/r, and its derivatives in r lose their digits.
        self.largest_probed = max(sample.largest_y, 1) * self.eps**-0.25
        self.theta = np.array(earlier.params.stacked, float)
        self.theta[0] += self.shift @ self.theta[1:]
        self.change = np.zeros_like(self.theta)
        self.candidates = np.zeros((3, *self.theta.shape))
        self.status: Status | None = None
        self.steps = 0
        self.stalled = 0
        self.blind_passes = 0
        self.residual = self.to_beat = np.inf
        self.suspect = not self.pilot.converged
        self.is_newtons = False

    def _cast(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: np.asarray(leaf, self.model.dtype), tree)

    def _one_pass(self) -> tuple[Sums, Extremes]:
        self.theta = self._cast(self.theta).astype(float)
        probed = self.r and min(self.r, self.largest_probed)
        point = PassPoint._make(
            self._cast((self.shift, self.theta, self.change, self.r, probed, self.candidates))
        )
        summed = functools.partial(
            sums_of, first=self.steps == 0, suspect=self.suspect, covariance=self.covariance
        )
        total: list[Any] = [None, None]

        def add(sums: Sums, extremes: Extremes) -> None:
            total[:] = added(total[0], sums), added(total[1], extremes, np.maximum)

        def work(data: Data) -> None:
            for _, _, inputs in parts_of(data):
                add(*summed(inputs, point))

        self.reader.each(work)
        found = from_every_host(tuple(total))
        total[:] = (None, None)
        for sums, extremes in found:
            if sums is not None:
                add(sums, extremes)
        return total[0], total[1]

    def take_pass(self) -> None:
        """One pass, and the verdict or the step that follows from it."""
        sums, extremes = self._one_pass()
        if self.steps == 0:
            self._bind(sums)
            if self._hand_over(sums):
                return
        elif not (extremes.reach < SURELY_DOWNHILL or self._fell(sums)):
            # Not at once to a move that is sure to be safe: for a far outlier that would be none.
            shorter = self.change * min(0.25, 2 / math.sqrt(extremes.reach))
            self.theta = self.theta - self.change + shorter
            self.change = shorter
            self.is_newtons = False
            return
        self.sums = sums
        self.steps = self.steps + 1
        given = self._cast((self.theta, sums.gradient, sums.hessian, self.tol))
        change, residual, loose = jax.device_get(from_sums.step(self.terms, self.free, *given))
        r, off_in_r = self._next_r(sums)
        if change.ravel() @ sums.hessian @ change.ravel() > tuning.FAR_MOVE**2 * sums.hessian[0, 0]:
            r = self.r
        residual = max(float(residual), off_in_r)
        may_separate = loose[1:].any()
        deep = extremes.depth > -math.log(self.eps) / 2
        settled = self.is_newtons and extremes.reach < SMALL_MOVE
        proven = not may_separate or (settled and (self.candidates.any() or not deep))
        stuck = residual > 0.9 * self.to_beat and extremes.reach < self.eps**0.25
        self.stalled = self.stalled + 1 if stuck else 0
        self.to_beat = min(self.to_beat, residual) if stuck else residual
        blind = may_separate and deep and self._is_blind(sums.hessian, loose)
        self.residual = residual

        one_sided = np.any(sums.totals == 0) and (self.model.intercept or self.r is not None)
        verdicts = () if sums.verdicts is None else sums.verdicts
        if one_sided or any(helped and not hurt for hurt, helped in verdicts):
            self.status = Status.SEPARATED
            change = 0 * change
        elif not np.isfinite(change).all():
            self.status = Status.NUMERICAL_FAILURE
            change = np.zeros_like(change)
        elif blind:
            self.blind_passes += 1
            self.status = (
                Status.NUMERICAL_FAILURE if self.blind_passes > 2 * tuning.LONGEST_STALL else None
            )
        elif residual <= self.tol and proven:
            self.status = Status.POISSON_LIMIT if r == self.r == POISSON else Status.CONVERGED
        elif self.stalled >= tuning.LONGEST_STALL:
            self.status = Status.MAX_ITER
        if sums.held is not None:
            running = np.where(loose, self.theta, 0)
            projected = (
                from_sums.moving_none(self._cast(sums.held), self._cast(way), loose)
                for way in (running, change)
            )
            self.candidates = np.stack([running, *projected])
        slow = self.steps >= tuning.UNSUSPECTED_STEPS and extremes.reach >= SMALL_MOVE
        self.suspect = bool(may_separate and (self.suspect or deep or slow))
        self.theta = self.theta + change
        self.change = change
        self.r = r
        self.is_newtons = True
        self._keep()

    def _bind(self, sums: Sums) -> None:
        """The scale of the columns and which are aliased, now that all rows have been seen."""
        assert sums.moments is not None and sums.gram is not None
        self.gram = sums.gram
        mean, squares = (values[1:] / sums.moments[0][0] for values in sums.moments)
        variance = squares - mean**2
        varies = (variance > 64 * self.eps * squares) & self.model.standardize
        scale = np.sqrt(np.where(varies, variance, 1))
        found = from_sums.bound(
            self.model.penalty or Penalty(),
            self.model.family,
            self.pilot.aliased,
            *self._cast((self.shift, scale, self.sample.weight, sums.gram)),
            intercept=self.model.intercept,
        )
        self.terms, self.coordinates, self.aliased, self.free = jax.device_get(found)

    def _hand_over(self, sums: Sums) -> bool:
        """Whether the start had anything in what is not free. It goes to the other columns."""
        assert sums.gram is not None
        if self.coordinates.pinned is not None:  # no probability changes
            self.theta = (
                self.theta - np.where(self.coordinates.pinned, self.theta[:, 0], 0)[:, None]
            )
        if not self.theta[self.aliased].any():
            return False
        others = self.free.reshape(len(self.free), -1).any(axis=1) & np.asarray(
            self.terms.maybe_flat
        )
        root = np.sqrt(np.diagonal(sums.gram)[others])
        scaled = sums.gram[np.ix_(others, others)] / root / root[:, None]
        push = sums.gram[np.ix_(others, self.aliased)] / root[:, None]
        self.theta[others] += (
            np.linalg.lstsq(scaled, push)[0] / root[:, None] @ self.theta[self.aliased]
        )
        self.theta[self.aliased] = 0
        return True

    def _is_blind(self, hessian: Array, loose: np.ndarray) -> bool:
        """Whether some direction moves only rows so deep that rounding hides their pull."""
        chosen = np.ix_(*2 * [loose.ravel()])
        gram = np.kron(self.gram, np.eye(loose[0].size))[chosen]
        root = np.sqrt(np.diagonal(gram))
        scaled = (hessian[chosen] - self.eps**0.7 * gram) / root / root[:, None]
        return bool(np.linalg.eigvalsh(scaled)[0] < -4 * self.eps * np.abs(scaled).max())

    def _fell(self, sums: Sums) -> bool:
        ends = self._cast((self.theta, self.theta - self.change))
        now, before = (float(from_sums.penalty_value(self.terms, theta)) for theta in ends)
        return bool(sums.loss + now <= sums.loss_before + before + 4 * self.eps * abs(sums.loss))

    def _next_r(self, sums: Sums) -> tuple[float | None, float]:
        """The next r, and the length of the step to it in standard errors."""
        if self.r is None or sums.of_r is None:
            return None, 0.0
        probed = min(self.r, self.largest_probed)
        above_counts = math.log(probed / max(self.sample.largest_y, 1))
        below_means = np.bool_(probed * self.sample.weight < np.sum(sums.totals))
        step, convex = jax.device_get(from_sums.step_in_r(self._cast(sums.of_r), below_means))
        r = probed * math.exp(
            np.clip(step, -max(LONGEST_LOG_R_STEP, above_counts), LONGEST_LOG_R_STEP)
        )
        if above_counts > 0 and step >= LONGEST_LOG_R_STEP:
            r = probed * math.exp(step) if convex and step < -math.log(self.eps) / 2 else POISSON
        move = abs(probed / r - probed / self.r)
        return r, move * math.sqrt(abs(sums.of_r.curvature)) if convex else move and math.inf

    def _keep(self) -> None:
        assert self.reader.state is not None
        params = self._cast(
            jax.device_get(from_sums.to_params(self.coordinates, self._cast(self.theta)))
        )
        self.reader.state = self.reader.state.replace(
            params=params, dispersion=self._cast(self.r), n_passes=self.reader.state.n_passes + 1
        )

    def result(self) -> Fit:
        """At the end of the last step, with the sums carried there by their quadratic."""
        if self.steps == 0:
            raise ValueError("passes= leaves no room for an exact step: raise it, or leave it out.")
        sums = self.sums
        change = self.change.ravel()
        rise = change @ (sums.gradient.ravel() + sums.hessian @ change / 2)
        sums = sums._replace(
            loss=sums.loss + rise,
            log_likelihood=sums.log_likelihood - rise,
            deviance=None if sums.deviance is None else sums.deviance + 2 * rise,
        )
        status = np.int32(Status.MAX_ITER if self.status is None else self.status)
        fit = self.pilot.replace(status=status, aliased=self.aliased[1:], digest=None)
        fit = fit.replace(n_iter=np.int32(self.reader.passes), covariance=self.covariance)
        fit = fit.replace(**self._cast({"residual": self.residual, "n_obs": sums.observations}))
        fit = fit if self.r is None else fit.replace(dispersion=self._cast(self.r))
        numbers = self._cast((self.theta, sums))
        return from_sums.concluded(fit, self.terms, self.coordinates, self.free, *numbers)
