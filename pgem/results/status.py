"""How a fit ended."""

import contextvars
import enum
import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pgem.numerics import is_traced
from pgem.numerics.arrays import on_host, rearranged
from pgem.numerics.warning import warn


class ConvergenceWarning(UserWarning):
    """A fit made outside any JAX transformation ended without converging.

    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     fit = pgem.fit([[0.0], [1.0]], [0, 1])
    >>> caught[0].category.__name__, str(caught[0].message)[:9]
    ('ConvergenceWarning', 'SEPARATED')
    """


# An extra may put a subclass here, which another library's warning filters also catch.
CATEGORY = contextvars.ContextVar[type[ConvergenceWarning]]("category", default=ConvergenceWarning)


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
    EMPTY_LEVEL = 7
    NO_EXCESS_ZEROS = 8

    @property
    def message(self) -> str:
        """What happened, and the remedy."""
        return _MESSAGES[self]


_SEPARATED = (
    "The data are separated: a combination of unpenalised columns predicts some rows perfectly, so "
    "no finite estimate exists. That is so when a group's counts are all zero, and usually when "
    "there are more columns than rows."
)
_MESSAGES = {
    Status.CONVERGED: "The fit converged.",
    Status.MAX_ITER: (
        "The fit reached max_iter before tol. Raise max_iter, use the default solver, "
        "or leave tol to its default, which allows for the dtype's rounding."
    ),
    Status.SEPARATED: (
        f"{_SEPARATED} Use penalty=Firth() for a binomial, or a prior such as penalty=Ridge(1.0), "
        "or drop the columns whose coefficients ran off. If y has only one value or lacks a class, "
        "only Firth() helps, because the intercept is free."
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
        "use the default solver. With that one, rounding hides the optimum, or whether it exists: "
        "look for far outliers, centre columns that lie far from zero, use float64, or add a prior."
    ),
    Status.UNCHECKED: (
        "The estimate comes from a fixed number of passes, and its distance from the optimum was "
        "not measured. To check and polish it, pass it to pgem.fit as start=."
    ),
    Status.EMPTY_LEVEL: (
        "Some level of the ordered response has no row, so its cutpoints meet or are infinite. "
        "Merge it with a neighbour, or leave n_classes out so that only levels that occur count."
    ),
    Status.NO_EXCESS_ZEROS: (
        "There are no more zeros than the counts explain, so the zero part has vanished. "
        "The result is the plain count fit, and can be used as it is."
    ),
}


CONVERGED = (Status.CONVERGED, Status.POISSON_LIMIT, Status.NO_EXCESS_ZEROS)


def has_converged(status: Array) -> Array:
    return rearranged(
        lambda s: functools.reduce(operator.or_, (s == own for own in CONVERGED)), status
    )


# A running fit has the status that it would have if it were stopped now.
RUNNING = Status.MAX_ITER


def status_of(*cases: tuple[ArrayLike, ArrayLike], otherwise: ArrayLike = RUNNING) -> Array:
    """The status of the first (condition, status) that holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, value in reversed(cases):
        status = jnp.where(condition, jnp.asarray(value, jnp.int32), status)
    return status


def _if_separated(fit: Any) -> str:
    """The message for a kind of fit that cannot take the usual remedies."""
    if count := len(fit.remarks.one_sided):
        return (
            f"In {count} level{'s' * (count > 1)} no row has an event, or every row has. The other "
            "coefficients and their errors have converged: they are those of a fit that leaves "
            "out those levels' rows."
        )
    if fit.family.has_zero_part:
        return (
            "No finite estimate exists: in some rows the chance of a zero runs to 0 or 1, or the "
            "mean count to 0, as when a level has no excess zeros. Drop those columns, or merge "
            "their levels. A penalty holds only the count's coefficients."
        )
    if fit.is_mixed:
        return f"{_SEPARATED} Drop those columns, merge their levels, or make them a grouping."
    return Status.SEPARATED.message


def explained(status: Status, separating: Sequence[str], fit: Any = None) -> str:
    message = status.message
    if fit is not None and status == Status.SEPARATED:
        message = _if_separated(fit)
    if not separating:
        return message
    names = ", ".join(map(repr, separating[:8])) + (", ..." if len(separating) > 8 else "")
    return f"The coefficients of {names} run off. {message}"


def warn_of(
    status: ArrayLike, what: str = "fits", separating: Sequence[str] = (), *, fit: Any = None
) -> None:
    if is_traced(status):
        return
    statuses = on_host(status)
    harmless = {*CONVERGED, Status.UNCHECKED}
    for value in sorted(set(statuses.ravel().tolist()) - harmless):
        share = (
            f" in {np.sum(statuses == value)} of {statuses.size} {what}" if statuses.ndim else ""
        )
        reason = explained(Status(value), separating, fit)
        warn(f"{Status(value).name}{share}: {reason}", CATEGORY.get())
