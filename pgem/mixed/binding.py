"""From checked arrays to the `Marginal` problem, and to a theta from which to start."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag, solve_triangular

from pgem.design import Joined
from pgem.families import JointLikelihood, Likelihood, RowCurvature
from pgem.families.joint import MainPredictor
from pgem.families.poisson import CountLikelihood
from pgem.mixed import tuning
from pgem.mixed.groupings import Grouping
from pgem.mixed.laplace import Marginal, Mode, entries
from pgem.mixed.pattern import Pattern
from pgem.numerics import count, diagonal_of, eps, finite_or_zero, matmul, per_row, ratio, root_of
from pgem.numerics.differentiation import constant
from pgem.numerics.segments import sums
from pgem.objective import Problem
from pgem.objective.coordinates import Coordinates


class Whitening(NamedTuple):
    """The user's columns times these are the whitened ones."""

    coordinates: Coordinates
    fixed: Array
    slopes: Array
    overlaps: Array  # the inverse of `slopes`


def whitened(
    problem: Problem, groupings: Sequence[Grouping], pattern: Pattern, points: int
) -> tuple[Marginal, Whitening]:
    """Any basis of X, or of a correlated block, gives the same model. So these are constants."""
    held = constant(problem)
    mass = held.likelihood.mass
    share = ratio(mass, jnp.sum(mass))

    def usable(columns: Array) -> Array:
        return finite_or_zero(
            jnp.where((mass > 0) | (jnp.abs(columns) < tuning.MODERATE_VALUE), columns, 0)
        )

    ordered = [groupings[i] for i in pattern.order]
    blocks = tuple(width for grouping in ordered for width in grouping.blocks)
    changes = []
    overlaps = []
    slopes: list[Array] = []
    for grouping in ordered:
        if grouping.design is None:
            slopes += [jnp.ones((), mass.dtype)]
            changes += slopes[-1:]
            overlaps += slopes[-1:]
            continue
        for given in jnp.split(finite_or_zero(grouping.design.T), np.cumsum(grouping.blocks)[:-1]):
            counted = jnp.where(mass > 0, constant(given), 0)
            changes += [change := _gram_schmidt(counted, share)]
            overlaps += [matmul(matmul(change.T, counted) * share, counted.T)]
            slopes += [*usable(matmul(change.T, given))]
    design, likelihood, offset = problem.design, problem.likelihood, problem.offset
    auxiliary = None
    if isinstance(design, Joined) and isinstance(likelihood, JointLikelihood):
        main, fixed = _whitened_apart(held, share)
        auxiliary = design, fixed[len(main) :, len(main) :]
        offset = None if offset is None else design.loadings[0] * offset[:, 0]
        likelihood = MainPredictor(likelihood)
        design = design.main
    else:
        main = fixed = held.hessian(RowCurvature(share)).free_root()
    basis = Whitening(held.coordinates, fixed, block_diag(*changes), block_diag(*overlaps))
    rows, columns = entries(blocks)
    repeated = diagonal_of(basis.slopes) == 0
    of_r = np.zeros(int(problem.likelihood.estimates_dispersion), bool)
    marginal = Marginal(
        pattern=pattern,
        likelihood=likelihood,
        fixed=usable(design.matvec(main).T),
        slopes=tuple(slopes),
        offset=offset,
        unused=jnp.concatenate([~problem.free, repeated[rows] | repeated[columns], of_r]),
        blocks=blocks,
        points=points,
        auxiliary=auxiliary,
    )
    return marginal, basis


def _whitened_apart(problem: Problem, share: Array) -> tuple[Array, Array]:
    """The basis of the main design, and of that and the auxiliary parameters as two blocks."""
    assert isinstance(problem.design, Joined)
    d = problem.design.main.shape[1]
    informed = ratio(problem.likelihood.informed, problem.likelihood.mass[:, None])
    informed /= sum(map(abs, problem.design.loadings))
    gram = problem.hessian(RowCurvature(per_row(share, informed) * informed))
    is_main = jnp.arange(len(gram.free)) < d
    main, rest = (gram.replace(free=gram.free & own).free_root() for own in (is_main, ~is_main))
    return main[:d, :d], main + rest


def _gram_schmidt(columns: Array, share: Array) -> Array:
    """The triangle that makes `columns`, (k, n), orthonormal; 0 for one that repeats others."""
    size = len(columns)
    work = jnp.concatenate([jnp.eye(size, dtype=share.dtype), columns], axis=1)
    least = eps(share) ** 1.4 * matmul(columns**2, share)
    basis = []
    for j in range(size):
        square = matmul(work[0, size:] ** 2, share)
        own = work[0] * jnp.where(square > least[j], ratio(1, root_of(square)), 0)
        work = work[1:] - matmul(work[1:, size:], own[size:] * share)[:, None] * own
        basis.append(own[:size])
    return jnp.column_stack(basis)


def starting_point(
    marginal: Marginal,
    fixed: Array,
    auxiliary: Array,
    pilot: Array,
    r: Array | None,
    root: Array | None,
) -> tuple[Array, Mode]:
    """theta for this predictor of the `fixed` effects, these `auxiliary` parameters, and this Λ.

    By default Λ is from the residuals of the fit without random effects, whose predictor is `pilot`
    and whose estimated size is `r`.
    """
    likelihood = marginal.likelihood
    if marginal.auxiliary is not None:
        design, whitening = marginal.auxiliary
        likelihood = likelihood.replace(rest=design.of_blocks(auxiliary))
        filled = whitening + jnp.diag((diagonal_of(whitening) == 0).astype(whitening.dtype))
        auxiliary = solve_triangular(filled, auxiliary)
    share = ratio(likelihood.mass, jnp.sum(likelihood.mass))
    eta = pilot if marginal.offset is None else pilot + marginal.offset
    dispersion = []
    if r is not None:
        likelihood = likelihood.replace(dispersion=r)
        mean = matmul(share, jnp.exp(jnp.where(share > 0, eta, 0)))
        dispersion = [jnp.sqrt(jnp.maximum(0.5 / r, jnp.minimum(0.1 / mean, 1)))[None]]
    if root is None:
        variances = _variances(marginal.replace(likelihood=likelihood), eta)
        fixed, variances = _as_conditional(likelihood, fixed, variances)
        root = jnp.diag(jnp.sqrt(variances))
    rows, columns = entries(marginal.blocks)
    of_root = root[rows, columns] * np.where(rows == columns, 1, np.sqrt(2)).astype(eta.dtype)
    theta = jnp.concatenate(
        [matmul(marginal.fixed, share * fixed), auxiliary, of_root, *dispersion]
    )
    mode = Mode([jnp.zeros(shape, eta.dtype) for shape in marginal.pattern.shapes], eta)
    return jnp.where(marginal.unused, 0, theta), mode


def _as_conditional(likelihood: Likelihood, fixed: Array, variances: Array) -> tuple[Array, Array]:
    """Roughly the conditional parameters, from the marginal ones (Zeger, Liang & Albert 1988)."""
    if isinstance(likelihood, MainPredictor):
        return fixed, variances
    if isinstance(likelihood, CountLikelihood):
        variances = jnp.log1p(variances)
        return fixed - jnp.sum(variances) / 2, variances
    attenuation = jnp.maximum(1 - 0.4 * jnp.sum(variances), 0.5)
    return fixed / jnp.sqrt(attenuation), variances / attenuation


def _variances(marginal: Marginal, eta: Array) -> Array:
    """Of each column alone, if a level's score were normal with variance I + variance·I²."""
    pattern = marginal.pattern
    gradient = marginal.likelihood.gradient(eta)
    curvature = marginal.likelihood.curvature(eta).diagonal
    curvature = curvature if marginal.likelihood.is_convex else jnp.maximum(curvature, 0)

    def of(slopes: tuple[Array, ...], index: Array, size: int) -> Array:
        rows = jnp.array([[z * gradient for z in slopes], [z**2 * curvature for z in slopes]])
        scores, information = sums(rows, index, size)
        # Nearer to 0 the objective is too flat to steer by.
        least = jnp.minimum(ratio(0.25, information.mean(axis=1)), 1)

        def scored(_: Array, variances: Array) -> Array:
            shrunk = 1 / (1 + variances[:, None] * information) ** 2
            moments = jnp.stack([scores**2 - information, information**2])
            return jnp.clip(
                ratio(*jnp.sum(shrunk * moments, axis=2)), least, tuning.LARGEST_START**2
            )

        return count(0, 4, scored, jnp.ones_like(least))

    groupings = zip(pattern.columns, pattern.indices, pattern.shapes, strict=True)
    variances = [of(marginal.slopes[at], index, size) for at, index, (_, size) in groupings]
    return jnp.concatenate(variances)
