"""Each solver is a pure step. `newton` is the default, and `driver` runs a fit to its status."""

from pgem.solvers.base import Solver, State
from pgem.solvers.driver import Outcome, Search, solve
from pgem.solvers.em import EM
from pgem.solvers.irls import IRLS
from pgem.solvers.newton import AcceleratedEM
from pgem.solvers.quasi_newton import QNEM

__all__ = ["EM", "IRLS", "QNEM", "AcceleratedEM", "Outcome", "Search", "Solver", "State", "solve"]
