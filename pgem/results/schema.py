"""What a result remembers of the table that it came from."""

from collections.abc import Hashable
from typing import Any, NamedTuple, Self

Names = tuple[str, ...] | None
Labels = tuple[Hashable, ...] | None
Roles = tuple[tuple[str, str], ...]
Encoder = Any  # an `inputs.formulas.encoder.Encoder`, which results only carry


class Schema(NamedTuple):
    """Made once, when data are first read, and used to read all later rows in the same way."""

    names: Names = None  # of the columns of X
    encoder: Encoder | None = None  # of a formula
    classes: Labels = None
    offset_source: bool | str = False  # whether there was an `offset=`, or its column's name
    role_columns: Roles = ()  # the columns that `trials=` and `weights=` named
    zero_part: Any = None  # the `Schema` of `zero=`


class Described:
    """A pytree that has the fields of a `Schema` among its static ones, or all that can apply."""

    @property
    def schema(self) -> Schema:
        return Schema._make(getattr(self, name, None) for name in Schema._fields)

    def described(self, schema: Schema) -> Self:
        own = {name: value for name, value in schema._asdict().items() if hasattr(self, name)}
        return self.replace(**own)  # type: ignore[attr-defined]

    def unnamed(self) -> Self:
        """Without the names, on which no program depends."""
        return self.described(Schema())
