"""From arrays of checked shapes to a `Problem`: loss(Z·theta + offset) + penalty(theta).

Its `free` entries of theta may move, and its `live` rows have a positive weight. A row's `mass` is
its weight times its trials. An `adjustment` does nothing, unless it is the negative binomial's
unknown size r, or Firth's term, which `majorises`.
"""

import math

import jax.numpy as jnp
from jax import Array

from pgem.design import Design, Joined
from pgem.families import Family, Likelihood
from pgem.inputs import Inputs
from pgem.numerics import ratio, together
from pgem.numerics.differentiation import constant
from pgem.numerics.linalg import MATRIX_LIMIT
from pgem.objective.coordinates import Coordinates, centred_at
from pgem.objective.costs import LARGEST_MATRIX, LARGEST_PENALISED, Costs, Method
from pgem.objective.dispersion import Dispersion
from pgem.objective.problem import Adjustment, Problem
from pgem.objective.rank import without_aliased
from pgem.penalties import Penalty, PenaltyTerms


def bind(inputs: Inputs, *, matrix_free: bool = False) -> Problem:
    """The problem that `inputs` describe. Bad values are replaced, and recorded in `valid`."""
    return without_aliased(bind_before_rank_check(inputs, matrix_free=matrix_free))


def bind_before_rank_check(
    inputs: Inputs, *, matrix_free: bool = False, shift: bool = True
) -> Problem:
    """That problem as if no column were aliased. Without `shift`, theta is the user's own."""
    if inputs.family.has_cutpoints and not shift:
        inputs = inputs.replace(intercept=False)
    d = inputs.width
    weights = inputs.usable_weights()
    main = inputs.design.restricted(inputs.live).centred(shift=shift and inputs.intercept)
    design = inputs.joined(main, shift=shift)
    likelihood = inputs.likelihood(weights)
    mass = constant(likelihood.mass)
    total, rows = together(sums=[mass, jnp.sign(mass)])
    adjustment = _adjustment(inputs.penalty, likelihood)
    penalty = _bounded_terms(inputs, main, weights, likelihood.mass)
    all_penalised = inputs.all_penalised and inputs.penalty is not None
    coordinates = Coordinates.of(design.shift, inputs.family, penalty, all_penalised)

    owners = None
    if isinstance(design, Joined):
        # The auxiliary parameters are as free of the penalty as the intercept is.
        places = jnp.arange(d, dtype=jnp.int32)
        penalty = penalty.take(jnp.where(places < main.shape[1], places, 0))
        coordinates = centred_at(design.shift, inputs.family, inputs.intercept)
        owners = design.owners
    spread = None
    if penalty.sparse is not None:
        squares = ratio(design.squares(weights, jnp.zeros(d, weights.dtype)), jnp.sum(weights))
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
        free=coordinates.free(inputs.present_columns(), penalty.mean.shape),
        aliased=jnp.zeros(d, bool),
        valid=inputs.valid(None if design.shows_nan else design.finite_rows())
        & design.is_representable(scale_free=inputs.standardize),
        tol=inputs.tol,
        typical_mass=jnp.where(rows > 0, ratio(total, rows), 1),
        spread=spread,
        owners=owners,
        has_intercept=inputs.intercept,
        penalised=inputs.penalty is not None or inputs.bounds is not None,
        method=_method(inputs, penalty, adjustment, matrix_free),
        all_penalised=all_penalised,
        spares_columns=inputs.penalty is not None and inputs.penalty.spares_columns,
    )


def penalty_terms(
    penalty: Penalty | None, family: Family, scale: Array, weight: Array
) -> PenaltyTerms:
    """On columns of this `scale`, for rows of this total `weight`."""
    terms = (penalty or Penalty()).terms(scale, family.class_shape)
    return terms.replace(sparse=terms.sparse and terms.sparse.for_total_weight(weight))


def _bounded_terms(inputs: Inputs, design: Design, weights: Array, mass: Array) -> PenaltyTerms:
    family = inputs.family
    d = design.shape[1]
    scale = jnp.ones(d - 1, weights.dtype)
    if inputs.standardize and inputs.penalty is not None:
        variance = design.moments(mass)[1][1:]
        scale = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    penalty = penalty_terms(inputs.penalty, family, scale, jnp.sum(weights))
    if inputs.bounds is None:
        return penalty
    pinned = jnp.full(d, not family.symmetric) if family.class_shape else None
    movable = Coordinates(design.shift, pinned).free(
        inputs.present_columns()[:d], penalty.mean.shape
    )
    return penalty.within(inputs.bounds.on(movable))


def _method(
    inputs: Inputs, penalty: PenaltyTerms, adjustment: Adjustment, matrix_free: bool
) -> Method:
    if inputs.design.n_levels:
        return Method(preconditioner=None, has_matrix=True, checks_rank=True)
    costs = Costs.of(inputs.design, math.prod(inputs.family.class_shape))
    costs = costs._replace(columns=inputs.width)
    # Without a penalty, aliasing and separation matter more, and only a matrix settles them.
    largest = LARGEST_MATRIX
    if adjustment.majorises:
        largest = MATRIX_LIMIT
    elif inputs.penalty is not None:
        largest = 0 if matrix_free else LARGEST_PENALISED
    has_matrix = costs.size <= largest and not matrix_free
    steps_by_matrix = has_matrix and (penalty.sparse is None or costs.lasso_keeps_matrix)
    method = Method(
        preconditioner=None if steps_by_matrix else "diagonal",
        has_matrix=has_matrix,
        checks_rank=costs.columns <= largest,
    )
    if penalty.sparse is not None or matrix_free or adjustment.majorises or inputs.family.is_joint:
        return method
    return method._replace(preconditioner=costs.preconditioner(has_matrix=has_matrix))


def _adjustment(penalty: Penalty | None, likelihood: Likelihood) -> Adjustment:
    if isinstance(penalty, Adjustment):
        return penalty
    return Dispersion() if likelihood.estimates_dispersion else Adjustment()
