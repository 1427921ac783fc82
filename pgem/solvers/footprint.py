"""The memory that fits take on an accelerator, and how many may be solved side by side.

The counts of arrays are a little above those in XLA's plans, to which the tests hold them.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeVar

from pgem.numerics.deferring import Level
from pgem.numerics.platforms import PARTS_OF_X, memory_budget
from pgem.objective import Problem
from pgem.solvers import working_set

T = TypeVar("T")


class Footprint(NamedTuple):
    """In bytes."""

    member: int
    matrix: int = 0  # for each set of members that share one

    @classmethod
    def of_newton(cls, problem: Problem) -> Self:
        costs = problem.costs
        method = problem.method
        sides = [
            costs.size * method.has_matrix,
            costs.columns * (method.checks_rank and not problem.all_penalised),
            costs.columns * (method.preconditioner == "shared"),
            costs.rows * costs.favours_row_space,
            *(size * costs.classes for size in working_set.sizes(problem)),
        ]
        of_x = costs.nonzeros or costs.rows * costs.columns // PARTS_OF_X
        vectors = (3 * of_x + 12 * costs.rows + 64 * costs.columns) * costs.classes
        return cls((vectors + 7 * max(sides) ** 2) * problem.weights.dtype.itemsize)

    @classmethod
    def of_pilot(cls, problem: Problem) -> Self:
        return cls(cls.of_newton(problem).member + cls.of_grid(problem).matrix)

    @classmethod
    def of_grid(cls, problem: Problem) -> Self:
        costs = problem.costs
        member = ((costs.nonzeros or 0) + 12 * costs.rows + 32 * costs.columns) * costs.classes
        matrix = (
            3 * (3 * (costs.nonzeros or 0) or costs.rows * costs.columns) + 8 * costs.shared_side**2
        )
        return cls(*(size * problem.weights.dtype.itemsize for size in (member, matrix)))

    def side_by_side(
        self, function: Callable[..., T], levels: Sequence[Level], sharing: Sequence[bool] = ()
    ) -> Callable[..., T]:
        """`function` mapped over the `levels`, with one matrix for each that is `sharing`."""
        members, matrices = self
        for level, shares in itertools.zip_longest(levels, sharing):
            shared = matrices if shares else 0
            most = max((memory_budget() - shared) // (members + matrices - shared), 1)
            function = level.in_blocks(function, most)
            members *= min(most, level.size)
            matrices *= 1 if shares else min(most, level.size)
        return function
