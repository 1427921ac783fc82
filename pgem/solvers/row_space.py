"""A ridge with far more columns than rows, solved in as many dimensions as there are rows.

At the optimum precision·(theta - mean) is a combination of the rows of X. In an orthonormal basis
of those the penalty is a plain ridge, and X is square. The answer is then checked on X itself, and
ordinary steps take over if rounding in the basis has spoilt it.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from pgem.design import Dense
from pgem.numerics import eps, matmul, per_row, ratio, select, when
from pgem.numerics.linalg import inverse_root
from pgem.objective import Problem
from pgem.objective.coordinates import Coordinates
from pgem.objective.costs import Costs
from pgem.objective.preconditioner import preconditioner
from pgem.penalties import PenaltyTerms
from pgem.results import RUNNING, Params, Status, status_of
from pgem.solvers.base import State, settle
from pgem.solvers.runs import Run

# The reduced fit goes this much further, because the check on X knows only the penalty's curvature.
_MARGIN = 100
_MAX_STEPS = 50


class _Basis(NamedTuple):
    variances: Array  # (d,) of the prior; 0 for the intercept and for what is not free
    root: Array  # variances·Zᵀ·root is the basis
    rows: Array  # (n, n) Z in that basis


def _variances(problem: Problem) -> Array:
    free = problem.free.reshape(len(problem.free), -1).any(axis=1)
    return jnp.where(free, ratio(1, problem.penalty.diagonal), 0)


def _basis(problem: Problem) -> _Basis:
    assert isinstance(problem.design, Dense)
    variances = _variances(problem)
    kernel = problem.design.outer(variances[1:])
    empty = jnp.diagonal(kernel) == 0
    root = inverse_root(kernel + jnp.diag(empty.astype(kernel.dtype)), eps(kernel) / 4).root
    return _Basis(variances, root, matmul(kernel, root))


class RowSpace(Run):
    basis: _Basis | None = None

    @staticmethod
    def suits(problem: Problem) -> bool:
        diagonal = problem.penalty.precision.ndim == 1 and problem.penalised
        return diagonal and problem.steering != "whole" and problem.costs.favours_row_space

    def prepared(self, problem: Problem) -> Self:
        return self.replace(basis=_basis(problem))

    def begin(self, problem: Problem, start: Params | None) -> tuple[Self, State]:
        run, state = self.prepared(problem), super().begin(problem, start)[1]
        return run, run._shortcut(problem, state)

    def resume(self, problem: Problem, last: State, theta: Array, eta: Array) -> State:
        return self._shortcut(problem, self.solver.init_at(problem, theta, eta))

    def _shortcut(self, problem: Problem, state: State) -> State:
        wanted = ~problem.may_separate & (state.status == RUNNING)
        return when(wanted, lambda state: self._solved(problem, state), state)

    def _solved(self, problem: Problem, state: State) -> State:
        basis, mean = self.basis, jnp.where(problem.free, problem.penalty.mean, 0)
        assert basis is not None
        strength = ratio(jnp.max(basis.variances), jnp.max(_variances(problem)))
        shifted = problem.predictor(mean)
        reduced = _reduced(problem, basis.rows, strength, shifted)
        start = matmul(basis.root.T, state.eta - shifted - state.theta[0])
        start = jnp.where(reduced.free, jnp.concatenate([state.theta[:1], start]), 0)
        run = Run(self.solver, jnp.minimum(self.max_iter, _MAX_STEPS))
        end = run.descend(reduced, self.solver.init_at(reduced, start, reduced.predictor(start)))

        combined = problem.design.rmatvec(matmul(basis.root, end.theta[1:]))
        theta = (mean + per_row(basis.variances, mean) * combined).at[0].set(end.theta[0])
        theta = jnp.where(problem.free, theta, 0)
        found = state.replace(theta=theta, eta=problem.predictor(theta), n_iter=end.n_iter)
        found = settle(problem, found.replace(residual=jnp.zeros_like(end.residual)))
        there = problem.at(found.dispersion)
        rough = preconditioner(there.hessian(there.likelihood.curvature(found.eta)))
        bound = rough.bound(there.gradient(theta, found.eta), problem.penalty.diagonal)
        status = status_of((bound <= problem.tolerance, Status.CONVERGED))
        found = found.replace(status=status, residual=bound)
        found = found.replace(memory=self.solver.remember(problem, found))
        return select(found.objective <= state.objective + bound, found, state)


def _reduced(problem: Problem, rows: Array, strength: Array, offset: Array) -> Problem:
    n, classes = len(rows), problem.free.shape[1:]
    design = Dense.of(rows).centred(shift=False)
    free = jnp.broadcast_to(jnp.any(problem.free[1:], axis=0), (n, *classes))
    precision = jnp.pad(jnp.full(n, strength), (1, 0))
    pinned = problem.coordinates.pinned
    if pinned is not None:
        pinned = jnp.pad(jnp.full(n, not problem.coordinates.symmetric), (1, 0)).at[0].set(True)
    steering = Costs.of(design, problem.costs.classes).steering(direct=True, cheap=0)
    return problem.replace(
        design=design,
        penalty=PenaltyTerms(jnp.zeros((n + 1, *classes), rows.dtype), precision),
        coordinates=Coordinates(design.shift, pinned, problem.coordinates.symmetric),
        offset=offset,
        free=jnp.concatenate([problem.free[:1], free]),
        aliased=jnp.zeros(n + 1, bool),
        tol=jnp.maximum(problem.tolerance / _MARGIN, 256 * eps(rows)),
        steering=steering,
        direct=steering == "whole",
    )
