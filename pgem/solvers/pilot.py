"""The fit of the unpenalised columns alone, which shows whether the optimum is finite.

Only those columns can be aliased or separate the data, and only their own matrix can tell. So where
the members of a `grid` have any, as at a strength of 0, Newton's method fits them first.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from pgem.objective import Problem
from pgem.objective.rank import without_aliased
from pgem.results import RUNNING, Status, status_of
from pgem.solvers import newton
from pgem.solvers.base import State
from pgem.solvers.stages import NOT_PILOTED


class Pilot(NamedTuple):
    theta: Array
    status: Array
    aliased: Array

    @classmethod
    def none(cls, problem: Problem) -> Self:
        return cls(problem.null_theta(), jnp.int32(NOT_PILOTED), problem.aliased)

    @classmethod
    def of(cls, problem: Problem) -> Self:
        part = problem.unpenalised_part().replace(tol=None, keeps_factor=False)
        if part.method.has_matrix:
            part = part.replace(method=part.method._replace(preconditioner=None))
        part = without_aliased(part.replace(penalised=False))
        theta = part.null_theta()
        state = State.at(part, theta, part.null_eta(theta))
        state = state.replace(memory=newton.Memory.of(part, exact=True))
        end = newton.descend(part, state, jnp.int32(newton.AcceleratedEM.default_max_iter))
        return cls(end.theta, end.status, part.aliased)

    @property
    def verdict(self) -> Array:
        """The status with which the whole fit begins."""
        finite = (self.status == Status.CONVERGED) | (self.status == NOT_PILOTED)
        undecided = self.status == RUNNING, Status.NUMERICAL_FAILURE
        return status_of((finite, RUNNING), undecided, otherwise=self.status)
