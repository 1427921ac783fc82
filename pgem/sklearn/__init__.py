"""Estimators for the optional scikit-learn."""

from importlib.util import find_spec

if find_spec("sklearn") is None:
    raise ImportError("pgem.sklearn needs scikit-learn: install pgem's extra [sklearn].")

from pgem import pickling
from pgem.sklearn.base import ConvergenceWarning
from pgem.sklearn.counts import NegativeBinomialRegression, PoissonRegressor
from pgem.sklearn.cross_validated import LogisticRegressionCV
from pgem.sklearn.logistic import LogisticRegression

__all__ = [
    "ConvergenceWarning",
    "LogisticRegression",
    "LogisticRegressionCV",
    "NegativeBinomialRegression",
    "PoissonRegressor",
]

pickling.keep_estimators(
    LogisticRegression, LogisticRegressionCV, NegativeBinomialRegression, PoissonRegressor
)
