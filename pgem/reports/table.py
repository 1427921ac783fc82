"""The one table in which every report is shown."""

import html
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax.typing import ArrayLike

from pgem.inputs.tuning import FEWEST_LEVELS
from pgem.numerics import is_traced
from pgem.numerics.pytree import Pytree
from pgem.results.batches import Batched

_P_VALUES = ("Pr(>|z|)", "Pr(>|t|)", "p_value")
_FORMATS = dict.fromkeys(("z value", "t value", "R-hat", "Missing"), ".3f")
_FORMATS |= dict.fromkeys(("ESS", "df"), ".0f") | dict.fromkeys(_P_VALUES, ".3g")
# These are compared by their differences.
_TOTALS = ("log_likelihood", "deviance", "aic", "statistic")
_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
_LEGEND = "Significance: *** below 0.001, ** below 0.01, * below 0.05, . below 0.1."
# Of a table with a line for each row of the data, only so many are shown at either end.
_SHOWN_ROWS = 5
_FOLDED = "A long factor is shown as one line. `to_frame()` has its levels."

Folds = Sequence[tuple[int, int, str]]  # rows that are shown as one: start, stop and title


class Summary(str):
    """A table of numbers: text, HTML in a notebook, or `to_frame()`.

    `terms` holds its row names, and `columns` its numbers by title.

    >>> list(pgem.summary(pgem.fit([[0], [1]], [5, 8], trials=10)).columns)
    ['Estimate']
    """

    terms: Sequence[object]
    columns: dict[str, np.ndarray]
    heading: str
    notes: list[str]
    folded: Folds = ()

    @classmethod
    def of(
        cls,
        heading: str,
        terms: Sequence[object],
        columns: Mapping[str, ArrayLike],
        notes: Sequence[str] = (),
        folded: Folds = (),
    ) -> Self:
        numbers = {title: np.asarray(values, float) for title, values in columns.items()}
        titles, *rows = cells = _cells(terms, numbers, folded)
        notes = [_FOLDED, *notes] if folded else notes
        if "" in titles[1:] and any(row[titles.index("", 1)] for row in rows):
            notes = [_LEGEND, *notes]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        aligned = [str.rjust if title else str.ljust for title in titles]
        lines = [
            "  ".join(
                f(cell, width) for f, cell, width in zip(aligned, row, widths, strict=True)
            ).rstrip()
            for row in cells
        ]
        text = cls("\n".join([heading, "", *lines, "", *notes]).rstrip())
        text.heading = heading
        text.terms = terms
        text.columns = numbers
        text.notes = list(notes)
        text.folded = folded
        return text

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: Sequence[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        titles, *rows = _cells(self.terms, self.columns, self.folded)
        body = "".join(f"<tr>{tagged('th', row[:1])}{tagged('td', row[1:])}</tr>" for row in rows)
        head = f"{tagged('caption', [self.heading])}<thead><tr>{tagged('th', titles)}</tr></thead>"
        table = f"<table>{head}<tbody>{body}</tbody></table>"
        # Without these classes, notebooks would typeset whatever lies between two dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{tagged("p", self.notes)}</div>'

    def to_frame(self) -> Any:
        """The numbers as a pandas DataFrame, indexed by term."""
        import pandas

        return pandas.DataFrame(self.columns, index=self.terms)


def long_factors(terms: Sequence[object]) -> Folds:
    """Runs of names that differ only after their first bracket."""
    found = []
    stop = 0
    for (factor, bracket), run in itertools.groupby(str(t).partition("[")[:2] for t in terms):
        start, stop = stop, stop + len(list(run))
        if bracket and stop - start >= FEWEST_LEVELS - 1:
            found.append((start, stop, f"{factor} ({stop - start:,} lines)"))
    return found


def _cells(
    terms: Sequence[object], columns: dict[str, np.ndarray], folded: Folds
) -> list[list[str]]:
    def cell(title: str, value: float) -> list[str]:
        text = format(value, _FORMATS.get(title, "#.5g")).rstrip(".")
        if title in _TOTALS and abs(value) >= 1e4:
            text = f"{value:.1f}"
        text = "NA" if math.isnan(value) else text
        if title not in _P_VALUES:
            return [text]
        stars = next((stars for limit, stars in _STARS if value < limit), "")
        return ["<2e-16" if value < 2e-16 else text, stars]

    def line(i: int) -> list[str]:
        return [str(terms[i]), *(c for t, values in columns.items() for c in cell(t, values[i]))]

    titles = ["", *(c for t in columns for c in ([t, ""] if t in _P_VALUES else [t]))]
    if isinstance(terms, range) and len(terms) > 2 * _SHOWN_ROWS:
        folded = [(_SHOWN_ROWS, len(terms) - _SHOWN_ROWS, "...")]
    lines, done = [titles], 0
    for start, stop, title in folded:
        lines += [*map(line, range(done, start)), [title] + [""] * (len(titles) - 1)]
        done = stop
    return [*lines, *map(line, range(done, len(terms)))]


class Report(Batched, Pytree):
    """Named arrays, which pass through `jit` and `vmap`, and are shown as a `Summary`."""

    keeps_repr: ClassVar[bool] = True
    _column_names: ClassVar[tuple[str, ...]]  # the fields with a value for each line of the table

    def _columns(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in self._column_names}
        return {name: values for name, values in fields.items() if values is not None}

    def _table(self) -> Summary:
        raise NotImplementedError

    def _is_single(self) -> bool:
        arrays = all(
            isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in jax.tree.leaves(self)
        )
        return arrays and not is_traced(self) and not self.batch_shape

    def to_frame(self) -> Any:
        """The table as a pandas DataFrame."""
        if not self._is_single():
            raise ValueError("This report is traced or holds a batch. Pick one by its index.")
        frame = self._table().to_frame()
        labels = self.remarks.row_labels
        return frame if labels is None else frame.set_axis(labels)

    def __repr__(self) -> str:
        single = self._is_single()
        return str(self._table()) if single else f"{type(self).__name__}(traced or batched)"

    def _repr_html_(self) -> str | None:
        return self._table()._repr_html_() if self._is_single() else None
