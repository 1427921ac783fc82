"""R-style formulas, parsed by the optional formulaic."""

import warnings
from collections.abc import Mapping
from typing import Any

from pgem.families import Multinomial
from pgem.fitting import fit
from pgem.frames import columns_of
from pgem.results import Fit

_ROW_ARGUMENTS = ("trials", "weights", "offset", "clusters")


class Encoder:
    """Builds X and the offset from new rows as they were built for the fit."""

    def __init__(self, spec: Any, context: Mapping[str, Any], offset: str | None) -> None:
        self.spec, self.context, self.offset = spec, context, offset

    def __call__(self, data: Any, offset: Any) -> tuple[Any, Any]:
        from formulaic.errors import DataMismatchWarning

        if columns_of(data) is None:
            return data, offset
        with warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                X = self.spec.get_model_matrix(data, context=self.context)
            except DataMismatchWarning as unseen:
                raise ValueError(f"A category was not seen in fitting. {unseen}") from None
        return X, _column(data, self.offset if offset is None else offset)


def _column(data: Any, value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if value not in (columns := columns_of(data) or {}):
        raise ValueError(f"There is no column {value!r} among {list(columns)}.")
    return columns[value]


def fit_formula(
    formula: str, data: Any, *, context: Mapping[str, Any] | None = None, **options: Any
) -> Fit:
    """`fit` on the columns that `formula` makes from a pandas or Polars table.

    `trials`, `weights`, `offset` and `clusters` may name columns of `data`, and `context` holds any
    other name that the formula uses. A text response is a binomial whose last level is the
    success, or a multinomial with its levels in order. `predict` then takes raw tables. Missing
    values are an error, not dropped.

    >>> import pandas
    >>> data = pandas.DataFrame({"y": [5, 8], "arm": ["control", "drug"]})
    >>> pgem.fit_formula("y ~ arm", data, trials=10).names
    ('arm[T.drug]',)
    """
    try:
        import formulaic
    except ImportError as error:
        raise ImportError("Formulas need formulaic: install pgem's extra [formula].") from error

    context = dict(context or {})
    sides = formulaic.model_matrix(
        formula, data, context=context, na_action="raise", output="pandas"
    )
    if not hasattr(sides, "lhs"):
        raise ValueError(f"The formula needs a response, as in 'y ~ {formula}'.")
    y, X = sides.lhs, sides.rhs
    is_factor = len(y.model_spec.terms) == 1 and y.shape[1] == 2
    if is_factor and not isinstance(options.get("family"), Multinomial):
        y = y.iloc[:, 1]
    offset = options.get("offset")
    encoder = Encoder(X.model_spec, context, offset if isinstance(offset, str) else None)
    options |= {name: _column(data, options[name]) for name in _ROW_ARGUMENTS if name in options}
    result = fit(
        X.drop(columns="Intercept", errors="ignore"),
        y,
        intercept="Intercept" in X.columns,
        **options,
    )
    return result.replace(encoder=encoder)
