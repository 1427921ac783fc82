"""A ridge with far more columns than rows, solved in as many dimensions as there are rows.

At the optimum precision·(theta - mean) is a combination of the rows of X. In an orthonormal basis
of those the penalty is a plain ridge, and X is square (Hastie & Tibshirani 2004). The answer is
then checked on X itself, and ordinary steps take over if rounding in the basis has spoilt it.
It is kept for a ridge on `workloads.path(301, 20_000)`: see `benchmarks/routes.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pgem.design import Dense
from pgem.numerics import eps, matmul, per_row, ratio, select, when
from pgem.numerics.compilation import executable
from pgem.numerics.linalg import inverse_root
from pgem.objective import Problem
from pgem.objective.coordinates import Coordinates
from pgem.objective.costs import Costs, Method
from pgem.objective.preconditioner import preconditioner
from pgem.penalties import PenaltyTerms
from pgem.results import RUNNING, Status, status_of
from pgem.solvers import newton, tuning
from pgem.solvers.base import State


class Basis(NamedTuple):
    """It serves at every strength of the penalty."""

    variances: Array  # (d,) of the prior; 0 for the intercept and for what is not free
    root: Array  # variances·Zᵀ·root is the basis
    rows: Array  # (n, n) Z in that basis


def basis_of(problem: Problem) -> Basis | None:
    """None unless the problem is best solved in its row space."""
    penalty = problem.penalty
    ridge = problem.penalised and penalty.sparse is None and penalty.precision.ndim == 1
    ridge &= isinstance(problem.design, Dense)
    if not (ridge and problem.method.preconditioner and problem.costs.favours_row_space):
        return None
    assert isinstance(problem.design, Dense)
    variances = _variances(problem)
    products = problem.design.outer(variances[1:])
    empty = jnp.diagonal(products) == 0
    root = inverse_root(products + jnp.diag(empty.astype(products.dtype)), eps(products) / 4).root
    return Basis(variances, root, matmul(products, root))


def _variances(problem: Problem) -> Array:
    free = problem.free.reshape(len(problem.free), -1).any(axis=1)
    return jnp.where(free, ratio(1, problem.penalty.diagonal), 0)


@executable(rounds=100)
def solve(problem: Problem, basis: Basis, state: State, max_iter: ArrayLike) -> State:
    """`state`, moved to the optimum if no column is free of the ridge."""
    wanted = ~problem.may_separate & (state.status == RUNNING)
    return when(wanted, lambda state: _solved(problem, basis, state, max_iter), state)


def _solved(problem: Problem, basis: Basis, state: State, max_iter: ArrayLike) -> State:
    mean = jnp.where(problem.free, problem.penalty.mean, 0)
    strength = ratio(jnp.max(basis.variances), jnp.max(_variances(problem)))
    offset = problem.predictor(mean)
    reduced = _reduced(problem, basis.rows, strength, offset)
    start = matmul(basis.root.T, state.eta - offset - state.theta[0])
    start = jnp.where(reduced.free, jnp.concatenate([state.theta[:1], start]), 0)
    first = state.replace(
        theta=start, eta=reduced.predictor(start), memory=newton.Memory.of(reduced)
    )
    end = newton.descend(reduced, first, jnp.minimum(max_iter, tuning.ROW_SPACE_STEPS))

    combined = problem.design.rmatvec(matmul(basis.root, end.theta[1:]))
    theta = (mean + per_row(basis.variances, mean) * combined).at[0].set(end.theta[0])
    theta = jnp.where(problem.free, theta, 0)
    eta = problem.predictor(theta)
    problem = problem.at(end.dispersion)
    inverse = preconditioner(problem.hessian(problem.likelihood.curvature(eta)))
    bound = inverse.bound(problem.gradient(theta, eta), problem.penalty.diagonal)
    status = status_of((bound <= problem.tolerance, Status.CONVERGED))
    found = end.replace(theta=theta, eta=eta, status=status, residual=bound, memory=state.memory)
    lower = problem.value(theta, eta) <= problem.value(state.theta, state.eta) + bound
    return select(lower, found, state)


def _reduced(problem: Problem, rows: Array, strength: Array, offset: Array) -> Problem:
    n = len(rows)
    classes = problem.free.shape[1:]
    design = Dense.of(rows).centred(shift=False)
    free = jnp.broadcast_to(jnp.any(problem.free[1:], axis=0), (n, *classes))
    precision = jnp.pad(jnp.full(n, strength), (1, 0))
    pinned = problem.coordinates.pinned
    if pinned is not None:
        pinned = jnp.pad(jnp.full(n, not problem.coordinates.symmetric), (1, 0)).at[0].set(True)
    kind = Costs.of(design, problem.costs.classes).preconditioner(has_matrix=True, cheap=0)
    return problem.replace(
        design=design,
        penalty=PenaltyTerms(jnp.zeros((n + 1, *classes), rows.dtype), precision),
        coordinates=Coordinates(design.shift, pinned, problem.coordinates.symmetric),
        offset=offset,
        free=jnp.concatenate([problem.free[:1], free]),
        aliased=jnp.zeros(n + 1, bool),
        tol=jnp.maximum(problem.tolerance / tuning.ROW_SPACE_MARGIN, 256 * eps(rows)),
        method=Method(kind, has_matrix=kind is None, checks_rank=False),
        all_penalised=True,
    )
