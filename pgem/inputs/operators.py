"""What the code that `expressions` writes calls. It needs formulaic, and is imported on demand."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas
from formulaic.transforms import stateful_transform

from pgem.results import warn


def _kind(values: Any) -> str:
    return np.asarray(values).dtype.kind


def _number(values: Any) -> Any:
    """Booleans count as 0 and 1."""
    return values * 1 if hasattr(values, "dtype") and _kind(values) == "b" else values


def _power(base: Any, exponent: Any) -> Any:
    """In floats, which cannot wrap around."""
    return (base * 1.0) ** _number(exponent)


def _logical(join: Callable[[Any, Any], Any], sign: str) -> Callable[[Any, Any], Any]:
    def joined(*sides: Any) -> Any:
        whole = all(_kind(side) in "biu" for side in sides)
        if whole and not all(np.isin(side, (0, 1)).all() for side in sides):
            warn(f"{sign} joins whole numbers bit by bit, unlike R's. Compare each with 0 first.")
            return join(*sides)
        return join(*(side != 0 for side in sides))

    return joined


@stateful_transform
def _as_fitted(value: Any, place: int, most_axes: int, _state: Any = None) -> Any:
    """A summary of the rows, such as a mean, keeps the value that it had in fitting."""
    if "value" not in _state:
        _state["value"] = np.asarray(value).tolist() if np.ndim(value) <= most_axes else None
    if (fitted := _state["value"]) is None:
        return value
    return np.array(fitted) if isinstance(fitted, list) else fitted


OPERATORS: dict[str, object] = {
    "_as_fitted": _as_fitted,
    "_both": _logical(operator.and_, "&"),
    "_either": _logical(operator.or_, "|"),
    "_is_in": lambda values, among: pandas.Series(values).isin(np.ravel(among).tolist()),
    "_negation": lambda values: values == 0,
    "_number": _number,
    "_power": _power,
    "_quotient": lambda a, b: _number(a) // _number(b),
    "_range": lambda a, b: list(range(a, b + 1) if a <= b else range(a, b - 1, -1)),
    "_remainder": lambda a, b: _number(a) % _number(b),
}
