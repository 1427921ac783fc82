"""What the sampler returns."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from pgem.pytree import Pytree
from pgem.results import Fit, Params, has_converged


class Posterior(Pytree):
    """Draws from a posterior.

    Attributes:
        coef: (chain, draw, p), or (chain, draw, p, K).
        intercept: (chain, draw), or (chain, draw, K).
        r_hat, ess: `Params` of split R-hat and effective sample size; NaN for what is held fixed.
        status: MAX_ITER if some R-hat is above 1.05, or the mode's if that failed.
        mode: the `Fit` at which the chains began.

    >>> posterior = pgem.sample_posterior(jax.random.key(0), [[0], [1]], [5, 8], trials=10)
    >>> sorted(posterior.as_dict())  # for ArviZ's from_dict
    ['coef', 'intercept']
    """

    coef: Array
    intercept: Array
    r_hat: Params
    ess: Params
    status: Array
    mode: Fit

    @property
    def converged(self) -> Array:
        return has_converged(self.status)

    @property
    def stacked(self) -> Array:
        """(chain·draw, p + 1, ...) with the intercept first."""
        if jnp.ndim(self.status) > 0:
            raise ValueError(
                "This is a batch of posteriors. Pick one with jax.tree.map, or use jax.vmap."
            )
        both = jnp.concatenate([self.intercept[:, :, None], self.coef], axis=2)
        return both.reshape(-1, *both.shape[2:])

    def as_dict(self) -> dict[str, Any]:
        return {"coef": self.coef} | (
            {"intercept": self.intercept} if self.mode.has_intercept else {}
        )

    def __repr__(self) -> str:
        return f"Posterior(coef {jnp.shape(self.coef)}, about {self.mode!r})"
