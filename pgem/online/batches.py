"""Where the rows are in a stream's batches, and whether they come in a harmful order."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from pgem.inputs import Data, Source
from pgem.inputs.arguments import Context, Missing
from pgem.inputs.tables.columns import shown
from pgem.inputs.tables.table import Table, read_table
from pgem.numerics.precision import for_caller
from pgem.results.schema import Names

_ROLES = ("trials", "weights", "offset")


class BatchError(ValueError):
    """A stream stopped at batch number `batch`, counted from 0 in its pass.

    `state` is as it was before that batch, or None if there is none yet. Save it, or go on with
    `fit_stream(the_rest, state=error.state)`; with `tol`, give all the batches again.

    >>> try:
    ...     pgem.fit_stream([([[0.0], [1.0]], [0, 1]), ([[2.0]], [7])])
    ... except pgem.online.BatchError as error:
    ...     error.batch, int(error.state.n_rows)
    (1, 2)
    """

    def __init__(self, message: str, batch: int = 0, state: Any = None) -> None:
        super().__init__(message)
        self.batch = batch
        self.state = for_caller(state)

    @classmethod
    def at(cls, number: int, lap: int, error: Exception, state: object) -> Self:
        where = f"Batch {number}" + (f" of pass {lap}" if lap else "")
        cause = error if isinstance(error, ValueError) else repr(error)
        return cls(f"{where}: {cause}", number, state)


@dataclasses.dataclass(frozen=True)
class Layout:
    """A formula or the names of a table's columns, by their role."""

    formula: str | None
    y: str | None
    trials: str | None
    weights: str | None
    offset: str | None
    missing: Missing
    context: Context
    features: Names = None  # of a resumed state that may have lost the names of its other columns

    def __post_init__(self) -> None:
        for role in ("y", *_ROLES):
            if not isinstance(getattr(self, role), str | None):
                raise ValueError(
                    f"In a stream, {role}= is the name of a column. Put the values in each batch, "
                    f"as in {{'X': X, 'y': y, 'weights': weights}}."
                )
        if self.formula is not None and self.y is not None:
            raise ValueError("The formula names the response: leave y= out.")

    def source(self, batch: object) -> Source | None:
        """A batch as the arguments of a fit, or None if it has no rows."""
        if isinstance(batch, tuple | list) and len(batch) == 2:
            batch = {"X": batch[0], "y": batch[1]}
        roles = {role: getattr(self, role) for role in _ROLES}
        if isinstance(batch, Mapping) and {"X", "y"} <= batch.keys() and self.formula is None:
            if unknown := batch.keys() - {"X", "y", *_ROLES}:
                raise ValueError(f"a dict with X and y cannot hold {min(map(str, unknown))!r}.")
            X = batch["X"]
            y = batch["y"]
            roles |= {role: batch[role] for role in _ROLES if batch.get(role) is not None}
            table = read_table(X)
            n_rows = np.shape(X)[:1] if table is None else (table.n_rows,)
        elif (table := read_table(batch)) is None:
            wanted = "a table" if self.formula else "(X, y), a dict with X and y, or a table"
            raise ValueError(f"a batch must be {wanted}, not {type(batch).__name__}.")
        elif self.formula is None and self.y is None:
            raise ValueError("for a table, give a formula or name the response's column with y=.")
        else:
            self._require_no_unnamed_columns(table)
            X, y = (table, self.y) if self.formula is None else (self.formula, table)
            n_rows = (table.n_rows,)
        source = Source(
            X, y, roles["trials"], roles["weights"], roles["offset"], self.missing, self.context
        )
        return None if n_rows == (0,) else source

    def _require_no_unnamed_columns(self, table: Table) -> None:
        named = [getattr(self, role) for role in ("y", *_ROLES)]
        if self.features and (others := table.without([*self.features, *named]).names):
            raise ValueError(
                f"the state does not say what the columns {shown(others)} are for. Name them as "
                "weights=, trials= or offset=, which release 0.1 did not save; or leave them out."
            )


class Order:
    """How much of y's variance lies between batches rather than within them."""

    def __init__(self) -> None:
        self.sums = np.zeros(5)
        self.largest = 0.0

    def add(self, data: Data) -> None:
        y = np.asarray(data.y, float).reshape(len(data.y), -1)[:, 0]
        with np.errstate(all="ignore"):
            y = y if data.trials is None else y / np.asarray(data.trials)
            y = np.log1p(y[np.isfinite(y) & (data.weights is None or np.asarray(data.weights) > 0)])
        if len(y):
            self.sums += 1, len(y), y.sum(), y.sum() ** 2 / len(y), np.sum(y**2)
            self.largest = max(self.largest, y.max())

    def looks_sorted(self) -> bool:
        batches, rows, total, between, squares = self.sums
        mean = total / max(rows, 1)
        between, variance = (sums / max(rows, 1) - mean**2 for sums in (between, squares))
        if not variance > 1e-9 * mean**2:
            return False
        # Where one outcome is rare, little variance lies between batches even if one has it all.
        tolerated = min(0.2 * variance, min(mean, self.largest - mean) ** 2)
        return bool(between > tolerated + 5 * batches / rows * variance)
