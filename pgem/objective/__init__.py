"""The function that solvers minimise: data, family and penalty, bound together."""

from pgem.objective.binding import bind
from pgem.objective.firth import Firth
from pgem.objective.problem import Problem

__all__ = ["Firth", "Problem", "bind"]
