"""Shuffled passes over data in memory: online EM, and the paper's baseline, SGD."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from pgem.design import Dense
from pgem.families import Binomial, Family, as_family
from pgem.inference.conclusion import conclude
from pgem.inputs import Inputs, Model, Source, read
from pgem.inputs.arguments import Context, Features, Missing, PerRow, Response, y_or_data
from pgem.numerics import per_row, ratio, root_of
from pgem.numerics.arrays import as_key, require_count
from pgem.numerics.compilation import executable
from pgem.numerics.precision import in_data_precision
from pgem.numerics.settings import varying
from pgem.objective.binding import bind_before_rank_check
from pgem.objective.rank import without_aliased
from pgem.online import algorithm, updates
from pgem.online.estimate import check_covariance, estimate
from pgem.online.state import OnlineState, Schedule
from pgem.penalties import Penalty
from pgem.results import Fit, Params, Status, status_of
from pgem.solvers import Outcome

T = TypeVar("T")


def _batches(inputs: Inputs, batch_size: int, passes: int) -> int:
    if not isinstance(inputs.design, Dense):
        raise ValueError("Shuffling needs a dense X. For a sparse one, use fit or fit_stream.")
    require_count("batch_size", batch_size)
    require_count("passes", passes)
    return -(-len(inputs.y) // batch_size)


def _sweep(
    step: Callable[[T, Inputs, Array], T],
    carry: T,
    inputs: Inputs,
    key: Array,
    batches: int,
    passes: int,
) -> T:
    """Scan `step(carry, batch, its number)` over all rows, in batches that differ by at most 1."""
    n = len(inputs.y)
    size = -(-n // batches)
    first, second = jax.random.split(key)
    # Turning each line of this table by its own amount deals new batches without another sort.
    table = jnp.pad(jax.random.permutation(first, n), (0, size * batches - n), constant_values=n)
    table = table.reshape(size, batches)
    rotations = jax.random.randint(second, (passes, size), 0, batches)
    design = inputs.design
    assert isinstance(design, Dense)

    def take(carry: T, t: Array) -> tuple[T, None]:
        rows = table[jnp.arange(size), (t + rotations[t // batches]) % batches]
        real = rows < n
        rows = jnp.minimum(rows, n - 1)
        parts = {name: getattr(inputs, name) for name in ("y", "trials", "weights", "offset")}
        parts = jax.tree.map(lambda values: values[rows], parts)
        parts["weights"] = jnp.where(
            real, 1 if inputs.weights is None else parts["weights"], 0
        ).astype(inputs.y.dtype)
        batch = inputs.replace(design=design.replace(X=design.X[rows]), **parts, may_be_empty=True)
        return varying(step(carry, batch, t)), None

    return lax.scan(take, varying(carry), jnp.arange(passes * batches, dtype=jnp.int32))[0]


@in_data_precision
def fit_online(
    X: Features,
    y: Response = None,
    *,
    data: Response = None,
    key: Array | int,
    batch_size: int = 500,
    passes: int = 3,
    family: Family | str = Binomial(),
    penalty: Penalty | None = None,
    trials: PerRow = None,
    weights: PerRow = None,
    offset: PerRow = None,
    covariance: str | None = None,
    intercept: bool = True,
    schedule: Schedule | None = None,
    burn_in: int | None = None,
    start: Params | Fit | None = None,
    missing: Missing = "raise",
    context: Context = None,
) -> Fit:
    """Online EM over shuffled batches of X, in one `lax.scan` and without copying X.

    Args:
        X: features or a formula, as in `fit`.
        y: the response or the table, as in `fit`.
        key: a `jax.random.key`, or a seed, for the shuffles.
        batch_size: about how many rows each step sees.
        passes: over all the rows.
        covariance: as in `online.finalize`.

    The other arguments are those of `fit` and `online.init`.

    Returns:
        A `Fit` whose status is UNCHECKED. To check and polish it, pass it to `fit` as `start`.

    Raises:
        ValueError: as `fit` and `online.init` do, and for a sparse X.

    >>> X, y = [[0.0], [0.0], [1.0], [1.0]] * 200, [0, 1, 1, 1, 0, 1, 0, 1] * 100
    >>> fit = pgem.fit_online(X, y, key=jax.random.key(0), batch_size=50)
    >>> round(float(fit.coef[0]), 1)  # log(3)
    1.1
    """
    given = read(
        Source(X, y_or_data(y, data), trials, weights, offset, missing, context),
        Model(as_family(family), penalty, intercept),
    )
    state = updates.init(
        given.shape[1],
        family=given.model.family,
        penalty=given.model.penalty,
        intercept=given.model.intercept,
        schedule=schedule,
        burn_in=burn_in,
        start=start,
        dtype=given.dtype,
    )
    check_covariance(state, covariance)
    inputs = given.inputs()  # padding would change the shuffle
    batches = _batches(inputs, batch_size, passes)
    fit = _fit_online(
        state, inputs, as_key(key), batches=batches, passes=passes, covariance=covariance
    )
    return given.reported(fit)


@executable()
def _fit_online(
    state: OnlineState,
    inputs: Inputs,
    key: Array,
    *,
    batches: int,
    passes: int,
    covariance: str | None,
) -> Fit:
    state = state.replace(expected=jnp.sum(inputs.usable_weights()))
    state = _sweep(
        lambda state, batch, t: algorithm.absorb(state, batch, t >= batches),
        state,
        inputs,
        key,
        batches,
        passes,
    )
    fit = estimate(state, covariance=covariance)
    likelihood = inputs.likelihood(inputs.usable_weights())
    stacked = fit.params.stacked
    eta = inputs.predictor(stacked, likelihood.mass > 0)
    objective = likelihood.loss(eta) + state.terms.value(stacked)
    return fit.replace(objective=objective, log_likelihood=likelihood.log_likelihood(eta))


@in_data_precision
def fit_sgd(
    X: Features,
    y: Response = None,
    *,
    data: Response = None,
    key: Array | int,
    optimizer: Any = None,
    batch_size: int = 500,
    passes: int = 50,
    average: bool = True,
    family: Family | str = Binomial(),
    penalty: Penalty | None = None,
    trials: PerRow = None,
    weights: PerRow = None,
    offset: PerRow = None,
    intercept: bool = True,
    standardize: bool = False,
    start: Params | Fit | None = None,
    missing: Missing = "raise",
    context: Context = None,
) -> Fit:
    """Stochastic gradient descent, the paper's baseline. The status is UNCHECKED.

    Args:
        X: features or a formula, as in `fit`.
        y: the response or the table, as in `fit`.
        key: a `jax.random.key`, or a seed, for the shuffles.
        optimizer: any optax optimizer; by default SGD with a safe rate that decays as t^-0.51. It
            sees the mean loss of a batch, on columns scaled to unit mean square.
        batch_size: about how many rows each step sees.
        passes: over all the rows.
        average: whether to return the mean iterate of the second half of the run.

    The other arguments are those of `fit`.

    Returns:
        A `Fit`, without a covariance.

    Raises:
        ValueError: as `fit` does, and for a sparse X, an unknown r or a sparse penalty.

    >>> X, y = [[0.0], [0.0], [1.0], [1.0]] * 200, [0, 1, 1, 1, 0, 1, 0, 1] * 100
    >>> fit = pgem.fit_sgd(X, y, key=jax.random.key(0), batch_size=50)
    >>> round(float(fit.coef[0]), 1)  # log(3)
    1.1
    """
    given = read(
        Source(X, y_or_data(y, data), trials, weights, offset, missing, context),
        Model(as_family(family), penalty, intercept, standardize, start),
    )
    inputs = given.inputs()
    inputs.family.require("fit_sgd", classes=True)
    if penalty is not None and penalty.is_sparse:
        raise ValueError(
            "fit_sgd needs a smooth penalty: it would reach no exact zero. Use fit_online."
        )
    (inputs.penalty or Penalty()).require_separable("fit_sgd")
    batches = _batches(inputs, batch_size, passes)
    fit = _fit_sgd(
        inputs, as_key(key), optimizer=optimizer, batches=batches, passes=passes, average=average
    )
    return given.reported(fit)


@executable(rounds=50)
def _fit_sgd(
    inputs: Inputs, key: Array, *, optimizer: Any, batches: int, passes: int, average: bool
) -> Fit:
    import optax  # here, because importing it takes longer than most fits

    problem = bind_before_rank_check(inputs)
    problem = without_aliased(problem.replace(method=problem.method._replace(checks_rank=False)))
    start = problem.null_theta() if inputs.start is None else problem.to_theta(inputs.start)
    total = jnp.sum(problem.weights)
    eta = problem.predictor(start)
    squares = problem.design.squares(problem.weights / total, jnp.zeros(len(start), start.dtype))
    unit = per_row(ratio(1, root_of(squares)), start)
    if optimizer is None:
        # The inverse of a bound on the Hessian's trace.
        bound = len(start) * jnp.sum(problem.likelihood.cautious_weights(eta)) + jnp.sum(
            problem.penalty.times(unit) * unit
        )
        optimizer = optax.sgd(
            lambda t: total / bound * (1 + t.astype(total.dtype) / batches) ** -0.51
        )

    def step(carry: tuple[Array, Array, Any], batch: Inputs, t: Array) -> tuple[Array, Array, Any]:
        theta, mean, memory = carry
        likelihood = batch.likelihood(batch.usable_weights())
        batch = batch.replace(
            design=batch.design.replace(
                shift=problem.design.shift, live=None if inputs.live is None else batch.live
            )
        )
        rows = likelihood.gradient(batch.predictor(theta, likelihood.mass > 0))
        gradient = (batches * batch.design.rmatvec(rows) + problem.penalty.gradient(theta)) / total
        change, memory = optimizer.update(
            jnp.where(problem.free, unit * gradient, 0), memory, ratio(theta, unit)
        )
        theta += unit * change
        averaged = jnp.maximum(t + 1 - passes * batches // 2, 1).astype(theta.dtype)
        return theta, mean + (theta - mean) / averaged, memory

    last, mean, _ = _sweep(
        step, (start, start, optimizer.init(start)), inputs, key, batches, passes
    )
    theta = mean if average else last
    valid = problem.valid & jnp.isfinite(eta).all()
    eta = problem.predictor(theta)
    # Ending well above the start is divergence, finite or not.
    diverged = ~(problem.value(theta, eta) <= 2 * problem.value(start, problem.predictor(start)))
    status = status_of(
        (~valid, Status.INVALID_INPUT),
        (problem.likelihood.lacks_an_outcome(problem.has_intercept), Status.SEPARATED),
        (diverged, Status.NUMERICAL_FAILURE),
        otherwise=Status.UNCHECKED,
    )
    outcome = Outcome(
        theta, None, status, jnp.int32(passes * batches), jnp.full_like(total, jnp.inf)
    )
    return conclude(inputs, problem, outcome, eta, with_derivatives=False)
