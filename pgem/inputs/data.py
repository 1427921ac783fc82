"""Rows that have been read: on their way to compiled code, and back from it."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn, Self, TypeVar

import jax
import numpy as np
from jax import Array

from pgem.families import Hurdle
from pgem.inputs import tuning
from pgem.inputs.arguments import Model
from pgem.inputs.arrays.checked import NOT_FINITE, Groups, Inputs
from pgem.inputs.arrays.estimability import dependencies, side_by_side
from pgem.inputs.arrays.levels import block_to_absorb, by_levels
from pgem.inputs.arrays.matrices import (
    Matrix,
    column_title,
    first_non_finite,
    is_scipy,
    out_of_range,
)
from pgem.inputs.arrays.padding import as_design, can_pad, padded_rows, padded_shape
from pgem.inputs.arrays.sketches import sketch_of
from pgem.inputs.formulas.encoder import Terms
from pgem.numerics import is_traced
from pgem.numerics.arrays import AnyArray, is_symbolic, on_host, stays_on_device
from pgem.numerics.linalg import MATRIX_LIMIT
from pgem.numerics.meshes import is_sharded
from pgem.numerics.precision import for_caller
from pgem.numerics.pytree import is_pgems, map_leaves
from pgem.results import Fit, Params, Schema, Status, warn_of
from pgem.results.schema import Labels

F = TypeVar("F", bound=Fit)


class Partition(NamedTuple):
    codes: AnyArray  # (n,) from 0 up, and below `size`
    size: int
    labels: Labels = None  # unless they are traced


@dataclasses.dataclass(frozen=True)
class Data:
    """Numbers of consistent shapes, not yet copied, with a model whose settings suit them."""

    X: Matrix
    y: AnyArray
    trials: AnyArray | None
    weights: AnyArray | None  # 0 in the rows that were dropped
    offset: AnyArray | None
    groupings: tuple[Partition, ...]  # two for two-way clusters
    n_dropped: AnyArray | None
    model: Model
    schema: Schema
    terms: Terms = None
    is_weighted: bool = False  # by the user, and not just to drop rows
    zero: AnyArray | None = None  # (n, q) the columns of a zero part
    zero_terms: Terms = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.X.shape

    @property
    def groups(self) -> AnyArray | None:
        return self.groupings[0].codes if self.groupings else None

    @property
    def n_groups(self) -> int:
        return self.groupings[0].size

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.model.dtype)

    @property
    def is_spread(self) -> bool:
        """Whether other processes hold some of the rows."""
        return not is_traced(self.y) and not getattr(self.y, "is_fully_addressable", True)

    @property
    def _live(self) -> np.ndarray:
        return np.ones(self.shape[0], bool) if self.weights is None else on_host(self.weights) > 0

    @functools.cached_property
    def absorbed(self) -> range | None:
        """The columns that are eliminated from each Hessian."""
        if not (is_scipy(self.X) and self.model.may_absorb):
            return None
        penalised = self.model.penalty is not None
        most = tuning.MOST_BESIDE_PENALISED if penalised else tuning.MOST_TRACKED_COLUMNS
        return block_to_absorb(self.X, self._live, most)

    @property
    def dense_size(self) -> int:
        """The number of parameters, less any levels that are eliminated."""
        levels = len(self.absorbed or ())
        return (self.shape[1] + 1 - levels) * math.prod(self.model.family.class_shape)

    def part(self, rows: slice | np.ndarray) -> Self:
        """A copy of these rows."""
        parts: dict[str, Any] = {}
        for name in ("X", "y", "trials", "weights", "offset"):
            if (values := getattr(self, name)) is not None:
                parts[name] = (values if is_scipy(values) else np.asarray(values))[rows].copy()
        return dataclasses.replace(self, **parts)

    def padded(self, solver: object = None, rounds: float = 1) -> Inputs:
        """Rounded up in size so that similar data reuse a program, for about `rounds` fits.

        Users' own classes may hold arrays by row or by column, and then see the true shape.
        """
        model = self.model
        p = self.shape[1]
        built_in = all(is_pgems(part) for part in (model.penalty, solver) if part)
        scalars = all(np.ndim(leaf) == 0 for leaf in jax.tree.leaves((model.family, solver)))
        if not (can_pad(self.X) and scalars) or self.is_spread:
            return self.inputs() if self.shape[0] else self.in_rows(1)
        classes = math.prod(model.family.class_shape)
        # A product with a few classes costs little more than one with a single class.
        rows, columns = padded_shape(self.X, rounds * max(classes // 3, 1))
        limited = (columns + 1) * classes > MATRIX_LIMIT
        # Columns are not padded if an error about too many might quote their number.
        may_refuse = limited and (solver is not None or p < MATRIX_LIMIT)
        by_column = model.penalty, model.bounds, model.start
        keeps_width = model.family.is_joint or self.absorbed or stays_on_device(by_column)
        if may_refuse or not built_in or keeps_width:
            columns = p
        return self.in_rows(rows, columns)

    def padded_in_rows(self) -> Inputs:
        return self.inputs() if is_symbolic(self.shape) else self.in_rows(padded_shape(self.X)[0])

    def in_rows(self, rows: int, columns: int | None = None, *, coarsely: bool = False) -> Inputs:
        """Padded to so many rows and columns; `coarsely`, to a power of two of nonzeros too.

        The `Inputs` hold the true shape, beyond which rows get no weight and columns are not free.
        """
        inputs = self.inputs((rows, self.shape[1] if columns is None else columns), coarsely)
        return inputs.replace(shape=np.array(self.shape, np.int32))

    def inputs(self, shape: tuple[int, int] | None = None, coarsely: bool = False) -> Inputs:
        """In their own shape, or in a larger one whose added rows the caller gives no weight."""
        model = self.model
        n, p = shape or self.shape
        dtype = self.dtype
        extra = p - self.shape[1]
        weights = self.weights
        start = model.start
        if weights is None and is_scipy(self.X) and shape is not None and not self.absorbed:
            weights = np.ones(self.shape[0])
        if isinstance(start, Params) and start.coef.ndim > 0 and extra:
            added = [(0, extra)] + [(0, 0)] * (start.coef.ndim - 1)
            start = start.replace(coef=np.pad(start.coef, added))

        def rows(values: AnyArray | None, fill: float | None = None) -> Any:
            return None if values is None else padded_rows(values, n, dtype, fill)

        return Inputs(
            design=by_levels(self.X, self.absorbed, n, dtype)
            if self.absorbed
            else as_design(self.X, (n, p), dtype, coarsely),
            y=rows(self.y),
            trials=rows(self.trials),
            weights=rows(weights, 0),
            offset=rows(self.offset),
            family=model.family,
            penalty=model.penalty.padded(self.shape[1], extra)
            if model.penalty and extra
            else model.penalty,
            start=start,  # type: ignore[arg-type]
            tol=model.tol,  # type: ignore[arg-type]
            shape=None,
            bounds=model.bounds.padded(extra) if model.bounds and extra else model.bounds,
            zero=rows(self.zero),
            intercept=model.intercept,
            standardize=model.standardize,
            may_be_empty=model.has_prior,
            all_penalised=model.holds_every_parameter,
        )

    def grouped(self, inputs: Inputs) -> Groups | None:
        def padded(grouping: Partition) -> Groups:
            codes = padded_rows(grouping.codes, len(inputs.y), np.int32)
            return Groups(codes, min(1 << grouping.size.bit_length(), len(codes)))

        if len(self.groupings) < 2:
            return padded(self.groupings[0]) if self.groupings else None
        first, second = self.groupings
        if first.labels is None or second.labels is None:
            pairs = jax.numpy.column_stack([first.codes, second.codes])
            cells = jax.numpy.unique(pairs, axis=0, return_inverse=True, size=len(pairs))
        else:
            cells = np.unique(first.codes * second.size + second.codes, return_inverse=True)
        both = Partition(cells[1].ravel(), len(cells[0]))
        return padded(first).replace(crossed=(padded(second), padded(both)))

    def report(
        self, status: Array, separating: Sequence[str] = (), *, fit: Fit | None = None
    ) -> None:
        """Outside transformations, raise or warn if that is a failure."""
        if is_traced(status):
            return
        if not (statuses := on_host(status)).any():  # all have converged
            return
        if np.any(statuses == Status.INVALID_INPUT):
            self.explain()
        warn_of(statuses, separating=separating, fit=fit)

    def reported(self, fit: F, separating: tuple[str, ...] = ()) -> F:
        """`fit` in the user's shape and names, after `report`."""
        self.report(fit.status, separating, fit=fit)
        if isinstance((fit := for_caller(fit)).coef, Array):
            # Inputs that were returned unchanged, such as a known r, may still be NumPy's.
            fit = map_leaves(lambda a: a if isinstance(a, Array) else jax.device_put(a), fit)
        fit = fit.first_columns(self.shape[1] + fit.family.n_auxiliary).described(self.schema)
        if is_traced(fit):  # so that reports in the same program know it
            penalised = self.model.penalty is not None or self.model.bounds is not None
            fit = fit.replace(penalised=np.full(fit.batch_shape, penalised))
        else:
            fit = self._with_remarks(fit).remarked(separating=separating)
        fit = fit.parted()
        if self.n_dropped is None:
            return fit
        xp = jax.numpy if isinstance(self.n_dropped, Array) else np
        dropped = xp.full(fit.batch_shape, self.n_dropped, np.int32)
        return fit.replace(n_dropped=jax.device_put(dropped))

    def _offset_checksum(self) -> float:
        if self.offset is None:
            return 0.0
        offset = np.asarray(self.offset, float)[self._live].ravel()
        return float(offset @ np.linspace(1, 2, len(offset)))

    def _with_remarks(self, fit: F) -> F:
        """What reports need of the rows. Sharded ones, or an accelerator's, are not fetched."""
        counted = self.trials is not None or self.y.ndim == 2
        fit = fit.remarked(weighted=self.is_weighted, counted=counted, uneven=counted)
        rows = self.X, self.y, self.trials, self.weights, self.offset
        if stays_on_device(rows) or is_sharded(rows):
            return fit
        live = self._live
        if counted:
            trials = np.asarray(self.y).sum(axis=1) if self.trials is None else self.trials
            fit = fit.remarked(uneven=len(np.unique(np.asarray(trials)[live])) > 1)
        fit = fit.remarked(offset=self._offset_checksum())
        too_wide = self.shape[1] > tuning.MOST_TRACKED_COLUMNS and not self.absorbed
        if fit.is_penalised() or fit.batch_shape or too_wide:
            return fit
        X = self.X if is_scipy(self.X) else np.asarray(self.X)
        offset = None if self.offset is None else np.asarray(self.offset)
        fit = fit.remarked(sketch=sketch_of(X, offset, live))
        if not (marked := on_host(fit.aliased)[: fit.n_columns]).any():
            return fit
        aliased, of_zeros = np.split(marked, [X.shape[1]])
        # A hurdle's count is fitted to the rows that are not 0.
        of_counts = live & (np.asarray(self.y) > 0) if isinstance(fit.family, Hurdle) else live
        counted_rows = of_counts if of_counts.any() else live
        found = [dependencies(X, counted_rows, aliased, fit.has_intercept, bool(self.absorbed))]
        if self.zero is not None:
            found.append(dependencies(np.asarray(self.zero), live, of_zeros, True))
        return fit.remarked(dependencies=side_by_side(found))

    def explain(self, first_row: int = 0, *, may_be_empty: bool = False) -> NoReturn:
        """Raise the reason for INVALID_INPUT. It is slow, so call it only once a fit has failed."""
        if self.is_spread:
            raise ValueError(
                "Some process holds NaN, infinity or a value out of range. To find it, fit each "
                "one's rows alone."
            )
        names = self.schema.names
        dtype = self.dtype
        for check in (
            self.padded().replace(may_be_empty=may_be_empty or self.model.has_prior).checks()
        ):
            if message := check.message(first_row):
                raise ValueError(message)
        live = self._live
        if place := first_non_finite(self.X, live):
            where = f"row {place[0] + first_row}, {column_title(names, place[1])}"
            raise ValueError(f"X is NaN or infinite at {where}: {NOT_FINITE}")
        raise ValueError(
            out_of_range(self.X[np.flatnonzero(live)], dtype, names)
            or f"X or start holds values too large or too small for {dtype}: rescale the columns."
        )
