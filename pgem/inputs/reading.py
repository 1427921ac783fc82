"""Reading users' rows, for a fit or for a prediction.

Shapes, options and labels raise at once. Numbers are left to `Check`s, which a traced program
reduces to a status. A dropped row stays, with a weight of 0, so that messages count rows as users
do.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.families import Family
from pgem.families.excess_zeros import ExcessZeros
from pgem.inputs import zero_part
from pgem.inputs.arguments import SECOND_CLUSTERS, Model, PerRow, Source, as_start
from pgem.inputs.arrays.matrices import Matrix, precision_of, read_matrix
from pgem.inputs.arrays.narrowing import is_narrowed, refuse_blurred, refuse_vanishing
from pgem.inputs.data import Data, Partition
from pgem.inputs.formulas.encoder import Encoder, Terms
from pgem.inputs.formulas.syntax import title_of
from pgem.inputs.tables.columns import Column, read_column, shown
from pgem.inputs.tables.labels import read_response, warn_if_spelt_twice
from pgem.inputs.tables.missing import any_missing, dropping_missing, refuse_missing
from pgem.inputs.tables.table import Table, read_table, table_for_formula, warn_if_misaligned
from pgem.inputs.zero_part import ZeroColumns
from pgem.numerics import is_traced
from pgem.numerics.arrays import (
    AnyArray,
    as_float,
    cast_leaves,
    is_symbolic,
    on_host,
    stays_on_device,
)
from pgem.numerics.meshes import is_sharded
from pgem.numerics.pytree import Pytree, static
from pgem.penalties.labelled import Columns
from pgem.results import Params, Schema, warn
from pgem.results.schema import Labels

_MOST_COEFFICIENTS = 2**28


class Encoded(Pytree):
    """An X that a formula has already built, with its schema."""

    matrix: Array
    schema: Schema = static()


class _Parts(NamedTuple):
    X: Matrix
    y: Column
    others: dict[str, Column]  # the per-row arguments
    schema: Schema
    absent: np.ndarray | None = None  # rows that a formula could not use
    terms: Terms = None
    zero: ZeroColumns | None = None


def read(
    source: Source, model: Model, known: Schema | None = None, *, more_to_come: bool = False
) -> Data:
    """The rows of `source`. Those of a stream after its first are read by the `known` schema."""
    zero_part.check_request(source, model.family)
    if isinstance(source.X, str):
        parts = _by_formula(source, model, known, more_to_come)
    else:
        parts = _as_given(source, known, more_to_come)
    X, y, others, schema, absent, terms, zero = parts
    if zero is not None:
        others, schema = others | {"zero": zero.column}, schema._replace(zero_part=zero.schema)
    if (n := X.shape[0]) == 0 and not (more_to_come or model.has_prior):
        raise ValueError("X has no rows.")
    if y.values.shape[:1] != (n,):
        raise ValueError(
            f"y has shape {y.values.shape}, but X has {n} rows: their lengths must match."
        )
    if "trials" in others and not model.family.has_trials:
        raise ValueError(
            f"{type(model.family).__name__} takes no trials=. Use weights= or offset=."
        )

    weights, trials = (per_row(others.get(name), (n,)) for name in ("weights", "trials"))
    # `shard_rows` adds weights of its own, which do not count as the user's.
    weighted = "weights" in others and others["weights"].values.ndim > 0
    weighted = weighted and (is_traced(X) or not (isinstance(source.X, Encoded) or is_sharded(X)))
    n_dropped = None
    if source.missing == "drop":
        columns = [y, *others.values(), *source.needed]
        weights, n_dropped = dropping_missing(weights, X, columns, absent, more_to_come)
    live = None if weights is None or not _is_readable(weights) else on_host(weights) > 0
    classes: Labels
    if isinstance(source.X, Encoded) and schema.classes is not None:  # y was encoded with it
        numbers = y.numbers()
        family = model.family
        classes = schema.classes
        family = family.with_classes(len(classes)) if family.infers_classes else family
    else:
        numbers, family, classes = read_response(
            y, model.family, schema.classes, live, more_to_come=more_to_come
        )
    zeros = None if zero is None else zero.column.values
    if isinstance(family, ExcessZeros):
        family = family.with_zero_columns(0 if zeros is None else zeros.shape[1])
    if (shape := family.response_shape(numbers.shape)) != numbers.shape:
        numbers = numbers.reshape(shape)
    _warn_of_proportions(numbers, trials)
    ways = [others[name] for name in (source.groups_name, SECOND_CLUSTERS) if name in others]
    groupings = tuple(_as_grouping(way, live, n, more_to_come) for way in ways)

    schema = schema._replace(classes=classes)
    model = _matched_to_data(model, family, X, schema, terms)
    if is_narrowed(X, np.dtype(model.dtype)):
        refuse_vanishing(X, schema.names)
        if not more_to_come:  # a batch may hold only a little of a column's range
            refuse_blurred(X, live, schema.names, jointly=model.penalty is None and known is None)
        if zero is not None and is_narrowed(zeros, np.dtype(model.dtype)):
            refuse_blurred(zeros, live, zero.schema.names, jointly=known is None)
    offset = per_row(others.get("offset"), (n, *family.class_shape))
    rows = X, numbers, trials, weights, offset
    return Data(
        *rows, groupings, n_dropped, model, schema, terms, weighted, zeros, zero and zero.terms
    )


def _as_given(source: Source, known: Schema | None, more_to_come: bool) -> _Parts:
    schema = known or _new_schema(source)
    table = read_table(source.X)
    if source.y is None:
        raise ValueError("y is None: pass (X, y), or a formula and a table.")
    if schema.encoder is not None and table is not None:
        raise ValueError(f"These rows need the formula {schema.encoder.formula!r}.")
    given = {"X": source.X, "y": source.y, "zero": source.zero} | source.per_row
    X: Matrix
    if isinstance(source.X, Encoded):
        X = source.X.matrix
        schema = source.X.schema
    elif table is None:
        X = read_matrix(source.X)
    else:
        features = table.without([value for value in given.values() if isinstance(value, str)])
        schema = schema._replace(names=(names := schema.names or features.names))
        X = features.matrix(names)
        if more_to_come and (extra := features.without(names).names):
            warn(f"Columns that the first batch lacked are not used: {shown(extra)}.")
    warn_if_misaligned(given)
    if (counts := read_table(source.y)) is None or len(counts.names) == 1:
        y = named_column("y", counts or source.y, table)
    else:  # a column for each class, taken in the order of the classes if they are called so
        schema = schema._replace(classes=(classes := schema.classes or counts.names))
        order = classes if set(classes) == set(counts.names) else counts.names
        y = Column("y", counts.matrix([str(name) for name in order]))
    others = {name: named_column(name, value, table) for name, value in source.per_row.items()}
    zero = None
    if source.zero is not None:
        zero = zero_part.as_given(source.zero, schema.zero_part, X.shape[0])
    return _Parts(X, y, others, schema, zero=zero)


def _new_schema(source: Source) -> Schema:
    offset = source.offset
    named = tuple((r, v) for r in ("trials", "weights") if isinstance(v := getattr(source, r), str))
    return Schema(
        offset_source=offset if isinstance(offset, str) else offset is not None, role_columns=named
    )


def _by_formula(source: Source, model: Model, known: Schema | None, more_to_come: bool) -> _Parts:
    table = table_for_formula(source.y)
    given = source.per_row
    family = model.family
    warn_if_misaligned({"the table": table} | given)
    others = {name: named_column(name, value, table) for name, value in given.items()}
    encoder = (
        Encoder.of(
            source.X,
            table,
            source.context or {},
            reserved=[value for value in given.values() if isinstance(value, str)],
            intercept=model.intercept,
            counts=not family.is_joint and (family.infers_classes or bool(family.class_shape)),
        )
        if known is None or known.encoder is None
        else known.encoder.again(source.X, source.context)
    )

    columns = {name: table[name] for name in encoder.columns_for(response=True)}
    weights = per_row(others.get("weights"), (table.n_rows,))
    live = np.ones(table.n_rows, bool)
    if weights is not None and _is_readable(weights):
        live = on_host(weights) != 0
    used = [*columns.values(), *others.values(), *source.needed]
    if (of_zeros := zero_part.encoder_of(source, table, encoder, known)) is not None:
        used += [table[name] for name in of_zeros.columns_for(response=False)]
    used = [c for c in used if c.values.shape[:1] == live.shape and _is_readable(c.values)]
    if source.missing == "raise":
        refuse_missing(used, live)
    absent = any_missing(used, table.n_rows)
    if not (rows := live & ~absent).any() and encoder.levels is None:
        raise ValueError("No row is left: each lacks a value or has a weight of 0.")
    if encoder.levels is None:
        encoder = encoder.learn(columns, rows, all_levels=more_to_come)
    sparse = model.may_absorb and bool(encoder.long_factors)
    X, names, shift, response, terms = encoder.encode(columns, rows, response=True, sparse=sparse)

    schema = known or _new_schema(source)
    require_same_columns(names, schema)
    schema = schema._replace(names=names, encoder=encoder)
    if (offset := plus(others.get("offset"), shift)) is not None:
        others["offset"] = offset
    if len(response) == 1 and response[0].values.shape[1:] in ((), (1,)):
        zero = None if of_zeros is None else zero_part.encoded(of_zeros, table, rows)
        return _Parts(X, response[0], others, schema, absent, terms, zero)

    counts = np.column_stack([column.numbers() for column in response]).astype(float)
    if family.has_trials and counts.shape[1] == 2:
        successes = Column("y", counts[:, 0])
        return _Parts(X, successes, _with_trials(others, counts), schema, absent, terms)
    if len(response) > 1:
        schema = schema._replace(classes=tuple(factor.text for factor in encoder.response))
    return _Parts(X, Column("y", counts), others, schema, absent, terms)


def _with_trials(others: dict[str, Column], counts: np.ndarray) -> dict[str, Column]:
    """For a response of successes and failures."""
    totals = counts.sum(axis=1)
    if np.any(counts < 0):
        row = int((counts < 0).any(axis=1).argmax())
        raise ValueError(f"The response is {counts[row]} at row {row}: counts cannot be negative.")
    if "trials" in others and np.any(np.abs(per_row(others["trials"], totals.shape) - totals) > 0):
        raise ValueError("trials= differs from the sum of the response's successes and failures.")
    return others | {"trials": Column("trials", totals)}


def require_same_columns(names: tuple[str, ...], schema: Schema) -> None:
    if schema.names is not None and names != schema.names:
        odd = sorted(set(names) ^ set(schema.names)) or list(names)
        raise ValueError(
            f"The formula makes other columns of these rows than of the first, such as {odd[0]!r}: "
            "give each variable the type that it had."
        )


def named_column(name: str, value: PerRow, table: Table | None) -> Column:
    if isinstance(value, str):
        if table is None:
            raise ValueError(f"{name}={value!r} names a column, but the rows are not in a table.")
        if value not in table.names:
            raise ValueError(
                f"{name}={value!r}, but there is no column {value!r} among {shown(table.names)}."
            )
        return table[value]
    if (single := read_table(value)) is None:
        return read_column(name, value)
    return (
        single[single.names[0]]
        if len(single.names) == 1
        else Column(name, single.matrix(single.names))
    )


def plus(offset: Column | None, shift: np.ndarray | None) -> Column | None:
    if shift is None:
        return offset
    if offset is None:
        return Column("offset", shift)
    values = offset.numbers()
    shape = shift.shape if values.shape[1:] in ((), (1,)) else values.shape
    return Column("offset", (per_row(offset, shape).T + shift).T)


def per_row(column: Column | None, shape: tuple[int, ...]) -> Any:
    """An optional argument of numbers, given as a scalar or in `shape`."""
    if column is None:
        return None
    array = column.numbers()
    if array.shape in (shape, (*shape, 1)):
        return array if array.shape == shape else array.reshape(shape)
    if array.ndim == 0:
        xp = jnp if stays_on_device(array) or is_symbolic(shape) else np
        return xp.broadcast_to(array, shape)
    raise ValueError(
        f"{column.name} has shape {array.shape}, but X has {shape[0]} rows: it must be {shape}."
    )


def _is_readable(array: object) -> bool:
    """Whether this process can see all its values now."""
    return not is_traced(array) and getattr(array, "is_fully_addressable", True)


def _warn_of_proportions(y: AnyArray, trials: AnyArray | None) -> None:
    if trials is None or not (_is_readable(y) and _is_readable(trials)):
        return
    y = on_host(y)
    trials = on_host(trials)
    if np.any((y > 0) & (y < 1) & (trials > 1)) and not np.any(y > 1):
        warn(
            "y looks like proportions, but beside trials= it counts successes. Pass y * trials, or "
            "the proportions with weights= in the place of trials=."
        )


def _as_grouping(column: Column, live: np.ndarray | None, n: int, more_to_come: bool) -> Partition:
    if column.values.shape != (n,):
        raise ValueError(f"{column.name} has shape {column.values.shape}, but X has {n} rows.")
    if not _is_readable(column.values):
        return Partition(jnp.unique(column.values, return_inverse=True, size=n)[1], n)
    if (gaps := column.missing & (True if live is None else live)).any():
        raise ValueError(f"{column.name} is missing at row {gaps.argmax()}.")
    column = column.as_levels()
    if len(levels := column.used_levels(live)) < 2 and not more_to_come:
        raise ValueError(f"{column.name} must hold at least two different labels.")
    if not column.declared:
        warn_if_spelt_twice(column.name, levels)
    return Partition(np.maximum(column.places_in(levels, live), 0), len(levels), levels)


def columns_of(count: int, schema: Schema, terms: Terms) -> Columns:
    widths = {title_of(term): width for term, width in (terms or {}).items()}
    return Columns(count, schema.names, widths)


def _matched_to_data(
    model: Model, family: Family, X: Matrix, schema: Schema, terms: Terms
) -> Model:
    """`model` with its numbers in the fit's precision, and checked against the shape of X."""
    dtype = precision_of(X) if model.dtype is None else np.dtype(model.dtype)
    coef_shape = (X.shape[1], *family.class_shape)
    if math.prod(coef_shape) > _MOST_COEFFICIENTS:
        raise ValueError(
            f"The model has {math.prod(coef_shape):,} coefficients, and the limit is "
            f"{_MOST_COEFFICIENTS:,}. Drop the empty columns, or hash them into fewer."
        )
    intercept = bool(model.intercept and (not schema.encoder or schema.encoder.has_intercept))
    if family.has_cutpoints and not intercept:
        raise ValueError("Ordinal's cutpoints stand in for the intercept: do not leave that out.")
    start = model.start
    if family.is_joint and isinstance(start, Params):
        raise ValueError(f"For {type(family).__name__}, start= must be an earlier Fit.")
    start_shape = (X.shape[1] + family.n_auxiliary, *family.class_shape)
    columns = columns_of(X.shape[1], schema, terms)
    if (penalty := model.penalty) is not None:
        penalty = penalty.matched(columns)
        penalty = penalty.for_terms(None if terms is None else list(terms.values()), X.shape[1])
        penalty.check_shapes(coef_shape)
    if (bounds := model.bounds) is not None:
        bounds = bounds.matched(columns)
        bounds.check_shapes(coef_shape)
    return dataclasses.replace(
        model,
        family=cast_leaves(family, dtype),
        penalty=cast_leaves(penalty, dtype),
        bounds=cast_leaves(bounds, dtype),
        intercept=intercept,
        standardize=bool(model.standardize),
        start=None if start is None else as_start(start, start_shape, dtype),
        tol=as_float("tol", model.tol, dtype),
        dtype=dtype,
    )
