"""Choosing how a solver is run, and running it from a start to a status."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pgem.numerics.arrays import require_instance
from pgem.numerics.pytree import Pytree
from pgem.objective import Problem
from pgem.results import Params
from pgem.solvers.accelerated import AcceleratedEM
from pgem.solvers.base import Solver, State
from pgem.solvers.row_space import RowSpace
from pgem.solvers.runs import Majorised, Run, Supervised
from pgem.solvers.stages import Staged
from pgem.solvers.vetting import Vetted
from pgem.solvers.working_set import WorkingSets


class Search(Pytree):
    """How the user wants the optimum to be looked for."""

    solver: Solver
    max_iter: ArrayLike

    @classmethod
    def of(cls, solver: Solver | None = None, max_iter: ArrayLike | None = None) -> Self:
        solver = AcceleratedEM() if solver is None else solver
        require_instance("solver", solver, Solver, "EM()")
        if isinstance(max_iter, Array):
            return cls(solver, max_iter.astype(jnp.int32))
        limit = np.asarray(solver.default_max_iter if max_iter is None else max_iter)
        if not (limit.ndim == 0 and limit.dtype.kind in "iuf" and limit >= 0 and limit % 1 == 0):
            raise ValueError(f"max_iter must be a whole number, 0 or more, not {max_iter!r}.")
        return cls(solver, np.int32(min(limit.item(), 2**31 - 1)))

    def run_on(self, problem: Problem) -> Run:
        penalty = problem.penalty
        plain = penalty.bounds is None and (penalty.sparse is None or penalty.sparse.by_coordinate)
        if not (plain or isinstance(self.solver, AcceleratedEM)):
            raise ValueError("Bounds and GroupLasso need the default solver: leave solver= out.")
        kind = Run if self.solver.self_checking else Supervised
        if problem.adjustment.majorises:
            kind = Majorised
        elif (sparse := problem.penalty.sparse) is not None:
            kind = WorkingSets if sparse.is_convex else Staged
        elif self.solver.self_checking and RowSpace.suits(problem):
            kind = RowSpace
        elif self.solver.self_checking and problem.spares_columns and penalty.precision.ndim == 1:
            kind = Vetted
        return kind(self.solver, self.max_iter)


def solve(problem: Problem, search: Search, start: Params | None = None) -> State:
    """A whole run, for use within a kernel."""
    run, state = search.run_on(problem).begin(problem, start)
    return run.finish(problem, run.descend(problem, state))
