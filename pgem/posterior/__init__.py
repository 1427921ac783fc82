"""Posterior distributions: variational Bayes, the Gibbs sampler, and predictions from either."""

from pgem.posterior.evidence import log_evidence
from pgem.posterior.predictive import Predictive, posterior_predictive
from pgem.posterior.sampling import sample_posterior
from pgem.posterior.variational import fit_variational

__all__ = [
    "Predictive",
    "fit_variational",
    "log_evidence",
    "posterior_predictive",
    "sample_posterior",
]
