"""The quadratic in the predictor that Polya-Gamma augmentation puts in a likelihood's place."""

from collections.abc import Iterator
from typing import Self

from jax import Array

from pgem.families.base import Likelihood
from pgem.numerics import per_row
from pgem.numerics.pytree import Pytree
from pgem.polya_gamma.moments import log_cosh_of_half


class Sites(Pytree):
    """constant + kappa·e - omega·e²/2 for each cell, as a function of its predictor e.

    That is a normal observation kappa/omega of e, with precision omega. It unpacks into the three.

    Attributes:
        omega: the Polya-Gamma variable, times the weight.
        kappa: the coefficient of e.
        constant: the rest.
        eta: where the sites were made. `m_step` needs it for classes and for Firth's penalty.

    >>> omega, kappa, constant = pgem.augment(1, 0.0)
    >>> float(omega), float(kappa)
    (0.25, 0.5)
    """

    omega: Array
    kappa: Array
    constant: Array
    eta: Array | None = None

    def __iter__(self) -> Iterator[Array]:
        return iter((self.omega, self.kappa, self.constant))

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        eta: Array,
        log_probs: Array,
        variance: Array | None = None,
        key: Array | None = None,
    ) -> Self:
        """Given each row's log-likelihood at `eta`."""
        omega = likelihood.omega(eta, variance, key)
        is_mean = variance is None and key is None
        slopes = likelihood.gradient(eta) if is_mean else likelihood.slopes(eta, omega)
        value = per_row(log_probs, eta)
        if variance is not None:  # the bound touches at psi² + variance, and lies lower here
            b, psi = likelihood.polya_gamma(eta)
            looseness = log_cosh_of_half(psi**2 + variance) - log_cosh_of_half(psi**2)
            value += omega * variance / 2 - b * looseness
        return cls(omega, omega * eta - slopes, value + (slopes - omega * eta / 2) * eta, eta)
