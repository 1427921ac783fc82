"""Logistic-type regression in JAX by Polya-Gamma EM, after Scott & Sun (2013)."""

import importlib
from typing import Any

from pgem import online, polya_gamma
from pgem.draws import Posterior
from pgem.families import Binomial, Multinomial, NegativeBinomial
from pgem.fitting import fit
from pgem.formulas import fit_formula
from pgem.m_steps import CG, Cholesky, CoordinateDescent
from pgem.online.passes import fit_online, fit_sgd
from pgem.online.stream import fit_stream
from pgem.path import fit_path
from pgem.penalties import Bridge, ElasticNet, Firth, Lasso, Normal, Ridge
from pgem.posterior import fit_variational, posterior_predictive, sample_posterior
from pgem.prediction import linear_predictor, predict
from pgem.problem import Problem
from pgem.results import ConvergenceWarning, Fit, Params, Status
from pgem.sharding import shard_rows
from pgem.solvers import EM, IRLS, QNEM, AcceleratedEM, e_step, m_step, trace
from pgem.summaries import summary
from pgem.validation import CrossValidation, cross_validate

__all__ = [
    "CG",
    "EM",
    "IRLS",
    "QNEM",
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
    "Lasso",
    "Multinomial",
    "NegativeBinomial",
    "Normal",
    "Params",
    "Posterior",
    "Problem",
    "Ridge",
    "Status",
    "cross_validate",
    "e_step",
    "fit",
    "fit_formula",
    "fit_online",
    "fit_path",
    "fit_sgd",
    "fit_stream",
    "fit_variational",
    "linear_predictor",
    "m_step",
    "online",
    "polya_gamma",
    "posterior_predictive",
    "predict",
    "sample_posterior",
    "shard_rows",
    "summary",
    "trace",
]


def __getattr__(name: str) -> Any:
    """The optional extras, imported when first used."""
    if name in ("plot", "sklearn"):
        return importlib.import_module(f"pgem.{name}")
    raise AttributeError(f"module 'pgem' has no attribute {name!r}")
