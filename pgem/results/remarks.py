"""What a plain call notices about its rows, for later warnings and labels.

It is no part of a result's pytree, so that all results of one model have the same structure. It is
pickled, but does not pass through JAX's transformations.
"""

from typing import Any, ClassVar, NamedTuple, Self

import numpy as np


class Dependencies(NamedTuple):
    """In every fitted row, |x·weights - constants| <= limits: a column for each aliased one."""

    weights: np.ndarray
    constants: np.ndarray
    limits: np.ndarray


class Remarks(NamedTuple):
    weighted: bool = False
    offset: float | None = None  # a checksum, 0 for no offset
    dependencies: Dependencies | None = None
    separating: tuple[str, ...] = ()  # the columns that separate the data
    row_labels: Any = None  # pandas' index, for a report with a line for each row
    counted: bool = False  # whether there were trials, or counts of classes
    uneven: bool = False  # whether those differed between rows
    sketch: np.ndarray | None = None  # see `inputs.arrays.sketches`
    one_sided: tuple[int, ...] = ()  # in theta: infinite levels, if all else has converged


class Remarked:
    remarks: ClassVar[Remarks] = Remarks()

    def remarked(self, **facts: Any) -> Self:
        noted = object.__new__(type(self))
        vars(noted).update(vars(self), remarks=self.remarks._replace(**facts))
        return noted
