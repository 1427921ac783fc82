"""The parameters that a family has beside the intercept and the coefficients."""

from typing import NamedTuple, Self

import jax
from jax import Array

from pgem.numerics.arrays import rearranged
from pgem.numerics.pytree import Pytree
from pgem.results.schema import Names


class Auxiliary(Pytree):
    """Cutpoints; or a zero part's coefficients, its intercept, and log r if that is estimated."""

    coef: Array
    std_errors: Array | None
    aliased: Array

    def at(self, place: int | slice) -> Self:
        """Some of the parameters, for every member of a batch."""
        return jax.tree.map(lambda leaf: rearranged(lambda a: a[..., place][()], leaf), self)


class ZeroPart(NamedTuple):
    """The model for the log odds of a zero. Its fields mean what they do in a `Fit`."""

    coef: Array
    intercept: Array
    std_errors: Array | None
    intercept_std_error: Array | None
    aliased: Array
    names: Names
