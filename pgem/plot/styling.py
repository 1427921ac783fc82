"""What all figures share: axes, legends, and users' text."""

import re
from collections.abc import Sequence
from typing import Any

from matplotlib import pyplot
from matplotlib.artist import Artist
from matplotlib.axes import Axes

_LONGEST_LINE = 32
_DASHES = "-", "--", ":", "-."
_MARKERS = "osD^vP*"


def axes_for(ax: Axes | None, lines: int = 0) -> Axes:
    """A new one is tall enough for so many `lines` of labels."""
    width, height = pyplot.rcParams["figure.figsize"]
    size = width, max(height, 1 + 0.16 * lines)
    return pyplot.subplots(layout="constrained", figsize=size)[1] if ax is None else ax


def require_result(result: object, kind: type, maker: str) -> None:
    if not isinstance(result, kind):
        raise ValueError(f"This plot needs what pgem.{maker} returns, not {type(result).__name__}.")


def literal(text: object) -> str:
    """Users' text, safe from being typeset as mathematics."""
    return str(text).replace("$", r"\$")


def wrapped(text: object) -> str:
    """In lines that leave room for the axes, broken between a term's factors and levels."""
    lines = [""]
    for piece in re.split(r"(?<=[: ])|(?=\[)", str(text)):
        if lines[-1] and len(lines[-1] + piece) > _LONGEST_LINE:
            lines.append("")
        lines[-1] += piece
    return literal("\n".join(lines))


def add_legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[object]) -> None:
    """Beside the axes, where it covers nothing."""
    blanks = [" "] * len(labels)  # matplotlib 3.8 would drop a label that starts with "_"
    legend = ax.legend(
        handles, blanks, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(wrapped(label))


def style_of(i: int) -> dict[str, Any]:
    """Of the i-th curve: where the colours run out, its dashes and its marker change."""
    colours = pyplot.rcParams["axes.prop_cycle"].by_key().get("color", ["black"])
    lap, place = divmod(i, len(colours))
    dashes, marker = _DASHES[lap % len(_DASHES)], _MARKERS[lap % len(_MARKERS)]
    return {"color": colours[place], "linestyle": dashes, "marker": marker}
