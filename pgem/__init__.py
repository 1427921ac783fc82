"""Logistic-type regression in JAX by Polya-Gamma EM, after Scott & Sun (2013)."""

import importlib
from types import ModuleType

from pgem import online, polya_gamma
from pgem.augmentation import augment
from pgem.families import (
    Binomial,
    Hurdle,
    Multinomial,
    NegativeBinomial,
    Ordinal,
    Poisson,
    ZeroInflated,
)
from pgem.families.sites import Sites
from pgem.fitting import fit, fit_formula
from pgem.inputs.sharding import shard_rows
from pgem.log_probabilities import log_prob
from pgem.m_steps import CG, Cholesky, CoordinateDescent, Surrogate
from pgem.mixed import Grouping, MixedFit, RandomEffects, fit_mixed
from pgem.objective import Firth
from pgem.online.passes import fit_online, fit_sgd
from pgem.online.stream import fit_stream
from pgem.paths import cross_validate, fit_path
from pgem.penalties import MCP, SCAD, Bridge, ElasticNet, GroupLasso, Lasso, Normal, Ridge
from pgem.pickling import _restore  # noqa: F401
from pgem.posterior import fit_variational, log_evidence, posterior_predictive, sample_posterior
from pgem.posterior.gibbs import gibbs_step
from pgem.prediction import linear_predictor, predict
from pgem.reports import (
    anova,
    contrast,
    diagnose,
    drop1,
    marginal_effects,
    marginal_means,
    pairwise,
    predict_intervals,
    profile_intervals,
    summary,
    wald_tests,
)
from pgem.results import ConvergenceWarning, CrossValidation, Fit, Params, Posterior, Status
from pgem.simulation import simulate
from pgem.solvers import EM, IRLS, QNEM, AcceleratedEM, State
from pgem.stepwise import Problem, Trace, e_step, m_step, trace

__version__ = "0.3.0"

__all__ = [
    "CG",
    "EM",
    "IRLS",
    "MCP",
    "QNEM",
    "SCAD",
    "AcceleratedEM",
    "Binomial",
    "Bridge",
    "Cholesky",
    "ConvergenceWarning",
    "CoordinateDescent",
    "CrossValidation",
    "ElasticNet",
    "Firth",
    "Fit",
    "GroupLasso",
    "Grouping",
    "Hurdle",
    "Lasso",
    "MixedFit",
    "Multinomial",
    "NegativeBinomial",
    "Normal",
    "Ordinal",
    "Params",
    "Poisson",
    "Posterior",
    "Problem",
    "RandomEffects",
    "Ridge",
    "Sites",
    "State",
    "Status",
    "Surrogate",
    "Trace",
    "ZeroInflated",
    "anova",
    "augment",
    "contrast",
    "cross_validate",
    "diagnose",
    "drop1",
    "e_step",
    "fit",
    "fit_formula",
    "fit_mixed",
    "fit_online",
    "fit_path",
    "fit_sgd",
    "fit_stream",
    "fit_variational",
    "gibbs_step",
    "linear_predictor",
    "log_evidence",
    "log_prob",
    "m_step",
    "marginal_effects",
    "marginal_means",
    "online",
    "pairwise",
    "polya_gamma",
    "posterior_predictive",
    "predict",
    "predict_intervals",
    "profile_intervals",
    "sample_posterior",
    "shard_rows",
    "simulate",
    "summary",
    "trace",
    "wald_tests",
]


def __getattr__(name: str) -> ModuleType:
    """The optional extras, imported when first used."""
    if name in ("plot", "sklearn"):
        return importlib.import_module(f"pgem.{name}")
    raise AttributeError(f"module 'pgem' has no attribute {name!r}")
