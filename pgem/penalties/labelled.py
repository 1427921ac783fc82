"""Settings that give a value for each column by its name: a dict, or a Series with text labels."""

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pgem.numerics.arrays import Setting, as_leaf, namespace_of
from pgem.numerics.warning import warn


class Columns(NamedTuple):
    """Those of X."""

    size: int
    names: Sequence[str] | None = None
    terms: Mapping[str, int] | None = None  # how many columns each term of a formula makes

    @property
    def places(self) -> dict[str, range]:
        """Of each term, and then of each column."""
        ends = np.cumsum([0, *(self.terms or {}).values()]).tolist()
        of_terms = dict(zip(self.terms or {}, map(range, ends, ends[1:]), strict=False))
        return of_terms | {name: range(j, j + 1) for j, name in enumerate(self.names or ())}


def by_label(value: Any) -> dict[str, Any] | None:
    """None if it has no labels. A Series keeps its order, for an X that has no names."""
    if isinstance(value, Mapping):
        return {str(label): item for label, item in value.items()}
    labels = getattr(value, "index", None)
    is_series = hasattr(labels, "equals") and value.ndim == 1 and value.index.is_unique
    if is_series and len(value) and all(isinstance(label, str) for label in value.index):
        return OrderedDict(value.items())
    return None


def as_setting(name: str, value: object) -> Setting:
    """One pytree leaf, or a leaf for each label."""
    if (labelled := by_label(value)) is None:
        return as_leaf(name, value)
    return type(labelled)((label, as_leaf(name, item)) for label, item in labelled.items())


def in_order(
    name: str, setting: Setting, columns: Columns, default: Callable[[int], float] | None
) -> Setting:
    """As an array. A column that is not named gets its `default`, if there is one."""
    if not isinstance(setting, dict):
        return setting
    places = columns.places
    values: list[Any] = [None] * columns.size
    unknown = [label for label in setting if label not in places]
    if unknown and isinstance(setting, OrderedDict) and len(setting) == columns.size:
        if places:
            warn(f"{name} names {unknown[0]!r}, which is no column, so it is matched by position.")
        values = list(setting.values())
    elif unknown:
        among = f"among {list(places)[:40]}" if places else "in an X without names"
        raise ValueError(f"{name} names {unknown[0]!r}, but there is no such column {among}.")
    else:
        for label in (label for label in places if label in setting):
            values[places[label].start : places[label].stop] = [setting[label]] * len(places[label])
    for j in (j for j, value in enumerate(values) if value is None):
        if default is None:
            raise ValueError(
                f"{name} has no value for the column {(columns.names or values)[j]!r}."
            )
        values[j] = default(j)
    xp = namespace_of(values)
    return xp.stack(xp.broadcast_arrays(*values))
