"""What a fit returns."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.families import Family
from pgem.numerics import einsum, is_traced, matmul
from pgem.numerics.arrays import (
    Setting,
    all_rearranged,
    as_key,
    as_leaf,
    namespace_of,
    on_host,
    rearranged,
    stays_on_device,
)
from pgem.numerics.blocks import BlockRoot
from pgem.numerics.compilation import executable
from pgem.numerics.precision import in_data_precision
from pgem.numerics.pytree import Pytree, static
from pgem.results.auxiliary import Auxiliary, ZeroPart
from pgem.results.batches import Batched
from pgem.results.schema import Described, Encoder, Labels, Names, Roles, Schema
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


@executable()
def _drawn(
    key: Array, params: Params, root: Array | BlockRoot, origin: Array, *, shape: tuple[int, ...]
) -> Params:
    if origin.ndim > 1:
        each = jax.vmap(functools.partial(_drawn, shape=shape))
        return each(jax.random.split(key, len(origin)), params, root, origin)
    stacked = params.stacked
    noise = jax.random.normal(key, (math.prod(shape), root.shape[1]), origin.dtype)
    if isinstance(root, BlockRoot):
        shared, own = jnp.split(noise, [root.dense.shape[1]], axis=1)
        moves = matmul(shared, root.dense.T) + own * root.own[None]
    else:
        # At a bound a whole row is NaN. Any other NaN is a covariance that failed, and must show.
        held = jnp.isnan(root).all(axis=1, keepdims=True) & ~jnp.isnan(root).all()
        moves = matmul(noise, jnp.where(held, 0, root).T).reshape(-1, *stacked.shape)
    coef = moves[:, 1:]
    intercept = moves[:, 0] - einsum("p,dp...->d...", origin, coef)
    drawn = Params(params.coef + coef, params.intercept + intercept)
    return jax.tree.map(lambda own: own.reshape((*shape, *own.shape[1:])), drawn)


class Fit(Described, Batched, Pytree):
    """The result of a fit. Under vmap, every array gains a leading axis: index it as fit[i].

    Attributes:
        coef: (p,), or (p, K) for K classes. 0 for an aliased column; NaN after INVALID_INPUT.
        intercept: () or (K,); 0 if none was fitted.
        cutpoints, cutpoint_std_errors: of an ordinal fit, whose intercept is 0.
        zero: of a fit with a zero part, its `coef`, `intercept`, `std_errors`,
            `intercept_std_error`, `aliased` and `names`, for the log odds of a zero.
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
            the coefficients. Classes vary fastest. Rows of aliased columns are NaN. Cutpoints or a
            zero part follow, as in `summary`. Beside a factor of about a thousand levels or more,
            it forms only the entries that are indexed, and `np.asarray` makes it whole.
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
        penalised: whether there was a penalty or a bound.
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
    penalised: Array = np.False_  # type: ignore[assignment]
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
    auxiliary: Auxiliary | None = dataclasses.field(default=None, kw_only=True)
    zero_part: Schema | None = static(default=None, kw_only=True)
    is_mixed: ClassVar[bool] = False
    summary: ClassVar[Callable[..., Any]]  # `pgem.summary`, which `reports` puts here

    @classmethod
    def unmeasured(cls, params: Params, family: Family, **known: Any) -> Self:
        """Of parameters not checked against rows. What is not `known` is infinite or 0."""
        xp = namespace_of(params)
        batch = np.shape(params.coef)[: np.ndim(params.coef) - 1 - len(family.class_shape)]
        infinite = xp.full(batch, np.inf, params.coef.dtype)
        none = xp.zeros(batch, np.int32)
        fields = {
            "objective": infinite,
            "log_likelihood": -infinite,
            "residual": infinite,
            "status": none + np.int32(Status.UNCHECKED),
            "n_iter": none,
            "aliased": xp.zeros(params.coef.shape[: len(batch) + 1], bool),
            "n_obs": xp.zeros_like(infinite),
            "n_params": none,
            "dispersion": getattr(family, "r", None),
        }
        return cls(params.coef, params.intercept, family=family, **fields | known)

    def is_penalised(self) -> bool:
        """As far as that is known before the program runs."""
        return not is_traced(self.penalised) and bool(on_host(self.penalised).any())

    @in_data_precision
    def draw(self, key: Array | int, shape: int | tuple[int, ...] = ()) -> Params:
        """`Params` from the normal with this estimate and covariance, as for Thompson sampling.

        Their leading axes are those of the batch, if there is one, and then `shape`. What has no
        standard error, being aliased or at a bound, keeps its estimate.

        >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10, covariance="observed")
        >>> fit.draw(jax.random.key(0), 100).coef.shape
        (100, 1)
        """
        self.family.require_one_design("draw")
        if self.cov_root is None:
            raise ValueError('A draw needs a covariance: pass covariance="observed".')
        given = self.params, self.cov_root, self.cov_origin
        return _drawn(as_key(key), *given, shape=(shape,) if np.ndim(shape) == 0 else tuple(shape))  # type: ignore[arg-type]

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

    @property
    def cutpoints(self) -> Array | None:
        return self.auxiliary.coef if self.auxiliary and self.family.has_cutpoints else None

    @property
    def cutpoint_std_errors(self) -> Array | None:
        return self.auxiliary.std_errors if self.auxiliary and self.family.has_cutpoints else None

    @property
    def zero(self) -> ZeroPart | None:
        if self.auxiliary is None or not self.family.has_zero_part:
            return None
        q = self.n_columns - self.n_features
        own, first = self.auxiliary.at(slice(q)), self.auxiliary.at(q)
        names = self.zero_part and self.zero_part.names
        return ZeroPart(own.coef, first.coef, own.std_errors, first.std_errors, own.aliased, names)

    @property
    def n_features(self) -> int:
        """The number of columns of X."""
        return self.aliased.shape[-1] - (0 if self.auxiliary else self.family.n_auxiliary)

    @property
    def n_columns(self) -> int:
        """Those and the columns of a zero part."""
        return self.n_features + self.family.n_auxiliary - self.family.n_constants

    @property
    def column_names(self) -> tuple[str, ...]:
        """Of all `n_columns`, with numbers for any that have none."""
        count = self.n_columns - self.n_features
        of_zeros = (self.zero_part and self.zero_part.names) or (f"x{j}" for j in range(count))
        names = self.names or (f"x{j}" for j in range(self.n_features))
        return *map(str, names), *(f"zero: {name}" for name in of_zeros)

    def flat(self) -> Self:
        """As pgem works on it: with any auxiliary parameters at the end of `coef`."""
        if self.auxiliary is None:
            return self
        xp = jnp if isinstance(self.coef, Array) else np
        own = Auxiliary(self.coef, self.std_errors, self.aliased)
        whole = jax.tree.map(lambda *parts: xp.concatenate(parts, -1), own, self.auxiliary)
        return self.replace(**vars(whole), auxiliary=None)

    def parted(self) -> Self:
        """As users see it, from its `flat` form."""
        if not self.family.n_auxiliary:
            return self
        whole = Auxiliary(self.coef, self.std_errors, self.aliased)
        own, rest = whole.at(slice(self.n_features)), whole.at(slice(self.n_features, None))
        return self.replace(**vars(own), auxiliary=rest)

    def shown_places(self) -> list[int]:
        """In the `flat` intercept and coefficients: the rows that tables and `cov` show."""
        d, end = self.n_features + 1, self.n_columns + 1
        constants = range(end, end + self.family.n_constants)
        places = [*range(d), *constants[: 1 if self.family.has_zero_part else None], *range(d, end)]
        return places[self.family.has_cutpoints or not self.has_intercept :]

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
        if self.cutpoints is not None:
            numbers = f"cutpoints={np.round(self.cutpoints, 4)}, coef={coef}".replace("\n", "")
        return (
            f"Fit({name}, {Status(int(statuses)).name} after {self.n_iter} iterations, {numbers})"
        )
