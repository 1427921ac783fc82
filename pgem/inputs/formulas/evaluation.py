"""Evaluating a formula's terms and coding its factors, by the optional formulaic.

It is only ever given a pandas frame of the rows and columns in use, so every kind of table takes
the same route.
"""

import builtins
import contextlib
import importlib
import re
import threading
import warnings
from collections.abc import Hashable, Iterator, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from pgem.inputs.formulas.expressions import FUNCTION, alias
from pgem.inputs.formulas.syntax import Factor, Term
from pgem.inputs.tables.columns import read_column

Frame = Any  # of pandas

_FILTERS = threading.RLock()


@contextlib.contextmanager
def own_filters() -> Iterator[None]:
    """Filters are global, so two threads that restored them out of turn would leave one behind."""
    with _FILTERS, warnings.catch_warnings():
        yield


class Module(NamedTuple):
    """Stands for a module among a formula's names, since a module cannot be pickled."""

    name: str


class Evaluator(NamedTuple):
    formula: str
    terms: tuple[Term, ...]
    context: Mapping[str, object]

    def _environment(self) -> dict[str, object]:
        from formulaic.transforms import TRANSFORMS

        from pgem.inputs.formulas.operators import OPERATORS
        from pgem.inputs.formulas.transforms import FUNCTIONS

        names = vars(builtins) | TRANSFORMS | FUNCTIONS | OPERATORS
        names |= {
            name: importlib.import_module(value.name) if isinstance(value, Module) else value
            for name, value in self.context.items()
        }
        names |= {alias(name): names[name] for name in self.context}
        return names | {FUNCTION + name: value for name, value in names.items()}

    def model_matrix(
        self,
        frame: Frame,
        transforms: dict[str, Any],
        levels: Mapping[str, tuple[Hashable, ...]],
        sparse: bool,
    ) -> Any:
        from formulaic import ModelSpec, SimpleFormula
        from formulaic.parser import types

        terms = [
            types.Term(types.Factor(f.code, eval_method=f.method) for f in t) for t in self.terms
        ]
        kind = types.Factor.Kind.CATEGORICAL
        spec = ModelSpec(
            SimpleFormula(terms, _ordering="none"),
            na_action="ignore",  # type: ignore[arg-type]
            output="sparse" if sparse else "numpy",
            transform_state=transforms,
            encoder_state={code: (kind, {"categories": list(v)}) for code, v in levels.items()},
        )
        with self._explained():
            return spec.get_model_matrix(frame, context=self._environment())

    def evaluate(self, factor: Factor, frame: Frame, transforms: dict[str, Any]) -> Any:
        from formulaic.utils.stateful_transforms import stateful_eval

        names = self._environment() | dict(frame.items())
        if factor.method == "lookup":
            return names[factor.code]
        with self._explained():
            value = stateful_eval(factor.code, names, None, transforms, None)
        if (
            "categorical"
            in str(getattr(getattr(value, "__formulaic_metadata__", 0), "kind", "")).lower()
        ):
            return read_column(factor.text, value.__wrapped__).as_levels()
        return getattr(value, "__wrapped__", value)

    def names(self, spec: Any) -> tuple[str, ...]:
        names = []
        for term, made in zip(self.terms, spec.structure, strict=True):
            texts = {factor.code: factor.text for factor in term}
            codes = "|".join(map(re.escape, sorted(texts, key=len, reverse=True)))
            names += [re.sub(codes, lambda m, own=texts: own[m[0]], name) for name in made.columns]  # type: ignore[misc]
        return tuple(names)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        from formulaic.errors import DataMismatchWarning

        with own_filters(), np.errstate(all="ignore"):  # a check names any NaN
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                yield
            except DataMismatchWarning as unseen:
                found = str(unseen).partition(": ")[2].partition(". They")[0]
                raise ValueError(f"In {self.formula!r}, {found} was not seen in fitting.") from None
            except Exception as error:  # a formula can call anything
                reason = str(error)
                for factor in dict.fromkeys(factor for term in self.terms for factor in term):
                    reason = reason.replace(factor.code, factor.text)
                raise ValueError(f"The formula {self.formula!r} failed. {reason}") from error


def levels_in(spec: Any) -> dict[str, tuple[Hashable, ...]]:
    """Those of each factor in one of formulaic's `ModelSpec`s."""
    states = {code: state for code, (_, state) in spec.encoder_state.items()}
    return {code: tuple(s["categories"]) for code, s in states.items() if "categories" in s}


def needed(context: Mapping[str, object], factors: list[Factor]) -> dict[str, object]:
    """The part of `context` that the factors mention, so that the rest need not be pickled."""
    words = {word.removeprefix(FUNCTION) for factor in factors for word in factor.words}
    return {
        name: Module(value.__name__) if isinstance(value, ModuleType) else value
        for name, value in context.items()
        if name in words
    }
