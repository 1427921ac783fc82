"""Estimators for the optional scikit-learn."""

from importlib.util import find_spec

if find_spec("sklearn") is None:
    raise ImportError("pgem.sklearn needs scikit-learn: install pgem's extra [sklearn].")

from pgem.sklearn.counts import NegativeBinomialRegression
from pgem.sklearn.logistic import LogisticRegression, LogisticRegressionCV

__all__ = ["LogisticRegression", "LogisticRegressionCV", "NegativeBinomialRegression"]
