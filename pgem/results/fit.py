"""What a fit returns."""

import math
import operator
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.families import Family
from pgem.numerics import is_traced
from pgem.numerics.arrays import Setting, all_rearranged, as_leaf, rearranged, stays_on_device
from pgem.numerics.precision import in_data_precision
from pgem.numerics.pytree import Pytree, static
from pgem.results.batches import Batched
from pgem.results.schema import Described, Encoder, Labels, Names, Roles
from pgem.results.status import Status, has_converged


class Params(Pytree):
    """Coefficients, (p,) or (p, K), and the intercept, () or (K,), in the units of X.

    >>> start = pgem.Params(coef=[50.0], intercept=-50.0)
    >>> bool(pgem.fit([[0.0], [1.0], [2.0]], [0, 1, 0], start=start).converged)
    True
    """

    coef: Setting
    intercept: Setting = 0.0

    def __post_init__(self) -> None:
        vars(self).update({name: as_leaf(name, value) for name, value in vars(self).items()})

    @property
    def stacked(self) -> Array:
        """The intercept on top of the coefficients, of a single fit."""
        if stays_on_device(self):
            return jnp.concatenate([jnp.asarray(self.intercept)[None], self.coef])
        intercept = np.asarray(self.intercept, self.coef.dtype)[None]
        return rearranged(lambda coef: np.concatenate([intercept, coef]), self.coef)


@jax.jit
def _aic(log_likelihood: Array, n_params: Array) -> Array:
    return 2 * (n_params.astype(log_likelihood.dtype) - log_likelihood)


@jax.jit
def _bic(log_likelihood: Array, n_params: Array, n_obs: Array) -> Array:
    return n_params.astype(n_obs.dtype) * jnp.log(n_obs) - 2 * log_likelihood


class Fit(Described, Batched, Pytree):
    """The result of a fit. Under vmap, every array gains a leading axis: index it as fit[i].

    Attributes:
        coef: (p,), or (p, K) for K classes. 0 for an aliased column; NaN after INVALID_INPUT.
        intercept: () or (K,); 0 if none was fitted.
        objective: minus the weighted sum of log-likelihood terms, plus the penalty.
        log_likelihood: with every normalising constant, as R's `logLik`.
        deviance: twice the log-likelihood below that of a perfect fit, at this fit's r.
        null_deviance: with `covariance=`, that of the intercept and the offset alone.
        aic, bic: from `log_likelihood`, `n_params` and `n_obs`.
        status: a `Status`, as an integer array.
        n_iter: the number of iterations taken.
        residual: the distance from optimality that `tol` bounds, when it was last measured.
        aliased: (p,) True for an unpenalised column that is a combination of earlier ones.
        n_obs: the sum of the weights. For the trials of proportions, and under
            `covariance="survey"`, the number of rows.
        n_params: the number of parameters estimated, as AIC counts them.
        dispersion: the negative binomial's r, given or estimated.
        cov: with `covariance=`, the covariance of the intercept (first, if one was fitted) and
            the coefficients. Classes vary fastest. Rows of aliased columns are NaN.
        cov_root, cov_origin: R·Rᵀ is the covariance of the linear predictor at `cov_origin` (first,
            with or without an intercept) and the coefficients. Sums over `cov` can cancel in
            float32; those over this root do not.
        n_clusters: with `clusters=`, how many there were.
        std_errors: shaped as `coef`.
        intercept_std_error: shaped as `intercept`.
        dispersion_std_error: for an estimated r; NaN at POISSON_LIMIT.
        missing_information: with `covariance="complete"`, shaped as `coef`: 1 - that variance over
            the observed one. The complete-data errors are too small by sqrt(1 - this).
        scale: with `covariance="quasi"`, Pearson's dispersion, by which `cov` was multiplied.
        lower_bound: `fit_variational`'s bound on the log evidence.
        lams: the strengths of a path.
        n_dropped: with `missing="drop"`, the number of rows that were.
        digest: a checksum of y, the trials and the weights, by which `anova` tells rows apart.
        names: the columns of X, if it was a table.
        classes: the labels of y, in the order of the columns of `coef`. A binomial models the
            chance of the second.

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
    names: Names = static(default=None)
    encoder: Encoder | None = static(default=None)
    classes: Labels = static(default=None)
    offset_source: bool | str = static(default=False)
    role_columns: Roles = static(default=())
    n_dropped: Array | None = None
    deviance: Array | None = None
    null_deviance: Array | None = None
    scale: Array | None = None
    digest: Array | None = None
    cov_root: Array | None = None
    cov_origin: Array | None = None
    n_clusters: Array | None = None
    is_mixed: ClassVar[bool] = False
    summary: ClassVar[Callable[..., Any]]  # `pgem.summary`, which `reports` puts here

    @property
    @in_data_precision
    def aic(self) -> Array:
        return _aic(self.log_likelihood, self.n_params)

    @property
    @in_data_precision
    def bic(self) -> Array:
        return _bic(self.log_likelihood, self.n_params, self.n_obs)

    @property
    def converged(self) -> Array:
        return has_converged(self.status)

    @property
    def params(self) -> Params:
        return Params(self.coef, self.intercept)

    def first_columns(self, p: int) -> Self:
        """This fit without the columns that only padded X."""
        if (extra := self.aliased.shape[-1] - p) == 0:
            return self
        columns = (slice(None),) * self.status.ndim + (slice(p),)
        kept = slice(-extra * math.prod(self.family.class_shape))
        by_column = "coef", "aliased", "std_errors", "missing_information", "cov_origin"
        places = dict.fromkeys(by_column, columns)
        jobs = {
            name: (operator.itemgetter(place), values)
            for name, place in (
                places | dict.fromkeys(("cov", "cov_root"), (..., kept, kept))
            ).items()
            if (values := getattr(self, name)) is not None
        }
        return self.replace(**dict(zip(jobs, all_rearranged([*jobs.values()]), strict=True)))

    def __repr__(self) -> str:
        if not isinstance(self.status, Array | np.ndarray | np.generic) or is_traced(self):
            return f"Fit({type(self.family).__name__}, traced)"
        name = type(self.family).__name__
        statuses = np.asarray(self.status)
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
