"""What users get back."""

from pgem.numerics.warning import warn
from pgem.results.cross_validation import CrossValidation
from pgem.results.fit import Fit, Params
from pgem.results.posterior import Posterior
from pgem.results.schema import Schema
from pgem.results.status import (
    RUNNING,
    ConvergenceWarning,
    Status,
    has_converged,
    status_of,
    warn_of,
)

__all__ = [
    "RUNNING",
    "ConvergenceWarning",
    "CrossValidation",
    "Fit",
    "Params",
    "Posterior",
    "Schema",
    "Status",
    "has_converged",
    "status_of",
    "warn",
    "warn_of",
]
