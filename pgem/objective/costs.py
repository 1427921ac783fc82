"""The cost model, by which every method is chosen from the shape of a problem.

Costs are nanoseconds on two CPU cores. Only their ratios matter, and near a tie either choice
will do, so no shape falls off a cliff. No choice changes what convergence means.
"""

import math
from typing import Literal, NamedTuple, Self

from pgem.design import Design

Preconditioning = Literal["shared", "spiked", "diagonal"]

_READ = 0.4  # a dense entry, from memory
_MULTIPLY = 0.02  # within a matrix product
_GATHER = 1.5  # a sparse entry
_SCATTER = 4.0  # a pair of sparse entries
_FACTORISE = 0.03  # for each of size³
_PER_PIVOT = 1e4
_PER_PREDICTOR = 4.0  # an iteration's exponentials and sums
_PER_ITERATION = 2e4  # of launching its operations

# Typical counts, from the sweep in benchmarks/: iterations, and matrices built on the way.
_NEWTON_STEPS = 6
_SHARED_STEPS = 28
_DIAGONAL_STEPS = 110
_SHARED_BUILDS = 2
# From here on, a matrix costs more than compiling the code that saves some.
_COSTLY = 2.5e6
# A fit that costs less than this takes Newton's own steps, which compile soonest.
_CHEAP = 1e7
# The sides of the largest matrices that are formed for speed alone, and for a penalised Hessian.
LARGEST_MATRIX = 4096
LARGEST_PENALISED = 1024
# An array of no more entries than this is no burden on memory.
_SMALL_ARRAY = 2**18
# A lasso keeps a matrix that costs up to this many iterations, or is of a dense X.
_WORTH_KEEPING = 5
# Up to this many columns, the members' own matrices cost less than the turns that they save.
_FEW_COLUMNS = 32


class Method(NamedTuple):
    """How a problem's Newton steps are solved for."""

    preconditioner: Preconditioning | None  # of an iteration; None for a Cholesky factor
    has_matrix: bool  # whether the Hessian is small enough to form
    checks_rank: bool  # or else only empty columns count as aliased


class Costs(NamedTuple):
    rows: int
    columns: int
    classes: int
    nonzeros: int | None  # of a sparse design
    longest_row: float  # about the most entries in one
    levels: int = 0  # columns that are eliminated before a matrix is factorised

    @classmethod
    def of(cls, design: Design, classes: int = 1) -> Self:
        return cls(*design.shape, classes, design.nonzeros, design.longest_row, design.n_levels)

    @property
    def size(self) -> int:
        return self.columns * self.classes

    @property
    def iteration(self) -> float:
        """A product with X, one with its transpose, and the likelihood between them."""
        product = self.rows * self.columns * max(_READ, _MULTIPLY * self.classes)
        if self.nonzeros is not None:
            product = _GATHER * self.nonzeros * self.classes
        return 2 * product + _PER_PREDICTOR * self.rows * self.classes + _PER_ITERATION

    @property
    def gram(self) -> float:
        if self.nonzeros is None:
            return _MULTIPLY * self.rows * max(self.size, 32) ** 2
        if self.levels:
            return _SCATTER * self.nonzeros
        return _SCATTER * self.nonzeros * self.longest_row * self.classes**2

    @property
    def matrix(self) -> float:
        """Forming the Hessian and factorising it."""
        side = self.size - self.levels
        eliminating = 2 * _MULTIPLY * self.levels * side**2
        return self.gram + eliminating + _FACTORISE * side**3 + _PER_PIVOT * side

    @property
    def costly(self) -> bool:
        return self.matrix >= _COSTLY

    @property
    def screens_rank(self) -> bool:
        """Whether the rank check's products cost more than compiling a matrix to spare them.

        It is kept for `workloads.collinear` with no penalty: see `benchmarks/routes.py`.
        """
        return self.costly or self.columns * self.iteration >= 10 * _COSTLY

    @property
    def reuses_matrix(self) -> bool:
        return self.costly or self.gram >= _COSTLY / 8

    @property
    def stride(self) -> int:
        """One row in this many estimates the Hessian well enough while the optimum is far."""
        rows = max(48 * self.size, 16_384) / math.sqrt(self.classes)  # a row informs several
        return max(1, int(self.rows / rows)) if self.costly and self.nonzeros is None else 1

    @property
    def shared(self) -> Self:
        """The problem of the matrix that classes share: one class, on a sample of rows."""
        rows = self.rows if self.nonzeros else min(self.rows, max(3 * self.columns, 2048))
        return self._replace(rows=rows, classes=1)

    @property
    def products_at_once(self) -> int:
        """As many as use a quarter of X's memory, when XLA keeps five arrays of rows for each."""
        if self.rows * self.classes * self.size <= _SMALL_ARRAY:
            return self.size
        return min(max(self.columns // (20 * self.classes), 1), 8 if self.nonzeros else 64)

    def _fits(self) -> dict[Preconditioning | None, float]:
        sampled = self._replace(rows=self.rows // self.stride).matrix
        applied = 2 * self.columns**2 * max(_READ / 2, _MULTIPLY * self.classes)
        shared = _SHARED_BUILDS * self.shared.matrix + _SHARED_STEPS * (self.iteration + applied)
        return {
            None: self.matrix + (_NEWTON_STEPS - 2) * sampled + _NEWTON_STEPS * self.iteration,
            "shared": shared if self.columns <= LARGEST_MATRIX else math.inf,
            "diagonal" if self.nonzeros else "spiked": _DIAGONAL_STEPS * self.iteration,
        }

    def preconditioner(self, *, has_matrix: bool, cheap: float = _CHEAP) -> Preconditioning | None:
        """That of the cheapest fit."""
        fits = self._fits()
        if has_matrix and fits[None] < cheap:
            return None
        return min((kind for kind in fits if kind or has_matrix), key=fits.__getitem__)

    def preconditioner_in_iterations(self, method: Method) -> float:
        if method.preconditioner == "shared":
            return self.shared.matrix / self.iteration
        return 8 if method.preconditioner == "spiked" else 1

    def step(self, method: Method) -> float:
        return 20 * self.iteration if method.preconditioner else self.matrix + self.iteration

    @property
    def lasso_keeps_matrix(self) -> bool:
        return self.nonzeros is None or self.gram < _WORTH_KEEPING * self.iteration

    @property
    def is_wide(self) -> bool:
        """Whether a grid's matrix is of the rows' products, and not of the columns'."""
        too_many = self.columns > 2 * self.rows or self.size > LARGEST_MATRIX
        return self.nonzeros is None and self.columns > self.rows and too_many

    @property
    def shared_side(self) -> int:
        return self.rows * self.classes if self.is_wide else self.size

    @property
    def shares_matrix(self) -> bool:
        """Whether a grid's members do better on an accelerator with one than with their own."""
        return self.columns > _FEW_COLUMNS and self.shared_side <= LARGEST_MATRIX

    @property
    def favours_row_space(self) -> bool:
        """Whether a ridge is best solved in as many dimensions as there are rows."""
        if self.nonzeros is not None or 2 * self.rows > self.columns or self.rows > LARGEST_MATRIX:
            return False
        reduction = _MULTIPLY * self.rows**2 * self.columns + 3 * _FACTORISE * self.rows**3
        reduced = min(self._replace(columns=self.rows + 1)._fits().values())
        return reduction + reduced < min(self._fits().values())
