"""Each solver is an `init` and a `step`; `driver` runs them to a status."""

from pgem.solvers.accelerated import AcceleratedEM
from pgem.solvers.base import Solver, State
from pgem.solvers.driver import Trace, solve, trace
from pgem.solvers.em import EM, e_step, m_step
from pgem.solvers.irls import IRLS
from pgem.solvers.quasi_newton import QNEM

__all__ = [
    "EM",
    "IRLS",
    "QNEM",
    "AcceleratedEM",
    "Solver",
    "State",
    "Trace",
    "e_step",
    "m_step",
    "solve",
    "trace",
]
