"""Warnings that point at the user's own code."""

import sys
import warnings


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """However deep in pgem the cause was found."""
    frame = sys._getframe()
    depth = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("pgem."):
        frame = frame.f_back
        depth = depth + 1
    warnings.warn(message, category, stacklevel=depth)
