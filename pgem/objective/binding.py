"""From checked arrays to a `Problem`."""

import math

import jax.numpy as jnp
from jax import Array

from pgem.design import Design
from pgem.families import Likelihood
from pgem.inputs import Inputs
from pgem.numerics.differentiation import constant
from pgem.numerics.linalg import MATRIX_LIMIT
from pgem.objective.aliasing import Examination
from pgem.objective.coordinates import Coordinates
from pgem.objective.costs import LARGEST_MATRIX, LARGEST_PENALISED, Costs, Steering
from pgem.objective.dispersion import Dispersion
from pgem.objective.problem import Adjustment, Problem
from pgem.penalties import Penalty


def bind(inputs: Inputs, *, matrix_free: bool = False, examine_columns: bool = True) -> Problem:
    """The problem that `inputs` describe. Bad values are replaced, and recorded in `valid`."""
    problem, examination = bind_unexamined(inputs, matrix_free=matrix_free)
    examination = examination.replace(thorough=examination.thorough and examine_columns)
    return problem.without(examination.aliased(problem))


def bind_unexamined(inputs: Inputs, *, matrix_free: bool = False) -> tuple[Problem, Examination]:
    """The problem as if no column were aliased, and how to find those that are."""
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
    if penalty.sparse is not None:
        penalty = penalty.replace(sparse=penalty.sparse.for_total_weight(jnp.sum(weights)))
    if inputs.bounds is not None:
        held = jnp.full(d, not family.symmetric) if family.class_shape else None
        movable = Coordinates(design.shift, held).free(inputs.present_columns(), penalty.mean.shape)
        penalty = penalty.within(inputs.bounds.on(movable))
    coordinates = Coordinates.of(design.shift, family, penalty)

    spread = None
    if penalty.sparse is not None:
        squares = design.squares(weights, jnp.zeros(d, dtype)) / jnp.sum(weights)
        spread = jnp.sqrt(constant(squares))

    # Without a penalty, aliasing and separation matter more, and only a matrix settles them.
    largest = LARGEST_MATRIX if inputs.penalty is None else 0 if matrix_free else LARGEST_PENALISED
    largest = MATRIX_LIMIT if adjustment.majorises else largest
    costs = Costs.of(design, math.prod(family.class_shape))
    direct = costs.size <= largest and not matrix_free
    direct &= penalty.sparse is None or costs.lasso_keeps_matrix
    steering: Steering = "whole" if direct else "diagonal"
    if penalty.sparse is None and not (matrix_free or adjustment.majorises):
        steering = costs.steering(direct=direct)

    problem = Problem(
        design=design,
        likelihood=likelihood,
        penalty=penalty,
        adjustment=adjustment,
        coordinates=coordinates,
        weights=weights,
        live=inputs.live,
        offset=inputs.usable_offset(),
        free=coordinates.free(inputs.present_columns(), penalty.mean.shape),
        aliased=jnp.zeros(d, bool),
        valid=inputs.valid() & _is_representable(design, penalty.unpenalised | inputs.standardize),
        tol=inputs.tol,
        spread=spread,
        has_intercept=inputs.intercept,
        penalised=inputs.penalty is not None or inputs.bounds is not None,
        direct=direct,
        steering=steering,
        spares_columns=inputs.penalty is not None and inputs.penalty.spares_columns,
    )
    # For labels the mass would depend on y, and so be examined anew for each vmap member.
    counted = weights if family.class_shape and inputs.y.ndim == 1 else likelihood.mass
    return problem, Examination(constant(counted), inputs.present_columns(), d <= largest)


def _adjustment(penalty: Penalty | None, likelihood: Likelihood) -> Adjustment:
    if isinstance(penalty, Adjustment):
        return penalty
    return Dispersion() if likelihood.estimates_dispersion else Adjustment()


def _is_representable(design: Design, scale_free: Array) -> Array:
    """Whether the columns' squares stay in range. One that underflows would pass for constant."""
    limits = jnp.finfo(design.extent.dtype)
    large_enough = (design.extent == 0) | (design.extent > limits.tiny**0.45) | ~scale_free[1:]
    return jnp.all(large_enough & (design.extent < limits.max**0.45))
