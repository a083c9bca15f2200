"""The common style and layout of all figures, and the two ways to show one."""

import contextlib
import io
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torchvol.data import as_dates, label

# It draws on the figure that is its first argument. Its docstring is the caption.
Draw = Callable[..., None]
DATA = "#9aa3ad"
MODEL = "#1f5fa8"
ALERT = "#c8372d"
_MOST_NAMED = 40


_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # A series name with two dollar signs is not a formula.
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # Placing a title by itself measures every tick.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.xmargin": 0.01,
    "legend.frameon": False,
    "date.converter": "concise",
}
# Matplotlib's settings belong to the whole process. Two threads would each restore the other's changes.
_DRAWING = threading.RLock()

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


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    with _DRAWING, matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def as_pyplot_figure(title: str, draw: Draw, *arguments: Any) -> Figure:
    """A figure that pyplot knows, so that `plt.show()` and notebooks display it."""
    from matplotlib import pyplot  # It chooses a window system, which a report must not need.

    with _styled():
        figure = pyplot.figure(layout="constrained")
        draw(figure, *arguments)
        figure.suptitle(title, x=0.01, ha="left")
    return figure


def as_png(draw: Draw, *arguments: Any) -> bytes:
    with _styled():
        figure = Figure(dpi=110, layout="constrained")
        image = io.BytesIO()
        canvas = FigureCanvasAgg(figure)
        draw(figure, *arguments)
        # `savefig` would lay the figure out and draw it twice.
        canvas.print_png(image, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return image.getvalue()


def timeline(index: pd.Index) -> Any:
    if (dates := as_dates(index)) is not None:
        return dates
    return index if index.dtype.kind in "iuf" else np.arange(len(index))


def name_some(axis: Any, names: pd.Index, rotation: int = 0) -> None:
    """Every name where there is room, and else some at even distances."""
    shown = np.unique(np.linspace(0, len(names) - 1, min(len(names), _MOST_NAMED)).round().astype(int))
    axis.set_ticks(shown, [label(name)[:14] for name in names[shown]], fontsize=7, rotation=rotation)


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
