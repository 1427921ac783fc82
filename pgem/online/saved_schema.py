"""A stream's labels, offset and formula as JSON, for a checkpoint."""

import dataclasses
from typing import Any

import numpy as np

from pgem.inputs.formulas.encoder import Encoder
from pgem.inputs.formulas.evaluation import Module
from pgem.inputs.formulas.syntax import Factor
from pgem.results import Schema

_RECORDS: dict[str, Any] = {"Factor": Factor, "Module": Module, "tuple": lambda *items: items}
_CONTAINERS: dict[str, Any] = {"dict": dict, "list": list, "array": lambda one: np.array(one[0])}


def schema_to_json(schema: Schema) -> dict[str, Any] | None:
    """None if there is nothing to keep but the names, which have their own entry."""
    classes = schema.classes
    numbered = classes is None or classes == tuple(range(len(classes)))
    if numbered and schema.encoder is None and not (schema.offset_source or schema.role_columns):
        return None
    encoder = None
    if schema.encoder is not None:
        # Functions cannot be saved. They are passed again, as context=, with the next rows.
        context = {k: v for k, v in schema.encoder.context.items() if not callable(v)}
        kept = dataclasses.replace(schema.encoder, context=context)
        names = (f.name for f in dataclasses.fields(kept) if f.name != "indicators")
        encoder = {name: _to_json(getattr(kept, name)) for name in names}
    columns = {"offset_source": schema.offset_source, "role_columns": _to_json(schema.role_columns)}
    return {"classes": _to_json(classes), "encoder": encoder, **columns}


def schema_from_json(saved: dict[str, Any] | None) -> Schema:
    if saved is None:
        return Schema()
    fields = saved["encoder"]
    encoder = fields and Encoder(**{name: _from_json(value) for name, value in fields.items()})
    classes = _from_json(saved["classes"])
    roles = _from_json(saved["role_columns"])
    return Schema(None, encoder, classes, saved["offset_source"], roles)


def _to_json(value: object) -> object:
    """Anything but a JSON scalar becomes a list that begins with its kind."""
    if isinstance(value, np.generic):
        return _to_json(value.item())
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, dict):
        return ["dict", *map(_to_json, value.items())]
    if isinstance(value, np.ndarray):
        return ["array", _to_json(value.tolist())]
    if isinstance(value, list) or (isinstance(value, tuple) and type(value).__name__ in _RECORDS):
        return [type(value).__name__, *map(_to_json, value)]
    raise ValueError(f"A checkpoint cannot hold {value!r:.60}: use text or numbers as levels.")


def _from_json(saved: Any) -> Any:
    if not isinstance(saved, list):
        return saved
    kind = saved[0]
    items = [_from_json(item) for item in saved[1:]]
    return _RECORDS[kind](*items) if kind in _RECORDS else _CONTAINERS[kind](items)
