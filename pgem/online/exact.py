"""The in-memory fit of a stream, by Newton's method with one pass for each step.

The first pass draws a sample, whose fit is so close that three or four steps finish, in any order
of the rows. Each later pass takes `sums`, and `from_sums` hands them to the solver's own factor,
proximal step, KKT conditions and verdict. What is here is what a pass's cost calls for: a move is
taken if it is downhill at all, r moves along with theta, and a fit that stalls soon gives up.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from pgem.inference import covariance as covariances
from pgem.inference.conclusion import conclude
from pgem.inputs import Data, Inputs
from pgem.numerics.compilation import executable
from pgem.objective import Problem, bind
from pgem.objective.dispersion import POISSON
from pgem.online import from_sums, tuning
from pgem.online.dispersion import next_r, probed_r
from pgem.online.from_sums import Step
from pgem.online.rereading import Rereader, from_every_host
from pgem.online.sample import Sample
from pgem.online.sums import Extremes, PassPoint, Probes, Sums, added, is_valid, parts_of, sums_of
from pgem.penalties import Ridge
from pgem.results import RUNNING, Fit, Status
from pgem.solvers import Outcome, Search, solve
from pgem.solvers.tuning import SMALL_MOVE, SURELY_DOWNHILL


def fit_exactly(reader: Rereader, tol: float, most_passes: int, covariance: str | None) -> Fit:
    sample = _survey(reader)
    data = sample.drawn
    covariances.check_request(covariance, data)
    if sample.is_everything:
        model = dataclasses.replace(data.model, tol=data.dtype.type(tol))
        inputs = dataclasses.replace(data, model=model).padded()
        fit = _in_memory(inputs, covariance=covariance)[0].first_columns(data.shape[1])
        reader.each(lambda _: None)  # only to see that the source is as it must be
        return fit
    search = _Newton(reader, sample, tol, covariance)
    while search.is_running and reader.passes < most_passes:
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
def _in_memory(inputs: Inputs, *, covariance: str | None = None) -> tuple[Fit, Problem]:
    problem = bind(inputs)
    state = solve(problem, Search.of(), inputs.start)
    return conclude(inputs, problem, Outcome.of(state), state.eta, covariance), problem


def _ridged(inputs: Inputs, weight: float, aliased: Array) -> Fit:
    """A start where the sample has no optimum: the rows that it lacks may keep that finite."""
    weak = Ridge(np.asarray(weight / len(inputs.y), inputs.y.dtype))
    return _in_memory(inputs.replace(penalty=weak, standardize=True, dropped=aliased))[0]


class _Watch(NamedTuple):
    """For signs of separation, and for a stall."""

    suspect: bool
    stalled: int = 0  # passes in a row that have not gained on the residual `to_beat`
    to_beat: float = math.inf

    def after(self, step: Step, extremes: Extremes, eps: float) -> "_Watch":
        deep = extremes.depth > -math.log(eps) / 2
        slow = step.n_iter >= tuning.UNSUSPECTED_STEPS and extremes.change >= SMALL_MOVE
        suspect = bool(step.may_separate and (self.suspect or deep or slow))
        if step.residual > 0.9 * self.to_beat and extremes.change < eps**0.25:
            return _Watch(suspect, self.stalled + 1, min(self.to_beat, step.residual))
        return _Watch(suspect, 0, step.residual)


class _Newton:
    """The search as it stands between two passes: at `theta` and `r`, after the `last` step."""

    def __init__(
        self, reader: Rereader, sample: Sample, tol: float, covariance: str | None
    ) -> None:
        self.reader = reader
        self.sample = sample
        self.covariance = covariance
        data = sample.weighted_up
        self.model = data.model
        self.dtype = data.dtype
        self.eps = float(np.finfo(data.dtype).eps)
        inputs = data.in_rows(data.shape[0])
        self.pilot, problem = _in_memory(inputs)
        mass = np.asarray(problem.typical_mass) * data.shape[0] / sample.rows
        self.problem = problem.replace(tol=self._cast(tol), typical_mass=self._cast(mass))
        self.gram: Any = None  # of all rows, after the first pass

        start: Any = reader.state
        if start.n_passes == 0:
            start = self.pilot
            start = start if start.converged else _ridged(inputs, sample.weight, problem.aliased)
        self.r = float(start.dispersion) if self.model.family.estimates_dispersion else None
        # The start counts as a move from the null model, so that a ruinous one is cut back.
        self.theta, move = jax.device_get(from_sums.start(problem, self._cast(start.params)))
        self.last = Step(move, np.zeros(move.shape, bool), self._cast(np.inf))
        self.probes = Probes(0 * move, 0 * move)
        self.watch = _Watch(suspect=not self.pilot.converged)

    @property
    def is_running(self) -> bool:
        return self.last.status == RUNNING and self.watch.stalled < tuning.LONGEST_STALL

    def _cast(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: np.asarray(leaf, self.dtype), tree)

    def _point(self) -> PassPoint:
        needs_basis = self.last.ill_conditioned or self.covariance in covariances.ROBUST
        probes = self.probes if needs_basis else self.probes._replace(basis=None)
        if not self.watch.suspect:
            probes = probes._replace(candidates=None)
        elif probes.candidates is None:
            probes = probes._replace(candidates=self._cast(np.zeros((3, *self.theta.shape))))
        probed = self.r and probed_r(self.r, self.sample, self.dtype)
        units = self.problem.design.shift, self.problem.typical_mass
        where = self.theta, self.last.change, self.r, probed
        return PassPoint(*self._cast((*units, *where, probes)))

    def _sums_at(self, point: PassPoint) -> Sums:
        total = None
        wanted = {"first": self.gram is None, "refining": bool(self.last.ill_conditioned)}

        def work(data: Data) -> None:
            nonlocal total
            for _, _, inputs in parts_of(data):
                total = added(total, sums_of(inputs, point, **wanted, covariance=self.covariance))

        self.reader.each(work)
        return functools.reduce(added, filter(None, from_every_host(total)))

    def take_pass(self) -> None:
        """One pass, and the step or the retreat that follows from it."""
        point = self._point()
        sums = self._sums_at(point)
        if self.gram is None and self._bind(sums):
            return
        reach = float(sums.extremes.change)
        if reach < SURELY_DOWNHILL or self._fell(sums):
            self._step(point, sums._replace(gram=None, moments=None))
            self.watch = self.watch.after(self.last, sums.extremes, self.eps)
            self._keep()
            return
        # Not at once to a move that is sure to be safe: for a far outlier that would be none.
        shorter = self.last.change * min(0.25, 2 / math.sqrt(reach))
        self.theta = self.theta - self.last.change + shorter
        self.last = self.last._replace(change=shorter, proves=np.False_)

    def _step(self, point: PassPoint, sums: Sums) -> None:
        self.sums, self.basis = sums, point.probes.basis
        r, off_in_r = next_r(self.r, sums, self.sample, self.dtype) if self.r else (None, 0.0)
        given = self.gram, point, self._cast(sums), self.last, self._cast(off_in_r)
        found = from_sums.step(self.problem, *given, covariance=self.covariance)
        self.last, self.probes = jax.device_get(found)
        self.theta = self.theta + self.last.change
        if self.last.status == Status.CONVERGED and r == self.r == POISSON:
            self.last = self.last._replace(status=np.int32(Status.POISSON_LIMIT))
        change = self.last.change.ravel()
        if change @ sums.hessian @ change <= tuning.FAR_MOVE**2 * sums.hessian[0, 0]:
            self.r = r

    def _bind(self, sums: Sums) -> bool:
        """Set what only all rows can show. Say whether theta had to move, and the pass is lost."""
        model = self.model
        weight, sums = self._cast((self.sample.weight, sums))
        self.problem = from_sums.bound(
            self.problem, model.penalty, model.family, weight, sums, standardize=model.standardize
        )
        self.gram = sums.gram
        stray = np.where(self.problem.free, 0, self.theta)
        self.theta = self.theta - stray
        self.last = self.last._replace(change=self.last.change - stray)
        return bool(stray.any())

    def _fell(self, sums: Sums) -> bool:
        ends = self.theta, self.theta - self.last.change
        now, before = (float(from_sums.penalty_value(self.problem, theta)) for theta in ends)
        # A pass is spent on cutting back the start only if its loss is twice the null model's.
        slack = (4 * self.eps if self.last.n_iter else 1) * abs(sums.loss_before)
        return bool(sums.loss + now <= sums.loss_before + before + slack)

    def _keep(self) -> None:
        state = self.reader.state
        assert state is not None
        params = jax.device_get(from_sums.to_params(self.problem, self.theta))
        self.reader.state = state.replace(
            params=params, dispersion=self._cast(self.r), n_passes=state.n_passes + 1
        )

    def result(self) -> Fit:
        """At the end of the last move, with the sums carried there by their quadratic."""
        if self.last.n_iter == 0:
            raise ValueError("passes= leaves no room for an exact step: raise it, or leave it out.")
        sums = self.sums
        change = self.last.change.ravel()
        rise = change @ (sums.gradient.ravel() + sums.hessian @ change / 2)
        sums = sums._replace(
            loss=sums.loss + rise,
            log_likelihood=sums.log_likelihood - rise,
            deviance=None if sums.deviance is None else sums.deviance + 2 * rise,
        )
        fit = self.pilot.replace(
            status=self.last.status,
            n_iter=np.int32(self.reader.passes),
            residual=self.last.residual,
            n_obs=self._cast(sums.observations),
            covariance=self.covariance,
        )
        fit = fit if self.r is None else fit.replace(dispersion=self._cast(self.r))
        return from_sums.concluded(fit, self.problem, self.theta, self._cast(sums), self.basis)
