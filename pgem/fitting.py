"""`pgem.fit`: read, pad, bind, solve and conclude.

An `@executable` is compiled as one unit. A `@program` only joins executables up, so Python can
drive it in a plain call. Solvers see their inputs through `constant`, which stops gradients, and
`conclude` attaches the derivatives at the answer.
"""

import functools
import math
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from pgem.families import Binomial, Family, as_family
from pgem.inference import covariance as covariances
from pgem.inference import one_sided
from pgem.inference.conclusion import conclude
from pgem.inference.separating import separating_columns
from pgem.inputs import Data, Groups, Inputs, Model, Source, read
from pgem.inputs.arguments import Context, Features, Missing, PerRow, Response, y_or_data
from pgem.numerics.arrays import on_host
from pgem.numerics.compilation import executable, program
from pgem.numerics.control import is_eager, is_traced
from pgem.numerics.differentiation import constant
from pgem.numerics.driving import driven_or_traced, showing_progress, tick
from pgem.numerics.precision import in_data_precision
from pgem.objective import Problem
from pgem.objective.binding import bind_before_rank_check
from pgem.objective.costs import Costs
from pgem.objective.rank import without_aliased
from pgem.penalties import Bounds, Penalty
from pgem.results import Fit, Params, Status
from pgem.solvers import QNEM, Outcome, Search, Solver, driver, quasi_newton
from pgem.solvers.batches import solve_with_vmap_rule
from pgem.solvers.kkt import warn_if_short
from pgem.solvers.stages import Run

# With up to this many parameters, a covariance costs little beside reading a table by a formula.
_CHEAP_ERRORS = 512
# The longest that one program may run, in nanoseconds, were it to take all `max_iter` steps.
_LONGEST_CALL = 1e10


@in_data_precision
def fit(
    X: Features,
    y: Response = None,
    *,
    data: Response = None,
    family: Family | str = Binomial(),
    penalty: Penalty | None = None,
    solver: Solver | None = None,
    trials: PerRow = None,
    weights: PerRow = None,
    offset: PerRow = None,
    zero: PerRow = None,
    intercept: bool = True,
    standardize: bool = False,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    start: Params | Fit | None = None,
    covariance: str | None = None,
    clusters: PerRow = None,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    missing: Missing = "raise",
    context: Context = None,
    progress: bool | None = None,
) -> Fit:
    """Minimise -sum_i weights_i·log p(y_i | X_i·coef + intercept + offset_i) + penalty(coef).

    Compiled inside, and usable under `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        X: (n, p): an array, a table, a dict of columns, or a SciPy or BCOO sparse matrix. Its
            precision decides that of the fit, whose arrays are NumPy's if JAX would round them.
            Or a formula, such as "y ~ x + factor(site)".
        y: (n,) numbers or labels; for `Multinomial`, also (n, K) counts. After a formula, the
            table, whose columns `trials`, `weights`, `offset` and `clusters` may then name.
        data: the table, in the place of `y`.
        family: the likelihood, or "binomial", "poisson", "negative_binomial", "multinomial" or
            "ordinal".
        penalty: a prior or penalty on `coef`. The intercept, cutpoints and a zero part are never
            penalised.
        solver: by default `AcceleratedEM()`, a damped Newton's method.
        trials: (n,) binomial trials; by default 1.
        weights: (n,) frequency weights. 2 repeats a row, and 0 drops it whatever it holds.
        offset: (n,), or (n, K) for K classes, added to the linear predictor.
        zero: for `ZeroInflated` and `Hurdle`, what the log odds of a zero depend on: after a
            formula another, such as "~ x", and otherwise an (n, q) matrix. It has an intercept.
        intercept: whether to fit one.
        standardize: whether the penalty applies to columns scaled to unit variance. Results
            are in the units of X either way.
        lower: a bound on `coef`, in the units of X: a scalar, (p,) with -inf for none, or by
            the names of columns or terms. A coefficient at a bound equals it exactly, and has no
            standard error.
        upper: likewise.
        start: `Params` or an earlier `Fit`. The default solver ignores a start that is worse
            than its own.
        covariance: for `cov` and standard errors: "observed" (the inverse Hessian), "sandwich",
            "HC0" to "HC3" (the sandwich, corrected for small samples), "survey" (the sandwich for
            weights that are not frequencies), "quasi" (scaled by Pearson's dispersion), "complete"
            (the complete-data posterior) or "quasi_newton" (what `QNEM` has learnt). A plain call
            with a formula and at most 512 parameters gives "observed" by default, unless it has a
            penalty, bounds or a solver.
        clusters: (n,) labels of any type, which make the sandwich cluster-robust; or a list of two
            such columns, for two-way clusters.
        tol: the distance to the optimum, in standard errors (the Newton decrement). By default
            1e-4. For a sparse penalty, the largest KKT violation over lam; by default 1e-6.
            Defaults loosen to what the dtype can resolve.
        max_iter: the most iterations to take; the default depends on the solver.
        missing: "raise", or "drop" to leave out each row that lacks a value in any argument.
        context: names other than columns that a formula uses.
        progress: whether to show a progress bar; by default only for a slow fit on a terminal.

    Returns:
        A `Fit`. Under a JAX transformation, its `status` is the only report of failure.

    Raises:
        ValueError: for wrong shapes or options, and outside transformations for bad values.

    Warns:
        ConvergenceWarning: outside transformations, if the fit did not converge.

    >>> fit = pgem.fit([[0], [0], [0], [1], [1], [1]], [0, 0, 1, 0, 1, 1])
    >>> round(float(fit.coef[0]), 3)  # log(4)
    1.386
    """
    if covariance == "quasi_newton" and solver is None:
        solver = QNEM()
    if covariance == "quasi_newton" and not isinstance(solver, QNEM):
        raise ValueError(
            'covariance="quasi_newton" needs solver=QNEM(), which is then the default.'
        )
    source = Source(
        X, y_or_data(y, data), trials, weights, offset, missing, context, clusters, zero=zero
    )
    bounds = Bounds.of(lower, upper)
    # Whether a long factor's levels may be eliminated from the Hessian.
    absorbs = solver is None and covariance != "complete"
    settings = penalty, intercept, standardize, start, tol
    model = Model(as_family(family), *settings, bounds=bounds, absorbs=absorbs)
    given = read(source, model)
    search = Search.of(solver, max_iter)
    if covariance is None and _has_cheap_errors(given, solver):
        covariances.warn_unless_frequencies(covariance := "observed", given)
    covariances.check_request(covariance, given)
    inputs = given.padded(solver)
    with showing_progress(progress, "iterations"):
        result = fit_inputs(inputs, search, given.grouped(inputs), covariance=covariance)
    warn_if_short(result, given.model)
    return given.reported(result, separating_names(given, inputs, result))


def _has_cheap_errors(data: Data, solver: Solver | None) -> bool:
    """Whether a plain call gives standard errors without being asked."""
    model = data.model
    if data.schema.encoder is None or not is_eager() or data.groups is not None:
        return False
    by_default = (model.penalty, model.bounds, solver) == (None, None, None)
    return by_default and data.dense_size <= _CHEAP_ERRORS


def separating_names(data: Data, inputs: Inputs, result: Fit) -> tuple[str, ...]:
    """The names of the columns that separate the data, in a plain call."""
    if is_traced(result) or int(on_host(result.status)) != Status.SEPARATED:
        return ()
    if places := result.remarks.one_sided:
        names = result.described(data.schema).column_names
        return tuple(names[j - 1] if j else _reference_level(data) for j in places)
    found = separating_columns(result, inputs)
    shown = result.first_columns(data.shape[1] + result.family.n_auxiliary)
    names = shown.described(data.schema).column_names
    return tuple(names[j] for j in np.flatnonzero(on_host(found)[: len(names)]))


def _reference_level(data: Data) -> str:
    if (encoder := data.schema.encoder) and data.schema.names and data.absorbed:
        name = data.schema.names[data.absorbed.start]
        for factor in encoder.long_factors:
            if encoder.levels and name.startswith(f"{factor.text}["):
                return f"{factor.text}[{encoder.levels[factor.code][0]}]"
    return "the reference level"


def fit_formula(formula: str, data: Response, *, context: Context = None, **options: Any) -> Fit:
    """`fit(formula, data, ...)`, under the names that R gives those two arguments.

    Args:
        formula: such as "y ~ x + factor(site)".
        data: a pandas, Polars or Arrow table, or a dict of columns.
        context: names other than columns that the formula uses.
        **options: those of `fit`.

    Returns:
        A `Fit`.

    Raises:
        ValueError: as `fit` does, and if `formula` is not text.

    >>> data = {"y": [5, 8], "arm": ["control", "drug"]}
    >>> pgem.fit_formula("y ~ arm", data, trials=10).names
    ('arm[T.drug]',)
    """
    if not isinstance(formula, str):
        raise ValueError(f"formula must be text such as 'y ~ x', not {type(formula).__name__}.")
    return fit(formula, data, context=context, **options)


def fit_inputs(
    inputs: Inputs, search: Search, clusters: Groups | None = None, *, covariance: str | None = None
) -> Fit:
    """The fit of rows that have been read. A long factor's infinite levels are set aside first."""
    sides = one_sided.sides_of(inputs) if inputs.design.n_levels and not inputs.penalty else None
    if sides is None or not on_host(sides).any():
        return _solved(inputs, search, clusters, covariance)
    rest = _solved(one_sided.without_them(inputs, sides), search, clusters, covariance)
    result = one_sided.with_them(inputs, sides, rest)
    places = np.flatnonzero(on_host(sides)).tolist()
    return result.remarked(one_sided=tuple(places) if rest.converged else ())


def _solved(inputs: Inputs, search: Search, clusters: Groups | None, covariance: str | None) -> Fit:
    """As one program if it is traced or `_ends_soon`; else from Python, so that Ctrl-C is seen.

    Driving a small fit from Python would slow it: see "one program" in `benchmarks/routes.py`.
    """
    whole = functools.partial(_as_one_program, inputs, search, clusters, covariance=covariance)

    def plainly() -> Fit:
        if not _ends_soon(inputs, search):
            return _begin_descend_end(inputs, search, clusters, covariance=covariance)
        tick((result := whole()).n_iter)
        return result

    return driven_or_traced(driven=plainly, traced=whole)


def _ends_soon(inputs: Inputs, search: Search) -> bool:
    """Whether it is the default solver's, with a Hessian of a few milliseconds at most."""
    costs = Costs.of(inputs.design, math.prod(inputs.family.class_shape))
    at_worst = costs.matrix * int(on_host(search.max_iter))
    return search.is_default and not costs.costly and at_worst < _LONGEST_CALL


@executable(rounds=np.inf)
def _as_one_program(
    inputs: Inputs, search: Search, clusters: Groups | None, *, covariance: str | None
) -> Fit:
    if not search.is_default or inputs.start is not None:
        return _begin_descend_end(inputs, search, clusters, covariance=covariance)
    problem = _problem_of(inputs, search, covariance)
    # Outside vmap, this is just the rank check and then `driver.solve`, which is the file to read.
    outcome, eta, aliased = solve_with_vmap_rule(*constant((problem, search)))
    return conclude(inputs, problem.without(aliased), outcome, eta, covariance, clusters)


@program
def _begin_descend_end(
    inputs: Inputs, search: Search, clusters: Groups | None, *, covariance: str | None
) -> Fit:
    problem, run = _begin(inputs, search, covariance=covariance)
    run = driver.descend(*constant((problem, search)), run)
    return _end(inputs, problem, search, run, clusters, covariance=covariance)


def _problem_of(inputs: Inputs, search: Search, covariance: str | None) -> Problem:
    problem = bind_before_rank_check(inputs, matrix_free=search.solver.matrix_free)
    return problem if covariance is None else driver.keeping_factor(problem, search)


@executable()
def _begin(inputs: Inputs, search: Search, *, covariance: str | None) -> tuple[Problem, Run]:
    problem = without_aliased(_problem_of(inputs, search, covariance))
    return problem, driver.begin(*constant((problem, search, inputs.start)))


@executable()
def _end(
    inputs: Inputs,
    problem: Problem,
    search: Search,
    run: Run,
    clusters: Groups | None,
    *,
    covariance: str | None,
) -> Fit:
    state = driver.finish(*constant((problem, search)), run.state)
    result = conclude(inputs, problem, Outcome.of(state, problem), state.eta, covariance, clusters)
    if covariance != "quasi_newton":
        return result
    learnt = quasi_newton.covariance_root(constant(problem), state)
    return covariances.attach(result, problem.coordinates, learnt)
