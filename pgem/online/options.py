"""The model that `fit_stream` was asked for, as online EM and exact passes each need it."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
from jax.typing import ArrayLike, DTypeLike

from pgem.families import Binomial, Family
from pgem.inputs import Data, Model
from pgem.inputs.reading import columns_of
from pgem.objective import Firth
from pgem.online import updates
from pgem.online.batches import Layout
from pgem.online.rereading import Rereader
from pgem.online.state import OnlineState, PassState, Schedule
from pgem.penalties import Penalty
from pgem.results import Fit, Params, Schema


class Options(NamedTuple):
    """The arguments of `online.init` that were given."""

    family: Family | None
    penalty: Penalty | None
    intercept: bool | None
    standardize: bool | None
    schedule: Schedule | None
    burn_in: int | None
    start: Params | Fit | None
    expected_rows: ArrayLike | None
    dtype: DTypeLike | None

    @property
    def model(self) -> Model:
        dtype = self.dtype and jax.dtypes.canonicalize_dtype(self.dtype)
        return Model(self.family or Binomial(), intercept=self.intercept is not False, dtype=dtype)

    def reader(
        self,
        opened: Callable[[], Iterator[object]],
        layout: Layout,
        state: OnlineState | PassState | None,
        advanced: Callable[[int], None],
    ) -> Rereader:
        """For exact passes. The `state` supplies whatever of the model was not given."""
        if self.schedule is not None or self.burn_in is not None:
            raise ValueError(
                "schedule= and burn_in= are for online EM: not for tol= or this width."
            )
        settings = {"dtype": None if state is None else state.params.coef.dtype} | {
            name: getattr(state, name, None)
            for name in ("family", "penalty", "intercept", "standardize")
        }
        own = self._replace(**{k: v for k, v in settings.items() if getattr(self, k) is None})
        if isinstance(own.penalty, Firth):
            own.penalty.require_separable("A stream")
        start = state.params if isinstance(state, OnlineState) else own.start
        model = dataclasses.replace(
            own.model, penalty=own.penalty, standardize=bool(own.standardize), start=start
        )
        reader = Rereader(
            opened, layout, model, Schema() if state is None else state.schema, advanced
        )
        reader.state = state if isinstance(state, PassState) else None
        return reader

    def state_for(self, first: Data) -> OnlineState:
        columns = columns_of(first.shape[1], first.schema, first.terms)
        return updates.init(
            first.shape[1],
            family=first.model.family,
            penalty=self.penalty and self.penalty.matched(columns),
            intercept=first.model.intercept,
            schedule=self.schedule,
            burn_in=self.burn_in,
            start=self.start,
            expected_rows=0 if self.expected_rows is None else self.expected_rows,
            dtype=first.dtype,
        ).described(first.schema)
