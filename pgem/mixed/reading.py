"""Reading the rows and the groupings of a mixed model, and naming its result by them."""

import dataclasses
import itertools
from collections import OrderedDict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jax import Array

from pgem.inputs import Data, Inputs, Model, Source, read
from pgem.inputs.tables.columns import Column
from pgem.inputs.tables.missing import any_missing
from pgem.inputs.tables.table import table_for_formula
from pgem.mixed import formulas
from pgem.mixed.formulas import RandomTerm
from pgem.mixed.groupings import Grouping, as_groupings
from pgem.mixed.laplace import entries
from pgem.mixed.pattern import enclosing_levels
from pgem.mixed.result import MixedFit
from pgem.numerics import is_traced
from pgem.numerics.arrays import on_host, stays_on_device
from pgem.numerics.settings import usual_promotion
from pgem.results import Status, warn

# Each parameter takes one derivative of the gradient, and a column of a dense matrix.
_MOST_PARAMETERS = 2048
_MOST_POINTS = 100
_MOST_NODES = 10_000


class MixedRows(NamedTuple):
    data: Data
    groupings: dict[str, Grouping]
    formula: str | None = None
    terms: tuple[RandomTerm, ...] = ()
    names: tuple[tuple[str, ...], ...] = ()  # of each term's columns


def read_mixed(source: Source, model: Model, random: Mapping[str, Grouping] | None) -> MixedRows:
    if isinstance(source.X, str):
        return _by_formula(source, model, random)
    groupings = as_groupings(random)
    needed = [
        Column(f"random[{name!r}]", values)
        for name, own in groupings.items()
        for values in (own.index, own.design)
        if values is not None
    ]
    data = read(dataclasses.replace(source, needed=tuple(needed)), model)
    return MixedRows(data, as_groupings(random, data.shape[0]))


def _by_formula(source: Source, model: Model, random: object) -> MixedRows:
    if random is not None:
        raise ValueError("A formula has its own random terms: leave random= out.")
    table = table_for_formula(source.y)
    fixed, unlearnt = formulas.parse(source.X, table, source.context)
    needed = formulas.needed_columns(unlearnt, table)
    data = read(dataclasses.replace(source, X=fixed, y=table, needed=tuple(needed)), model)
    live = np.zeros(table.n_rows, bool)
    live[live_rows(data)] = True
    live &= ~any_missing(needed, table.n_rows)
    terms, indices = zip(*(term.learn(table, live) for term in unlearnt), strict=True)
    made = [
        term.grouping(table, index, len(term.levels[0]), live)
        for term, index in zip(terms, indices, strict=True)
    ]
    groupings = {term.name: own for term, (own, _) in zip(terms, made, strict=True)}
    return MixedRows(data, groupings, source.X, terms, tuple(names for _, names in made))


def live_rows(data: Data) -> np.ndarray | slice:
    """The rows that may have a weight."""
    unknown = data.weights is None or is_traced(data.weights)
    return slice(None) if unknown else on_host(data.weights) > 0


def require_size(data: Data, groupings: list[Grouping], points: object) -> None:
    if not isinstance(points, int | np.integer) or not 1 <= points <= _MOST_POINTS:
        raise ValueError(
            f"quadrature must be a whole number from 1 to {_MOST_POINTS} (static under jit), not "
            f"{points!r}."
        )
    if points > 1 and len(groupings) > 1:
        raise ValueError(
            "With several groupings the integral does not factorise: use quadrature=1."
        )
    if (nodes := int(points) ** groupings[0].width) > _MOST_NODES:
        raise ValueError(
            f"quadrature={points} makes {nodes:,} nodes for {groupings[0].width} effects, and the "
            f"limit is {_MOST_NODES:,}. Use fewer."
        )
    size = data.shape[1] + sum(k * (k + 1) // 2 for own in groupings for k in own.blocks)
    if size > _MOST_PARAMETERS:
        raise ValueError(
            f"The model has {size:,} fixed effects and covariances, and the limit is "
            f"{_MOST_PARAMETERS:,}. Make a factor with many levels a grouping: (1 | factor)."
        )


def explain_if_invalid(status: Array, rows: MixedRows, inputs: Inputs) -> None:
    if is_traced(status) or on_host(status) != Status.INVALID_INPUT:
        return
    with usual_promotion():
        if not inputs.valid(inputs.design.finite_rows()):
            rows.data.explain()
        for name, grouping in rows.groupings.items():
            for check in grouping.checks(name, inputs):
                if message := check.message():
                    raise ValueError(message)
    rows.data.explain()


def require_distinct(rows: MixedRows) -> None:
    """Of two groupings that split the rows alike, only the sum of the variances is identified."""
    live = live_rows(rows.data)
    at_hand = {name: own for name, own in rows.groupings.items() if not stays_on_device(own)}
    for (first, one), (second, other) in itertools.combinations(at_hand.items(), 2):
        a, b = (np.asarray(own.codes)[live] for own in (one, other))
        if enclosing_levels(a, b, one.size) is None or enclosing_levels(b, a, other.size) is None:
            continue
        designs = [
            np.ones((len(a), 1)) if g.design is None else np.asarray(g.design)[live]
            for g in (one, other)
        ]
        if any(np.array_equal(x, z) for x in designs[0].T for z in designs[1].T):
            raise ValueError(
                f"The groupings {first!r} and {second!r} split the rows in the same way, so their "
                "variances cannot be told apart. Leave one out."
            )


def warn_unless_identified(rows: MixedRows) -> None:
    live = live_rows(rows.data)
    for name, own in rows.groupings.items():
        if own.design is not None and not stays_on_device(own) and not _is_identified(own, live):
            warn(
                f"The data cannot tell apart the variances and correlations of {name!r}, so some "
                "are arbitrary. A slope needs a column that varies within the levels and repeats "
                "no other."
            )


def _is_identified(grouping: Grouping, live: np.ndarray | slice) -> bool:
    """Whether each change of the covariance changes that of some level's predictors."""
    design = np.nan_to_num(np.asarray(grouping.design, float)[live])
    blocks = np.split(design, np.cumsum(grouping.blocks)[:-1], axis=1)
    if any(
        np.linalg.matrix_rank(own / np.linalg.norm(own, axis=0).clip(1e-300)) < own.shape[1]
        for own in blocks
    ):
        return False
    z = np.hstack([np.linalg.qr(own)[0] for own in blocks]).T
    grams = np.array([[np.bincount(grouping.codes[live], a * b) for a in z] for b in z])
    i, j = entries(grouping.blocks)
    products = np.einsum("abl,cdl->abcd", grams, grams)
    overlaps = products[i[:, None], i, j[:, None], j] + products[i[:, None], j, j[:, None], i]
    scale = np.sqrt(overlaps.diagonal()).clip(1e-300)
    return bool(np.linalg.eigvalsh(overlaps / scale / scale[:, None])[0] > 1e-12)


def named(fit: MixedFit, rows: MixedRows) -> MixedFit:
    random = OrderedDict()
    for i, (name, grouping) in enumerate(rows.groupings.items()):
        numbered = tuple(f"z{j}" for j in range(grouping.width))
        names = ("(Intercept)",) if grouping.design is None else numbered
        random[name] = fit.random[str(i)].replace(
            levels=rows.terms[i].labels if rows.terms else range(grouping.size),
            names=rows.names[i] if rows.terms else names,
            blocks=grouping.blocks,
        )
    return fit.replace(random=random, formula=rows.formula, random_terms=rows.terms)
