"""What the code that `expressions` writes calls. It needs formulaic, and is imported on demand."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas
from formulaic.transforms import stateful_transform


def _kind(values: Any) -> str:
    return np.asarray(values).dtype.kind


def _number(values: Any) -> Any:
    """Booleans count as 0 and 1."""
    return values * 1 if hasattr(values, "dtype") and _kind(values) == "b" else values


def _power(base: Any, exponent: Any) -> Any:
    """In floats, which cannot wrap around."""
    return (base * 1.0) ** _number(exponent)


def _arithmetic(operation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Whole numbers stay whole, unless they would wrap around."""

    def applied(*sides: Any) -> Any:
        left, right = map(_number, sides)
        result = operation(left, right)
        if not hasattr(result, "dtype") or _kind(result) not in "iu":
            return result
        rounded = operation(left * 1.0, right * 1.0)
        limits = np.iinfo(np.asarray(result).dtype)
        fits = (rounded >= limits.min / 2) & (rounded <= limits.max / 2)
        return result if np.all(fits) else rounded

    return applied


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
    "_both": lambda a, b: (a != 0) & (b != 0),
    "_difference": _arithmetic(operator.sub),
    "_either": lambda a, b: (a != 0) | (b != 0),
    "_is_in": lambda values, among: pandas.Series(values).isin(np.ravel(among).tolist()),
    "_negation": lambda values: values == 0,
    "_number": _number,
    "_power": _power,
    "_product": _arithmetic(operator.mul),
    "_quotient": lambda a, b: _number(a) // _number(b),
    "_range": lambda a, b: list(range(a, b + 1) if a <= b else range(a, b - 1, -1)),
    "_remainder": lambda a, b: _number(a) % _number(b),
    "_sum": _arithmetic(operator.add),
}
