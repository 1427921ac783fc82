"""The random part of the predictor, in rows that are given after the fit."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pgem.inputs import Data, RowOptions, read_rows_of
from pgem.inputs.arguments import Features
from pgem.inputs.arrays.padding import padded_rows
from pgem.inputs.tables.missing import any_missing
from pgem.inputs.tables.table import Table, read_table
from pgem.mixed.formulas import needed_columns
from pgem.mixed.groupings import Grouping, as_groupings
from pgem.mixed.precision import row_variances
from pgem.mixed.result import ByGrouping, MixedFit, RandomEffects
from pgem.numerics import einsum, is_traced, matmul, ratio, root_of, sum_of
from pgem.numerics.arrays import on_host
from pgem.numerics.differentiation import Operator
from pgem.numerics.pytree import Pytree, static
from pgem.results import Fit

Unknown = Literal["zero", "average"]
Random = Mapping[str, Grouping] | Unknown | None


class RandomRows(Pytree):
    """A row whose index is -1 has no mode, and is treated as `unknown` says, or else gives NaN."""

    groupings: tuple[Grouping, ...]  # in the order of `fit.random`
    unknown: Unknown | None = static()

    @classmethod
    def of(
        cls,
        fit: object,
        X: Features,
        n: int,
        random: Random = None,
        new_levels: Unknown | None = None,
        live: np.ndarray | bool = True,
    ) -> Self | None:
        """None if there is no random part. Only the `live` rows must have a level."""
        if not isinstance(fit, MixedFit):
            if random is not None or new_levels is not None:
                raise ValueError("random= and new_levels= are only for a result of fit_mixed.")
            return None
        for name, word in (("random", random), ("new_levels", new_levels)):
            given = word is not None and not (name == "random" and isinstance(word, Mapping))
            if given and not (isinstance(word, str) and word in ("zero", "average")):
                raise ValueError(f'{name} must be "zero" or "average", not {word!r:.60}.')
        if random == "zero":
            return None
        table = read_table(X) if fit.random_terms else None
        if random == "average":
            groupings = _without_levels(fit, table, n)
        elif random is None and table is not None:
            groupings = _of_table(fit, table, n, live & (new_levels is None))
        else:
            groupings = _as_fitted(fit, random, n, live & (new_levels is None))
        copies = tuple(own.copied(fit.coef.dtype) for own in groupings)
        return cls(copies, "average" if random == "average" else new_levels)

    def padded(self, n: int) -> Self:
        return jax.tree.map(lambda values: padded_rows(values, n, values.dtype), self)

    def _each(self, effects: ByGrouping) -> Iterable[tuple[Grouping, Array, RandomEffects]]:
        for own, fitted in zip(self.groupings, effects.values(), strict=True):
            yield own, own.columns(fitted.root.dtype), fitted

    def shift(self, effects: ByGrouping) -> Array:
        """(n,) the part of eta that the modes give."""
        blank = np.nan if self.unknown is None else 0
        return sum_of(
            jnp.where(own.known, jnp.sum(z.T * fitted.modes[own.codes], axis=1), blank)
            for own, z, fitted in self._each(effects)
        )

    def spread(self, effects: ByGrouping) -> Array | None:
        """(n,) the standard deviation of the part that is averaged over, if any is."""
        return root_of(self._unknown_variance(effects)) if self.unknown == "average" else None

    def _unknown_variance(self, effects: ByGrouping) -> Array:
        return sum_of(
            jnp.where(own.known, 0, jnp.sum(matmul(fitted.root.T, z) ** 2, axis=0))
            for own, z, fitted in self._each(effects)
        )

    def predictions(
        self, fit: Fit, fixed: Array, moves: Array, *, link: bool
    ) -> tuple[Array, Array, Operator]:
        """eta, its variance, and the mean as a function of it.

        `fixed` is the rest of eta, and `moves` its derivatives along the fit's `cov_root`. Where
        effects are averaged over, the error of their spread counts as the change in eta that would
        move the mean as much.
        """
        assert isinstance(fit, MixedFit)
        eta = fixed + self.shift(fit.random)
        spread = self.spread(fit.random)
        moves += self.shift_moves(fit.random)
        mean: Operator = (lambda eta: eta) if link else fit.family.mean
        if spread is not None and not link:
            mean = partial(fit.family.mean_under_normal, spread=spread)
            ones = jnp.ones_like(eta)
            by_eta = jax.jvp(mean, (eta,), (ones,))[1]
            by_spread = jax.jvp(partial(fit.family.mean_under_normal, eta), (spread,), (ones,))[1]
            worth = ratio(by_spread, 2 * spread * by_eta)
            moves += worth[:, None] * self.variance_moves(fit.random)
        return eta, jnp.sum(moves**2, axis=1) + self.own_variance(fit), mean

    def own_variance(self, fit: Fit) -> Array:
        """(n,) of the random part of eta, given the other parameters."""
        assert isinstance(fit, MixedFit) and fit.precision is not None
        order = fit.precision.pattern.order
        values = [matmul(fitted.root.T, z) * own.known for own, z, fitted in self._each(fit.random)]
        ordered = jnp.concatenate([values[i] for i in order])
        variance = row_variances(fit.precision, ordered, [self.groupings[i].codes for i in order])
        if self.unknown == "zero":  # a new level has an effect of its own, of which 0 is a guess
            variance += self._unknown_variance(fit.random)
        return variance

    def shift_moves(self, effects: ByGrouping) -> Array:
        """Of `shift`, along the fit's `cov_root`."""
        return sum_of(
            einsum("kn,nkp->np", z * own.known, fitted.mode_moves[own.codes])
            for own, z, fitted in self._each(effects)
        )

    def variance_moves(self, effects: ByGrouping) -> Array:
        """Of the square of `spread`."""
        return 2 * sum_of(
            einsum("kn,jn,kjp->np", z * ~own.known, matmul(fitted.root.T, z), fitted.root_moves)
            for own, z, fitted in self._each(effects)
        )


def rows_with_response(
    fit: Fit,
    rows: tuple[Features, ...],
    options: RowOptions,
    random: Random,
    new_levels: Unknown | None,
) -> tuple[Data, RandomRows | None]:
    """`read_rows_of`, and the random part of those rows."""
    needed = []
    if isinstance(fit, MixedFit) and fit.random_terms and rows:
        rows = rows[1:] if isinstance(rows[0], str) else rows
        if random is None and new_levels is None and (table := read_table(rows[0])):
            needed = needed_columns(fit.random_terms, table)
    data = read_rows_of(fit, rows, options, needed=needed)
    known = data.weights is not None and isinstance(fit, MixedFit) and not is_traced(data.weights)
    live = on_host(data.weights) > 0 if known else True
    return data, RandomRows.of(fit, rows[0], data.shape[0], random, new_levels, live)


def drawn(key: Array, groupings: list[Grouping], effects: ByGrouping) -> Array:
    """(n,) the random part of eta, with new effects for every level."""

    def of(own: Grouping, root: Array, key: Array) -> Array:
        draws = matmul(root, jax.random.normal(key, (own.width, own.size), root.dtype))
        part = jnp.sum(own.columns(root.dtype) * draws[:, own.codes], axis=0)
        return jnp.where(own.known, part, np.nan)

    roots = [fitted.root for fitted in effects.values()]
    return sum_of(map(of, groupings, roots, jax.random.split(key, len(groupings))))


def to_draw(fit: Fit, X: Features, n: int, random: Random) -> list[Grouping]:
    """The groupings of these rows, whose levels need not be those that were fitted."""
    if not isinstance(fit, MixedFit):
        RandomRows.of(fit, X, n, random)
        return []
    if random is not None or not fit.random_terms or (table := read_table(X)) is None:
        groupings = _matched(fit, random, n)
    else:
        groupings = []
        for term in fit.random_terms:
            labelled = ~any_missing([table[name] for name in term.factors], n)
            levels, index = term.occurring(table, labelled)
            groupings += [term.grouping(table, index, max(len(levels[0]), 1))[0]]
    return [own.copied(fit.coef.dtype) for own in groupings]


def _of_table(fit: MixedFit, table: Table, n: int, required: np.ndarray | bool) -> list[Grouping]:
    """A row that lacks a value gives NaN, and so is not `required` to have a level."""
    names = [*fit.encoder.columns_for(response=False)] if fit.encoder else []
    if fit.zero_part and fit.zero_part.encoder:
        names += fit.zero_part.encoder.columns
    needed = [table[name] for name in names]
    if fit.n_dropped is not None:
        needed += needed_columns(fit.random_terms, table)
        # For want of these, too, the fit may have dropped all the rows of a level.
        others = [*(fit.encoder.columns if fit.encoder else ()), *dict(fit.role_columns).values()]
        needed += [table[name] for name in others if name in table.names]
    required = required & ~any_missing(needed, n)
    return [
        term.grouping(table, term.fitted_levels(table, required), len(term.levels[0]))[0]
        for term in fit.random_terms
    ]


def _without_levels(fit: MixedFit, table: Table | None, n: int) -> list[Grouping]:
    none = np.full(n, -1)
    if table is not None:
        return [term.grouping(table, none, len(term.levels[0]))[0] for term in fit.random_terms]
    if any(own.names != ("(Intercept)",) for own in fit.random.values()):
        raise ValueError(
            "To average over random slopes, pass random= with their design and an index of -1, and "
            'new_levels="average".'
        )
    return [Grouping(none, len(own.levels)) for own in fit.random.values()]


def _matched(fit: MixedFit, random: Random, n: int) -> list[Grouping]:
    if not isinstance(random, Mapping) or random.keys() != fit.random.keys():
        raise ValueError(
            f"These rows need random=, with a Grouping for each of {list(fit.random)}. Only a "
            'prediction takes random="zero" or "average" instead.'
        )
    groupings = as_groupings(random, n)
    for name, own in fit.random.items():
        if groupings[name].design is None and own.names != ("(Intercept)",):
            raise ValueError(f"random[{name!r}] needs its design, as in the fit.")
        if groupings[name].width != len(own.names):
            raise ValueError(
                f"random[{name!r}] has {groupings[name].width} columns, but the fit has "
                f"{len(own.names)}."
            )
    return [groupings[name] for name in fit.random]


def _as_fitted(
    fit: MixedFit, random: Random, n: int, required: np.ndarray | bool
) -> list[Grouping]:
    groupings = []
    for (name, fitted), given in zip(fit.random.items(), _matched(fit, random, n), strict=True):
        groupings.append(own := given.replace(size=len(fitted.levels)))
        if not is_traced(own.index) and np.any(new := required & ~own.known):
            row = int(new.argmax())
            raise ValueError(
                f"The index of {name!r} is {own.index[row]} at row {row}, but the fit has levels "
                f'0 to {own.size - 1}. Pass new_levels="zero" or "average" for such rows.'
            )
    return groupings
