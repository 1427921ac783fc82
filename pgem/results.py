"""What a fit returns."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.arrays import as_leaf
from pgem.families import Family
from pgem.numerics import is_traced
from pgem.pytree import Pytree, static


class ConvergenceWarning(UserWarning):
    """A fit made outside any JAX transformation ended without converging.

    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     fit = pgem.fit([[0.0], [1.0]], [0, 1])
    >>> caught[0].category.__name__, str(caught[0].message)[:9]
    ('ConvergenceWarning', 'SEPARATED')
    """


class Status(enum.IntEnum):
    """How a fit ended. `fit.status` is an integer array of these values.

    >>> pgem.Status(int(pgem.fit([[0.0], [1.0], [2.0]], [0, 1, 0]).status)).message
    'The fit converged.'
    """

    CONVERGED = 0
    MAX_ITER = 1
    SEPARATED = 2
    POISSON_LIMIT = 3
    INVALID_INPUT = 4
    NUMERICAL_FAILURE = 5
    UNCHECKED = 6

    @property
    def message(self) -> str:
        """What happened, and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The fit converged.",
    Status.MAX_ITER: (
        "The fit reached max_iter before tol. Raise max_iter, use the default solver, "
        "or leave tol to its default, which allows for the dtype's rounding."
    ),
    Status.SEPARATED: (
        "The data are separated: a combination of unpenalised columns predicts some rows "
        "perfectly, so no finite estimate exists. That is so when a group's counts are all zero, "
        "and usually when there are more columns than rows. Use penalty=Firth() for a binomial, "
        "or a prior such as penalty=Ridge(1.0), or drop the columns whose coefficients ran off. "
        "If y has only one value or lacks a class, only Firth() helps, because the intercept is "
        "free. float32 can take nearly separated data for separated: float64 tells them apart."
    ),
    Status.POISSON_LIMIT: (
        "The counts are no more spread than Poisson counts, so the estimate of r is infinite. "
        "The result is the Poisson fit, and can be used as it is."
    ),
    Status.INVALID_INPUT: (
        "An input holds NaN, infinity or a value out of range. "
        "Make the same call outside jit and vmap to be told which and where."
    ),
    Status.NUMERICAL_FAILURE: (
        "The iteration diverged or overflowed. IRLS is undamped and does so from poor starts: "
        "use the default solver. Otherwise rescale the columns or use float64."
    ),
    Status.UNCHECKED: (
        "The estimate comes from a fixed number of passes, and its distance from the optimum was "
        "not measured. To check and polish it, pass it to pgem.fit as start=."
    ),
}


def has_converged(status: Any) -> Array:
    return jnp.logical_or(status == Status.CONVERGED, status == Status.POISSON_LIMIT)


class Params(Pytree):
    """Coefficients, (p,) or (p, K), and the intercept, () or (K,), in the units of X.

    >>> start = pgem.Params(coef=[50.0], intercept=-50.0)
    >>> bool(pgem.fit([[0.0], [1.0], [2.0]], [0, 1, 0], start=start).converged)
    True
    """

    coef: Any
    intercept: Any = 0.0

    def __post_init__(self) -> None:
        vars(self).update({name: as_leaf(name, value) for name, value in vars(self).items()})

    @property
    def stacked(self) -> Array:
        """The intercept on top of the coefficients."""
        return jnp.concatenate([jnp.asarray(self.intercept)[None], self.coef])


class Fit(Pytree):
    """The result of a fit. Under vmap, every array gains a leading axis: index it as fit[i].

    Attributes:
        coef: (p,), or (p, K) for K classes. 0 for an aliased column; NaN after INVALID_INPUT.
        intercept: () or (K,); 0 if none was fitted.
        objective: minus the weighted sum of log-likelihood terms, plus the penalty.
        log_likelihood: with every normalising constant, as R's `logLik`.
        status: a `Status`, as an integer array.
        n_iter: the number of iterations taken.
        residual: the distance from optimality that `tol` bounds, when it was last measured.
        aliased: (p,) True for an unpenalised column that is a combination of earlier ones.
        n_obs: the sum of the weights.
        n_params: the number of parameters estimated, as AIC counts them.
        dispersion: the negative binomial's r, given or estimated.
        cov: with `covariance=`, the covariance of the intercept (first, if one was fitted) and
            the coefficients. Classes vary fastest. Rows of aliased columns are NaN.
        std_errors: shaped as `coef`.
        intercept_std_error: shaped as `intercept`.
        dispersion_std_error: for an estimated r; NaN at POISSON_LIMIT.
        missing_information: with `covariance="complete"`, shaped as `coef`: 1 - that variance over
            the observed one. The complete-data errors are too small by sqrt(1 - this).
        lower_bound: `fit_variational`'s bound on the log evidence.
        lams: the strengths of a path.
        names: the columns of X, if it was a table.

    >>> pgem.fit([[0.0], [1.0], [2.0]], [0, 1, 0]).coef.shape
    (1,)
    """

    coef: Array
    intercept: Array
    objective: Array
    log_likelihood: Array
    status: Array
    n_iter: Array
    residual: Array
    aliased: Array
    n_obs: Array
    n_params: Array
    family: Family
    dispersion: Array | None = None
    cov: Array | None = None
    std_errors: Array | None = None
    intercept_std_error: Array | None = None
    dispersion_std_error: Array | None = None
    missing_information: Array | None = None
    lower_bound: Array | None = None
    lams: Array | None = None
    has_intercept: bool = static(default=True)
    penalised: bool = static(default=False)
    covariance: str | None = static(default=None)
    names: tuple[str, ...] | None = static(default=None)
    encoder: Any = static(default=None)  # of a formula

    @property
    def converged(self) -> Array:
        return has_converged(self.status)

    @property
    def params(self) -> Params:
        return Params(self.coef, self.intercept)

    def __getitem__(self, index: Any) -> "Fit":
        """Members of a batch or a path."""
        if jnp.ndim(self.status) == 0:
            raise TypeError("This Fit is a single fit, not a batch.")
        if isinstance(index, int | np.integer) and not -len(self.status) <= index < len(
            self.status
        ):
            raise IndexError(f"There is no member {index} in a batch of {len(self.status)}.")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __repr__(self) -> str:
        if not isinstance(self.status, Array | np.ndarray | np.generic) or is_traced(self):
            return f"Fit({type(self.family).__name__}, traced)"
        name, statuses = type(self.family).__name__, np.asarray(self.status)
        if statuses.ndim > 0:
            values, counts = np.unique(statuses, return_counts=True)
            tally = ", ".join(f"{n} {Status(v).name}" for v, n in zip(values, counts, strict=True))
            return f"Fit({name}, batch {statuses.shape}: {tally}; coef {self.coef.shape})"
        with np.printoptions(precision=4, threshold=12, edgeitems=2, linewidth=1000):
            intercept, coef = (np.array2string(np.asarray(a)) for a in (self.intercept, self.coef))
        numbers = f"intercept={intercept}, coef={coef}".replace("\n", "")
        return (
            f"Fit({name}, {Status(int(statuses)).name} after {self.n_iter} iterations, {numbers})"
        )
