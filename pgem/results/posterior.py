"""What the sampler returns."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.numerics.arrays import namespace_of, rearranged
from pgem.numerics.pytree import Pytree
from pgem.results.batches import Batched, for_each_member
from pgem.results.fit import Fit, Params
from pgem.results.status import has_converged


class Posterior(Batched, Pytree):
    """Draws from a posterior.

    Attributes:
        coef: (chain, draw, p), or (chain, draw, p, K).
        intercept: (chain, draw), or (chain, draw, K).
        r_hat, ess: `Params` of split R-hat and effective sample size; NaN for what is held fixed.
        status: MAX_ITER if some R-hat is above 1.05, or the mode's if that failed.
        mode: the `Fit` at which the chains began.
        dispersion: (chain, draw) of an unknown r.
        dispersion_r_hat, dispersion_ess: those of its logarithm.

    >>> posterior = pgem.sample_posterior(jax.random.key(0), [[0], [1]], [5, 8], trials=10)
    >>> sorted(posterior.as_dict())
    ['coef', 'intercept']
    """

    coef: Array
    intercept: Array
    r_hat: Params
    ess: Params
    status: Array
    mode: Fit
    dispersion: Array | None = None
    dispersion_r_hat: Array | None = None
    dispersion_ess: Array | None = None

    @property
    def converged(self) -> Array:
        return has_converged(self.status)

    @property
    @for_each_member
    def stacked(self) -> Array:
        """(chain·draw, p + 1, ...) with the intercept first."""
        xp = namespace_of(self.coef)
        intercept = xp.asarray(self.intercept)[:, :, None]
        shape = (-1, self.coef.shape[2] + 1, *self.coef.shape[3:])
        return rearranged(
            lambda coef: xp.concatenate([intercept, coef], 2).reshape(shape), self.coef
        )

    def as_dict(self) -> dict[str, Array]:
        intercept = self.intercept if self.mode.has_intercept else None
        draws = {"coef": self.coef, "intercept": intercept, "dispersion": self.dispersion}
        return {name: values for name, values in draws.items() if values is not None}

    def to_arviz(self) -> Any:
        """The draws as the installed ArviZ holds them, with the columns and classes named."""
        self.require_single("to_arviz")
        import arviz

        draws = {name: np.asarray(values) for name, values in self.as_dict().items()}
        by_class = ["class"] * (self.coef.ndim - 3)
        known = {"column": self.mode.names, "class": self.mode.classes if by_class else None}
        labels: dict[str, Any] = {
            "dims": {"coef": ["column", *by_class], "intercept": by_class},
            "coords": {axis: list(names) for axis, names in known.items() if names},
        }
        # Before version 1, its first argument was the posterior group itself.
        before_1 = arviz.__version__.startswith("0.")
        return arviz.from_dict(draws if before_1 else {"posterior": draws}, **labels)

    def __repr__(self) -> str:
        return f"Posterior(coef {jnp.shape(self.coef)}, about {self.mode!r})"
