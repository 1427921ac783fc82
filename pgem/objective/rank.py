"""The rank check: finding the columns that are combinations of earlier ones, as R's `glm` does.

Gram-Schmidt on the Gram matrix resolves only half the digits, and would drop year² beside year. So
it just names suspects. Each later pass, in the basis that the last made, measures what is left of
them from X itself, and compares that with the rounding of the terms that cancelled.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pgem.design import Levels
from pgem.families import RowCurvature
from pgem.numerics import (
    all_of,
    any_of,
    diagonal_of,
    either,
    eps,
    identity,
    loop,
    matmul,
    total,
    when,
)
from pgem.numerics.differentiation import constant
from pgem.numerics.linalg import eliminate, in_basis
from pgem.objective import tuning
from pgem.objective.hessian import Hessian
from pgem.objective.problem import Problem
from pgem.penalties import PenaltyTerms


class _Pass(NamedTuple):
    number: Array
    basis: Array
    noise: Array  # in each column
    suspect: Array


def aliased_columns(problem: Problem, columns: Array) -> Array:
    """(d,) which of these `columns` the penalty leaves free, and depend on earlier such columns."""
    none = jnp.zeros_like(columns)
    design, penalty, mass = constant((problem.design, problem.penalty, problem.likelihood.informed))
    candidates = columns & penalty.maybe_flat
    zeros = jnp.zeros(len(columns), mass.dtype)

    def among_candidates(_: Array) -> Array:
        if not problem.method.checks_rank:
            return (design.squares(mass, zeros) == 0) & columns & penalty.unpenalised
        one_class = PenaltyTerms(zeros, penalty.precision)
        return _dependent(Hessian(design, RowCurvature(mass), one_class, candidates))

    wanted = any_of(candidates[1:]) if problem.penalised else True
    return when(wanted, among_candidates, none)


def _dependent(gram: Hessian) -> Array:
    rounding = eps(gram.rows.diagonal)
    d = len(gram.free)
    # Stored values are themselves rounded, shift included.
    bulk = total(gram.rows.diagonal) * jnp.pad(rounding * gram.design.shift, (1, 0)) ** 2
    bulk = jnp.where(gram.free, bulk, 0)
    # Columns that are clearly independent on a subsample of the rows are independent on all.
    subsampled = gram.costs.stride > 1
    absorbed = gram.absorbed()
    # By a Gram matrix, which is quicker than products.
    screens = gram.costs.screens_rank or absorbed is not None

    def examine(last: _Pass) -> _Pass:
        matrix = either(
            last.number > 0 if screens else True,
            lambda: in_basis(gram, last.basis, gram.costs.products_at_once),
            lambda: absorbed.complement if absorbed else gram.matrix(stride=gram.costs.stride),
        )
        norms = diagonal_of(matrix)
        norms = norms if absorbed is None else jnp.where(last.number > 0, norms, absorbed.sizes)
        # eps^0.7 is R's 1e-11 in float64.
        noise = jnp.sqrt(rounding**1.4 * (absorbed.diagonal if absorbed else norms) + bulk)
        noise = jnp.where(last.number <= subsampled, noise, last.noise)
        floor = jnp.sum((noise[:, None] * last.basis) ** 2, axis=0)  # basis² may overflow
        threshold = rounding**0.4 * norms + floor
        basis, remainders = eliminate(matrix, threshold)
        suspect = remainders <= threshold
        conclusive = last.number >= subsampled
        settled = all_of(~suspect | (conclusive & (norms <= floor)))
        goes_on = conclusive & ~settled if screens else True
        basis = when(goes_on, lambda old: matmul(old, basis), last.basis)
        return _Pass(jnp.where(settled, tuning.RANK_PASSES, last.number + 1), basis, noise, suspect)

    basis = absorbed.basis if absorbed else identity(d, bulk.dtype)
    first = _Pass(jnp.int32(0), basis, bulk, jnp.zeros(basis.shape[1], bool))
    suspect = loop(lambda last: last.number < tuning.RANK_PASSES, examine, first).suspect
    if absorbed is not None and isinstance(gram.design, Levels):
        suspect = _with_levels(suspect, gram.design.others, absorbed.diagonal == 0, gram.free)
    return suspect & gram.free


def _with_levels(suspect: Array, others: Array, empty: Array, free: Array) -> Array:
    """Levels come before all other columns but the intercept, which the last gives way to."""
    place = jnp.arange(len(free), dtype=jnp.int32)
    last = jnp.max(jnp.where(free & ~empty, place, 0).at[others].set(0))
    return (empty | ((place == last) & suspect[0])).at[others].set(suspect.at[0].set(False))


def dependent_in(gram: Array, candidates: Array, suspects: Array | bool = True) -> Array:
    """The first pass alone, where the rows are gone: which `suspects` among the `candidates`."""
    gram = jnp.where(candidates & candidates[:, None], gram, 0)
    share = max(eps(gram) ** 0.7, 256 * eps(gram))
    threshold = jnp.where(suspects, share * diagonal_of(gram), 0)
    return candidates & suspects & (eliminate(gram, threshold)[1] <= threshold)


def without_aliased(problem: Problem) -> Problem:
    """`problem` with its aliased columns held at 0."""
    if problem.all_penalised:
        return problem
    valid = problem.valid & problem.design.is_representable(problem.penalty.unpenalised[1:])
    return problem.without(aliased_columns(problem, problem.columns)).replace(valid=valid)
