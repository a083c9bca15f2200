"""Fixed margins, for figures that a report draws many times. Matplotlib's own layout would double their cost."""

from collections.abc import Sequence
from typing import Any

from matplotlib import dates, ticker
from matplotlib.figure import Figure

# In inches.
_WIDTH = 9.0
_LEFT = 0.75
_RIGHT = 0.2
_BOTTOM = 0.42
_LINE_OF_TEXT = 0.22
_BETWEEN_COLUMNS = 0.6
# About so many characters of a legend fit in the figure's width, and each entry's symbol takes the room of so many.
_CHARACTERS = 105
_SYMBOL = 7


def grid(figure: Figure, rows: int, columns: int, row_height: float, legend: Sequence[object] = ()) -> Any:
    """(rows, columns) axes that share their time. There is room for titles and, above those, for a legend."""
    top = _LINE_OF_TEXT * (2 + -(-len(legend) // _legend_columns(legend)))
    gap = 1.4 * _LINE_OF_TEXT
    height = top + rows * row_height + (rows - 1) * gap + _BOTTOM
    column_width = (_WIDTH - _LEFT - _RIGHT - (columns - 1) * _BETWEEN_COLUMNS) / columns
    figure.set_layout_engine("none")
    figure.set_size_inches(_WIDTH, height)
    margins = {
        "left": _LEFT / _WIDTH,
        "right": 1 - _RIGHT / _WIDTH,
        "bottom": _BOTTOM / height,
        "top": 1 - top / height,
    }
    spaces = {"hspace": gap / row_height, "wspace": _BETWEEN_COLUMNS / column_width}
    return figure.subplots(rows, columns, squeeze=False, sharex=True, gridspec_kw=margins | spaces)


def add_legend(figure: Figure, handles: Sequence[Any], names: Sequence[object]) -> None:
    """Above the titles, and below a title of the whole figure."""
    anchor = 1, 1 - 0.6 * _LINE_OF_TEXT / figure.get_figheight()
    labels = list(map(str, names))
    figure.legend(handles, labels, loc="upper right", bbox_to_anchor=anchor, ncols=_legend_columns(names))


def with_few_ticks(axes: Any) -> None:
    """For small axes. Ticks are most of what they cost to draw."""
    axes.yaxis.set_major_locator(ticker.MaxNLocator(3))
    if isinstance(axes.xaxis.get_major_locator(), dates.AutoDateLocator):
        locator = dates.AutoDateLocator(minticks=2, maxticks=5)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _legend_columns(names: Sequence[object]) -> int:
    """The most that fit, if entries fill one column after another."""
    widths = [len(str(name)) + _SYMBOL for name in names]
    for columns in range(len(widths), 1, -1):
        rows = -(-len(widths) // columns)
        if sum(max(widths[first : first + rows]) for first in range(0, len(widths), rows)) <= _CHARACTERS:
            return columns
    return 1
