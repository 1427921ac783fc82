"""Each solver is a pure step. A `Run` adds the checks that it needs, and `driver` repeats it."""

from pgem.solvers.accelerated import AcceleratedEM
from pgem.solvers.base import Outcome, Solver, State
from pgem.solvers.driver import Search, solve
from pgem.solvers.em import EM
from pgem.solvers.irls import IRLS
from pgem.solvers.quasi_newton import QNEM
from pgem.solvers.runs import Run

__all__ = [
    "EM",
    "IRLS",
    "QNEM",
    "AcceleratedEM",
    "Outcome",
    "Run",
    "Search",
    "Solver",
    "State",
    "solve",
]
