"""Fits at many strengths, and choosing among them."""

from pgem.paths.cross_validation import cross_validate
from pgem.paths.path import fit_path

__all__ = ["cross_validate", "fit_path"]
