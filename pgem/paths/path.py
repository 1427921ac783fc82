"""`pgem.fit_path`."""

from jax import Array
from jax.typing import ArrayLike

from pgem.families import Binomial, Family, as_family
from pgem.inputs import Inputs, Model, Source, read
from pgem.inputs.arguments import Context, Features, Missing, PerRow, Response, y_or_data
from pgem.numerics.arrays import as_argument
from pgem.numerics.compilation import program
from pgem.numerics.driving import showing_progress
from pgem.numerics.precision import in_data_precision
from pgem.paths import following, relaxing, tuning
from pgem.paths.grid import Grid, as_grid
from pgem.penalties import Bounds, Lasso, WeightedPenalty
from pgem.results import Fit
from pgem.solvers import Search, Solver
from pgem.solvers.kkt import warn_if_short


def at_unit_strength(penalty: object) -> WeightedPenalty:
    if not isinstance(penalty, WeightedPenalty):
        raise TypeError(
            f"A path needs a penalty with a strength, such as Lasso() or Ridge(), not {penalty!r}. "
            "One of your own must subclass pgem.penalties.WeightedPenalty."
        )
    if penalty.lam is not None:
        raise ValueError("Leave lam out of a path's penalty, and pass the strengths as lams=.")
    return penalty.replace(lam=1.0)


@in_data_precision
def fit_path(
    X: Features,
    y: Response = None,
    *,
    data: Response = None,
    family: Family | str = Binomial(),
    penalty: WeightedPenalty = Lasso(),
    lams: ArrayLike | None = None,
    n_lams: int = 100,
    min_ratio: ArrayLike | None = None,
    solver: Solver | None = None,
    trials: PerRow = None,
    weights: PerRow = None,
    offset: PerRow = None,
    zero: PerRow = None,
    intercept: bool = True,
    standardize: bool = False,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    relax: bool | float = False,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    missing: Missing = "raise",
    context: Context = None,
    progress: bool | None = None,
) -> Fit:
    """Fit at many strengths in one call, each from the fits at larger ones.

    Args:
        penalty: `Ridge` or any sparse penalty, without `lam`.
        lams: (L,) strengths in any order. By default `n_lams` of them fall geometrically from the
            smallest that zeroes every penalised coefficient. A ridge's begin where it shrinks each
            column a hundredfold.
        n_lams: how many default strengths there are.
        min_ratio: the last default strength over the first: 1e-4, or 1e-2 with fewer rows than
            columns, and 1e-7 for a ridge.
        relax: True replaces each fit by the unpenalised refit of its nonzero columns. A number in
            [0, 1] goes that share of the way there: 1 minus glmnet's gamma.
        tol: for sparse penalties, the largest KKT violation over lam; by default 1e-3.
        max_iter: for each strength.

    The other arguments are those of `fit`.

    Returns:
        A `Fit` whose arrays have a leading axis of length L, in the order of its `lams`.

    Raises:
        ValueError: as `fit` does, and for a penalty that is given a `lam`.
        TypeError: for a penalty that has no strength.

    Warns:
        ConvergenceWarning: outside transformations, if some fit did not converge.

    >>> path = pgem.fit_path([[-1.0], [1.0]], [0, 1], n_lams=2, min_ratio=0.5)
    >>> path.lams.tolist(), [round(b, 2) for b in path.coef[:, 0].tolist()]
    ([1.0, 0.5], [0.0, 1.1])
    """
    unit = at_unit_strength(penalty)
    bounds = Bounds.of(lower, upper)
    model = Model(as_family(family), unit, intercept, standardize, tol=tol, bounds=bounds)
    relaxing.check_request(relax, model)
    given = read(
        Source(X, y_or_data(y, data), trials, weights, offset, missing, context, zero=zero), model
    )
    grid = as_grid(lams, n_lams, min_ratio, given.dtype)
    inputs = given.padded(solver, rounds=tuning.FITS_IN_A_STRENGTH * grid.count)
    share = as_argument(relax, given.dtype) if relax else None
    with showing_progress(progress, "strengths", grid.count):
        path = _fit_path(inputs, grid, Search.of(solver, max_iter), share)
    warn_if_short(path, given.model)
    return given.reported(path)


@program
def _fit_path(inputs: Inputs, grid: Grid, search: Search, share: Array | None) -> Fit:
    problem, path = following.follow(inputs, grid, search, grid.unchosen(inputs.y.dtype))
    if share is None:
        return path
    return relaxing.blended(inputs, problem, path, relaxing.refits(inputs, path), share)
