"""`pgem.fit_mixed`: read, fit without the random effects, descend, conclude, report."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jax.typing import ArrayLike

from pgem.design import Joined
from pgem.families import Binomial, Family, as_family
from pgem.fitting import fit_inputs, separating_names
from pgem.inputs import Inputs, Model, Source
from pgem.inputs.arguments import Context, Features, Missing, PerRow, Response, y_or_data
from pgem.mixed import restarts, search
from pgem.mixed.binding import Whitening, starting_point, whitened
from pgem.mixed.conclusion import conclude
from pgem.mixed.groupings import Grouping
from pgem.mixed.laplace import Marginal
from pgem.mixed.notes import VAST_NOTE
from pgem.mixed.pattern import Pattern, analyse
from pgem.mixed.reading import (
    explain_if_invalid,
    live_rows,
    named,
    read_mixed,
    require_distinct,
    require_size,
    warn_unless_identified,
)
from pgem.mixed.result import MixedFit
from pgem.numerics import all_of, finite_or_zero, is_traced, matmul, select
from pgem.numerics.arrays import on_host
from pgem.numerics.compilation import executable, program
from pgem.numerics.differentiation import constant
from pgem.numerics.driving import showing_progress
from pgem.numerics.precision import in_data_precision
from pgem.objective.binding import bind_before_rank_check
from pgem.results import RUNNING, Fit, Params, Status, has_converged, status_of, warn
from pgem.solvers import Search

MAX_ITER = 200


@in_data_precision
def fit_mixed(
    X: Features,
    y: Response = None,
    *,
    data: Response = None,
    random: Mapping[str, Grouping] | None = None,
    family: Family | str = Binomial(),
    trials: PerRow = None,
    weights: PerRow = None,
    offset: PerRow = None,
    zero: PerRow = None,
    intercept: bool = True,
    quadrature: int = 1,
    start: Params | Fit | None = None,
    covariance: str | None = "observed",
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    missing: Missing = "raise",
    context: Context = None,
    progress: bool | None = None,
) -> MixedFit:
    """Maximise the likelihood of a model with normal random effects, integrated over them.

    Usable under `jax.jit` and `jax.vmap`, and differentiable in X, the offset and the weights.

    Args:
        X: a formula in lme4's notation, such as "y ~ x + (1 + x | site)"; or (n, p) as in `fit`.
        y: the table; or (n,) as in `fit`.
        data: the table, in the place of `y`.
        random: with arrays, a `Grouping` by name for each factor.
        family: as in `fit`, but not a multinomial. Random effects are in the main predictor.
        trials: (n,) binomial trials; by default 1.
        weights: (n,) frequency weights. 2 repeats a row within its own groups.
        offset: (n,) added to the linear predictor.
        zero: as in `fit`.
        intercept: whether to fit a fixed one.
        quadrature: the number of nodes for each effect, as lme4's nAGQ. 1 is Laplace's
            approximation, and more need a single grouping.
        start: `Params` or a `Fit` for the fixed effects. A mixed fit with the same groupings also
            gives the variances.
        covariance: "observed", the inverse Hessian in all the parameters together; or None.
        tol: the distance to the optimum, in standard errors. By default 1e-4, or what the dtype
            can resolve.
        max_iter: the most steps to take; by default 200.
        missing: "raise", or "drop" to leave out each row that lacks a value or a label.
        context: names other than columns that a formula uses.
        progress: whether to show a progress bar; by default only for a slow fit on a terminal.

    Returns:
        A `MixedFit`. Under a JAX transformation, its `status` is the only report of failure.

    Raises:
        ValueError: for wrong shapes or options, and for too many crossed levels. Outside
            transformations also for bad values, and groupings that cannot be estimated.

    Warns:
        ConvergenceWarning: outside transformations, if the fit did not converge.

    >>> data = {"y": [1, 9, 5], "site": ["a", "b", "c"]}
    >>> fit = pgem.fit_mixed("y ~ (1 | site)", data, trials=10)
    >>> round(float(fit.random["site"].cov[0, 0]), 2)
    2.62
    """
    if covariance not in ("observed", None):
        raise ValueError(f'A mixed fit has covariance="observed" or None, not {covariance!r}.')
    family = as_family(family)
    if not family.is_joint and (family.infers_classes or family.class_shape):
        raise ValueError("fit_mixed takes a binomial, ordinal or count family, not a multinomial.")
    source = Source(X, y_or_data(y, data), trials, weights, offset, missing, context, zero=zero)
    model = Model(family, intercept=intercept, start=start, tol=tol)
    rows = read_mixed(source, model, random)
    given = rows.data
    groupings = [own.copied(given.dtype) for own in rows.groupings.values()]
    require_size(given, groupings, quadrature)
    pattern = analyse(groupings, live_rows(given))
    limit = Search.of(None, MAX_ITER if max_iter is None else max_iter).max_iter

    # The fit without random effects finds bad values, aliased columns and separation.
    unpadded = given.inputs()
    plain = dataclasses.replace(given, model=dataclasses.replace(given.model, start=None, tol=None))
    padded = plain.padded()
    pilot = fit_inputs(constant(padded), Search.of())
    explain_if_invalid(pilot.status, rows, unpadded)
    require_distinct(rows)
    with showing_progress(progress, "iterations"):
        fit = solve(
            unpadded,
            groupings,
            pattern,
            pilot.first_columns(unpadded.width - 1),
            starting_roots(start, rows.groupings),
            limit,
            points=int(quadrature),
            covariance=covariance,
        )
    explain_if_invalid(fit.status, rows, unpadded)
    warn_unless_identified(rows)
    if not is_traced(fit) and on_host(fit.vast) and on_host(fit.converged):
        warn(VAST_NOTE)
    return named(given.reported(fit, separating_names(plain, padded, pilot)), rows)


def starting_roots(start: object, groupings: dict[str, Grouping]) -> list[Array] | None:
    if not isinstance(start, MixedFit):
        return None
    widths = {name: own.root.shape for name, own in start.random.items()}
    if widths != {name: (own.width,) * 2 for name, own in groupings.items()}:
        return None
    return [start.random[name].root for name in groupings]


@program
def solve(
    inputs: Inputs,
    groupings: list[Grouping],
    pattern: Pattern,
    pilot: Fit,
    roots: list[Array] | None,
    max_iter: Array,
    *,
    points: int,
    covariance: str | None,
) -> MixedFit:
    marginal, basis, limits, state, plain = begin(
        inputs, groupings, pattern, pilot, roots, max_iter, points=points, covariance=covariance
    )
    state = restarts.solve(*constant((marginal, limits, state)))
    return conclude(marginal, basis, limits, state, plain)


@executable(rounds=30)
def begin(
    inputs: Inputs,
    groupings: list[Grouping],
    pattern: Pattern,
    pilot: Fit,
    roots: list[Array] | None,
    max_iter: Array,
    *,
    points: int,
    covariance: str | None,
) -> tuple[Marginal, Whitening, search.Limits, search.SearchState, Fit]:
    problem = bind_before_rank_check(inputs).without(jnp.pad(pilot.aliased, (1, 0)))
    marginal, basis = whitened(problem, groupings, pattern, points)
    facts = pilot.replace(n_obs=jnp.sum(problem.observations), deviance=None, covariance=covariance)
    problem, inputs, roots, groupings = constant((problem, inputs, roots, groupings))
    thetas = [problem.to_theta(own) for own in (pilot, inputs.start or pilot)]
    verdict = pilot.status
    if not problem.likelihood.is_convex:  # the pilot's limits need not be those of the mixed fit
        fresh = select(verdict == Status.CONVERGED, thetas[0], problem.null_theta())
        thetas = [fresh, fresh if inputs.start is None else thetas[1]]
        invalid = verdict == Status.INVALID_INPUT, verdict
        facts = facts.replace(status=(verdict := status_of(invalid, otherwise=Status.CONVERGED)))
    d = len(marginal.fixed)
    design = problem.design.main if isinstance(problem.design, Joined) else problem.design
    plain, fixed = (
        finite_or_zero(problem.replace(design=design).eta_change(own[:d])) for own in thetas
    )
    root = None
    if roots is not None:
        given = matmul(basis.overlaps, block_diag(*(roots[i] for i in pattern.order)))
        values, vectors = jnp.linalg.eigh(matmul(given, given.T).astype(plain.dtype))
        root = matmul(vectors * jnp.sqrt(jnp.abs(values)), vectors.T)
    r = pilot.dispersion if problem.likelihood.estimates_dispersion else None
    theta, mode = starting_point(constant(marginal), fixed, thetas[1][d:], plain, r, root)

    checks = [all_of(jnp.asarray(c.ok)) for own in groupings for c in own.checks("", inputs)]
    status = status_of(
        (~(problem.valid & jnp.stack(checks).all()), Status.INVALID_INPUT),
        (verdict == Status.MAX_ITER, Status.NUMERICAL_FAILURE),
        (has_converged(verdict) | (verdict == Status.SEPARATED), RUNNING),
        otherwise=verdict,
    )
    limits = search.Limits.of(problem, max_iter)
    state = search.SearchState.at(constant(marginal), theta, mode, status)
    return marginal, basis, limits, state, facts
