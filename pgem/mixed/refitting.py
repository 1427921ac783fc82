"""Back from a `MixedFit` and its rows to the problem that it solved, for reports."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from pgem.fitting import fit_inputs
from pgem.inputs import Data, Inputs, RowOptions
from pgem.inputs.arguments import Features, as_start
from pgem.mixed import fitting, search
from pgem.mixed.binding import Whitening
from pgem.mixed.groupings import Grouping
from pgem.mixed.laplace import Marginal
from pgem.mixed.pattern import Pattern, analyse
from pgem.mixed.reading import live_rows
from pgem.mixed.result import MixedFit
from pgem.mixed.rows import Random, rows_with_response
from pgem.numerics import eps
from pgem.numerics.control import is_eager
from pgem.results import Fit, Status
from pgem.solvers import Search


class Optimum(NamedTuple):
    marginal: Marginal
    basis: Whitening
    limits: search.Limits
    state: search.SearchState


@dataclasses.dataclass(frozen=True)
class OwnModel:
    """A mixed fit, the rows that are given as its own, and the optimum on those rows."""

    fit: MixedFit
    data: Data
    inputs: Inputs
    groupings: list[Grouping]
    pattern: Pattern
    optimum: Optimum

    @classmethod
    def of(
        cls,
        method: str,
        fit: MixedFit,
        rows: tuple[Features, ...],
        options: RowOptions,
        random: Random,
    ) -> Self:
        if not is_eager() or isinstance(random, str):
            raise ValueError(
                f"{method} of a mixed fit must be a plain call, outside jit and vmap. Its random= "
                "is only for the groupings of a fit to arrays."
            )
        data, groups = rows_with_response(fit, rows, options, random, None)
        assert groups is not None
        pairs = zip(groups.groupings, fit.random.values(), strict=True)
        groupings = [given.replace(correlated=own.blocks) for given, own in pairs]
        inputs, pattern = data.inputs(), analyse(groupings, live_rows(data))
        bare = fit.unnamed()
        plain = Fit(**{field.name: getattr(bare, field.name) for field in dataclasses.fields(Fit)})
        marginal, basis, limits, state, _ = fitting.begin(
            inputs.replace(start=as_start(fit, fit.coef.shape, data.dtype)),
            groupings,
            pattern,
            plain,
            [own.root for own in fit.random.values()],
            Search.of(None, fitting.MAX_ITER).max_iter,
            points=fit.quadrature,
            covariance=None,
        )
        if int(state.status) == Status.INVALID_INPUT:
            data.explain()
        state = search.descend(marginal, limits, state)
        return cls(fit, data, inputs, groupings, pattern, Optimum(marginal, basis, limits, state))

    @property
    def reproduces_fit(self) -> bool:
        found, fitted = float(self.optimum.state.point.value), float(self.fit.objective)
        return abs(found - fitted) < 0.01 + 64 * eps(self.fit.coef) * abs(fitted)

    def without(self, dropped: np.ndarray) -> MixedFit:
        """The fit without these of its parameters."""
        inputs = self.inputs.replace(dropped=dropped)
        given = inputs, self.groupings, self.pattern, fit_inputs(inputs, Search.of())
        return fitting.solve(
            *given,
            None,
            Search.of(None, fitting.MAX_ITER).max_iter,
            points=self.fit.quadrature,
            covariance=None,
        )
