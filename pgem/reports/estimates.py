"""The report of figures that are derived from a fit, with delta-method errors."""

from collections.abc import Callable, Sequence
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.numerics import root_of
from pgem.numerics.arrays import as_argument
from pgem.numerics.compilation import executable
from pgem.numerics.pytree import static
from pgem.reports.layout import wald_quantile, wald_tail
from pgem.reports.table import Report, Summary, long_factors
from pgem.results import Fit

R = TypeVar("R", bound=Report)
Quantile = tuple[Array, Array]  # a level, and half the width of its interval in standard errors


class Estimates(Report):
    """An `estimate`, `std_error`, `lower` and `upper` for each of `terms`, and for K classes each.

    Effects also have a `p_value`. Without a covariance in the fit, all but the first are NaN.

    >>> fit = pgem.fit([[0], [1]], [5, 8], trials=10, covariance="observed")
    >>> pgem.marginal_effects(fit, [[0], [1]]).terms
    ('x0',)
    """

    estimate: Array
    std_error: Array
    lower: Array
    upper: Array
    p_value: Array | None
    level: Array
    terms: Sequence[object] = static(default=())
    classes: tuple[object, ...] = static(default=())
    heading: str = static(default="")
    notes: tuple[str, ...] = static(default=())
    _unbatched_axes: ClassVar = "level", 0
    _column_names: ClassVar = "estimate", "std_error", "lower", "upper", "p_value"

    @classmethod
    def through(
        cls, mean: Callable[[Array], Array], eta: Array, error: Array, quantile: Quantile
    ) -> "Estimates":
        """Wald's interval for `eta`, taken through a `mean` that rises."""
        level, z = quantile
        estimate, std_error = jax.jvp(mean, (eta,), (error,))
        return cls(estimate, std_error, mean(eta - z * error), mean(eta + z * error), None, level)

    def _table(self) -> Summary:
        columns = {name: np.asarray(values) for name, values in self._columns().items()}
        terms = self.terms
        if self.estimate.ndim == 2 and isinstance(terms, range):
            columns = {
                f"{k}: {name}": values[:, i]
                for i, k in enumerate(self.classes)
                for name, values in columns.items()
            }
        elif self.estimate.ndim == 2:
            terms = [f"{k}: {term}" for k in self.classes for term in terms]
            columns = {name: values.T.ravel() for name, values in columns.items()}
        heading = f"{self.heading}, with {100 * float(self.level):.4g}% intervals"
        folded = () if isinstance(terms, range) else long_factors(terms)
        return Summary.of(heading, terms, columns, self.notes, folded)


def quantile_of(fit: Fit, level: float) -> Quantile:
    return as_argument(level, fit.coef.dtype), wald_quantile(fit, level)


@executable()
def with_errors(fit: Fit, estimate: Array, moves: Array | None, quantile: Quantile) -> Estimates:
    error = jnp.full_like(estimate, jnp.nan)
    level, z = quantile
    if moves is not None:
        error = jnp.where(jnp.isnan(estimate), error, root_of(jnp.sum(moves**2, axis=-1)))
    p_value = wald_tail(fit, (estimate / error) ** 2, jnp.ones_like(z))
    return Estimates(estimate, error, estimate - z * error, estimate + z * error, p_value, level)


def as_ratios(report: R) -> R:
    """With its estimates and their intervals exponentiated."""
    ends = {name: jnp.exp(getattr(report, name)) for name in ("estimate", "lower", "upper")}
    return report.replace(**ends)
