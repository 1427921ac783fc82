"""Logistic-type regression in JAX by Polya-Gamma EM, after Scott & Sun (2013)."""

from pgem import polya_gamma
from pgem.families import Binomial, Multinomial, NegativeBinomial
from pgem.fitting import fit
from pgem.m_steps import CG, Cholesky
from pgem.penalties import Normal, Ridge
from pgem.prediction import linear_predictor, predict
from pgem.problem import Problem
from pgem.results import ConvergenceWarning, Fit, Params, Status
from pgem.solvers import EM, IRLS, QNEM, AcceleratedEM, e_step, m_step, trace
from pgem.summaries import summary

__all__ = [
    "CG",
    "EM",
    "IRLS",
    "QNEM",
    "AcceleratedEM",
    "Binomial",
    "Cholesky",
    "ConvergenceWarning",
    "Fit",
    "Multinomial",
    "NegativeBinomial",
    "Normal",
    "Params",
    "Problem",
    "Ridge",
    "Status",
    "e_step",
    "fit",
    "linear_predictor",
    "m_step",
    "polya_gamma",
    "predict",
    "summary",
    "trace",
]
