"""What follows a fit, as people read it."""

from pgem.reports.comparisons import Tests, anova, drop1
from pgem.reports.contrasts import Contrast, contrast
from pgem.reports.diagnostics import Diagnostics, diagnose
from pgem.reports.effects import marginal_effects
from pgem.reports.estimates import Estimates
from pgem.reports.intervals import Intervals, profile_intervals
from pgem.reports.means import marginal_means
from pgem.reports.predictions import predict_intervals
from pgem.reports.summary import summary
from pgem.reports.table import Summary
from pgem.reports.terms import WaldTests, pairwise, wald_tests

__all__ = [
    "Contrast",
    "Diagnostics",
    "Estimates",
    "Intervals",
    "Summary",
    "Tests",
    "WaldTests",
    "anova",
    "contrast",
    "diagnose",
    "drop1",
    "marginal_effects",
    "marginal_means",
    "pairwise",
    "predict_intervals",
    "profile_intervals",
    "summary",
    "wald_tests",
]
