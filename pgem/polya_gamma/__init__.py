"""The Polya-Gamma distribution PG(b, c) of Polson, Scott & Windle (2013)."""

from pgem.polya_gamma.moments import laplace_transform, mean, variance
from pgem.polya_gamma.sampling import sample

__all__ = ["laplace_transform", "mean", "sample", "variance"]
