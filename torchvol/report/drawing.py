"""The common style of all figures, and the two ways to show one."""

import contextlib
import io
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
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


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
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
