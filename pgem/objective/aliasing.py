"""Finding the columns that are combinations of earlier ones."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pgem.design import Design
from pgem.families import RowCurvature
from pgem.numerics import diagonal_of, eps, loop, matmul, when
from pgem.numerics.differentiation import constant
from pgem.numerics.linalg import eliminate, in_basis, inverse_root
from pgem.numerics.pytree import Pytree, static
from pgem.objective.hessian import Hessian
from pgem.objective.problem import Problem
from pgem.penalties import PenaltyTerms

_MAX_PASSES = 5


class _Pass(NamedTuple):
    number: Array
    basis: Array
    noise: Array  # in each column, squared
    suspect: Array


class Examination(Pytree):
    weights: Array  # of the rows
    present: Array  # (d,) the columns to examine
    thorough: bool = static()  # or else only empty columns are found

    def aliased(self, problem: Problem) -> Array:
        design, penalty = constant((problem.design, problem.penalty))
        candidates = self.present & penalty.maybe_flat
        wanted, none = jnp.any(candidates[1:]), jnp.zeros_like(candidates)
        if not problem.penalised:
            return self._among(design, penalty, wanted)
        return when(wanted, lambda _: self._among(design, penalty, wanted), none)

    def _among(self, design: Design, penalty: PenaltyTerms, wanted: Array) -> Array:
        zeros = jnp.zeros(len(self.present), self.weights.dtype)
        candidates = self.present & penalty.maybe_flat
        if self.thorough:
            one_class = PenaltyTerms(zeros, penalty.precision)
            gram = Hessian(design, RowCurvature(self.weights), one_class, candidates)
            return _dependent_columns(gram, wanted)
        return (design.squares(self.weights, zeros) == 0) & self.present & penalty.unpenalised


def _dependent_columns(gram: Hessian, wanted: Array) -> Array:
    """(d,) which free columns of the design behind `gram` depend on earlier ones.

    One pass over a Gram matrix resolves only half the digits, and would drop year² beside year.
    So it just names suspects. The next pass, in the basis that the last made, measures their
    remainders from X itself and compares them with the rounding of the terms that cancelled.
    """
    d, dtype = gram.design.shape[1], gram.rows.diagonal.dtype
    rounding = eps(gram.rows.diagonal)

    def in_doubt(_: Array) -> Array:
        # Columns that are clearly independent on some rows are independent on all.
        sample = gram.matrix(stride=gram.costs.stride)
        return ~(inverse_root(sample, rounding**0.7).accurate & (diagonal_of(sample) > 0).all())

    if gram.costs.costly:
        wanted = when(wanted, in_doubt, wanted)
    bulk = jnp.sum(gram.rows.diagonal) * jnp.pad(rounding * gram.design.shift, (1, 0)) ** 2

    def examine(at: _Pass) -> _Pass:
        matrix = in_basis(gram, at.basis, gram.costs.products_at_once)
        norms = diagonal_of(matrix)
        # eps^0.7 is R's 1e-11 in float64. Stored values are themselves rounded, shift included.
        own_noise = rounding**1.4 * norms + jnp.where(gram.free, bulk, 0)
        noise = jnp.where(at.number == 0, own_noise, at.noise)
        floor = matmul(noise, at.basis**2)
        threshold = rounding**0.4 * norms + floor
        basis, remainders = eliminate(matrix, at.basis, threshold)
        suspect = remainders <= threshold
        settled = jnp.all(~suspect | (norms <= floor))
        return _Pass(jnp.where(settled, _MAX_PASSES, at.number + 1), basis, noise, suspect)

    number = jnp.where(wanted, 0, _MAX_PASSES)
    start = _Pass(number, jnp.eye(d, dtype=dtype), jnp.zeros(d, dtype), jnp.zeros(d, bool))
    return loop(lambda at: at.number < _MAX_PASSES, examine, start).suspect & gram.free
