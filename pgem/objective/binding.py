"""From checked arrays to a `Problem`."""

import jax.numpy as jnp
from jax import Array

from pgem.design import Design
from pgem.families import Likelihood, RowCurvature
from pgem.inputs import Inputs
from pgem.numerics.differentiation import constant
from pgem.numerics.linalg import MATRIX_LIMIT
from pgem.objective.aliasing import dependent_columns
from pgem.objective.coordinates import Coordinates
from pgem.objective.dispersion import Dispersion
from pgem.objective.hessian import Hessian
from pgem.objective.problem import Adjustment, Problem
from pgem.penalties import Penalty, PenaltyTerms

# Up to this many parameters the default solver factorises its curvature and columns are examined
# for aliasing. Without a penalty both matter more, and conjugate gradients converge more slowly.
_DIRECT_LIMIT = 1024
_DIRECT_LIMIT_UNPENALISED = 4096
# The same for a design whose Gram matrix costs a product for each column.
_DIRECT_LIMIT_SPARSE = 64


def bind(inputs: Inputs, *, matrix_free: bool = False, examine_columns: bool = True) -> Problem:
    """The problem that `inputs` describe. Bad values are replaced, and recorded in `valid`."""
    d, dtype, family = inputs.design.shape[1], inputs.y.dtype, inputs.family
    weights = inputs.usable_weights()
    design = inputs.design.restricted(inputs.live).centred(shift=inputs.intercept)
    likelihood = inputs.likelihood(weights)
    adjustment = _adjustment(inputs.penalty, likelihood)

    scale = jnp.ones(d - 1, dtype)
    if inputs.standardize and inputs.penalty is not None:
        variance = design.moments(weights)[1][1:]
        scale = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    penalty = (inputs.penalty or Penalty()).terms(scale, family.class_shape)

    examined, formed = _limits(inputs.penalty, adjustment, design, matrix_free)
    # For labels the mass would depend on y, and so be examined anew for each vmap member.
    counted = weights if family.class_shape and inputs.y.ndim == 1 else likelihood.mass
    present = inputs.present_columns()
    thorough = examine_columns and d <= examined
    aliased = _aliased(*constant((design, counted, penalty)), present, thorough)
    coordinates = Coordinates.of(design.shift, family, penalty)
    free = coordinates.free(present & ~aliased, penalty.mean.shape)

    spread = None
    if penalty.sparse is not None:
        squares = design.squares(weights, jnp.zeros(d, dtype)) / jnp.sum(weights)
        spread = jnp.sqrt(constant(squares))

    return Problem(
        design=design,
        likelihood=likelihood,
        penalty=penalty,
        adjustment=adjustment,
        coordinates=coordinates,
        weights=weights,
        live=inputs.live,
        offset=inputs.usable_offset(),
        free=free,
        aliased=aliased,
        valid=inputs.valid() & _is_representable(design, penalty.unpenalised | inputs.standardize),
        tol=inputs.tol,
        spread=spread,
        has_intercept=inputs.intercept,
        direct=free.size <= formed,
    )


def _adjustment(penalty: Penalty | None, likelihood: Likelihood) -> Adjustment:
    if isinstance(penalty, Adjustment):
        return penalty
    return Dispersion() if likelihood.estimates_dispersion else Adjustment()


def _limits(
    penalty: Penalty | None, adjustment: Adjustment, design: Design, matrix_free: bool
) -> tuple[int, int]:
    """The most columns to examine for aliasing, and the most parameters to form a matrix for."""
    if penalty is None or adjustment.majorises:
        limit = MATRIX_LIMIT if adjustment.majorises else _DIRECT_LIMIT_UNPENALISED
        return limit, 0 if matrix_free else limit
    if matrix_free:
        return 0, 0
    return _DIRECT_LIMIT, _DIRECT_LIMIT if design.cheap_gram else _DIRECT_LIMIT_SPARSE


def _is_representable(design: Design, scale_free: Array) -> Array:
    """Whether the columns' squares stay in range. One that underflows would pass for constant."""
    limits = jnp.finfo(design.extent.dtype)
    large_enough = (design.extent == 0) | (design.extent > limits.tiny**0.45) | ~scale_free[1:]
    return jnp.all(large_enough & (design.extent < limits.max**0.45))


def _aliased(
    design: Design, weights: Array, penalty: PenaltyTerms, present: Array, thorough: bool
) -> Array:
    candidates = present & penalty.maybe_flat
    if not thorough:
        empty = design.squares(weights, jnp.zeros(len(present), weights.dtype)) == 0
        return empty & present & penalty.unpenalised
    one_class = PenaltyTerms(jnp.zeros(len(present), weights.dtype), penalty.precision)
    gram = Hessian(design, RowCurvature(weights), one_class, candidates)
    return dependent_columns(gram, jnp.any(candidates[1:]))
