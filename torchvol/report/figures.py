"""Which figures each result has, and their common style."""

import contextlib
import io
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torchvol.data import label
from torchvol.errors import check_choice, list_some
from torchvol.report import backtest_figures, fit_figures, overview_figures, portfolio_figures

Draw = Callable[..., None]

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


def available(result: Any) -> dict[str, Draw]:
    """The figures that suit a result, the default first."""
    if result._kind == "portfolio":
        return {name: getattr(portfolio_figures, name) for name in ("correlations", "average", "contributions")}
    if result._kind == "backtest":
        overview = {} if "random_walk" in result.forecasts else {"overview": overview_figures.gains}
        return {**of_one_series(result), "advantage": backtest_figures.advantage, **overview}
    of_all: dict[str, Draw] = {} if result.model.takes == "yields" else {"overview": overview_figures.volatilities}
    return of_one_series(result) | of_all


def of_one_series(result: Any) -> dict[str, Draw]:
    fits = fit_figures
    backtests = backtest_figures
    if result._kind == "backtest":
        kinds: dict[str, Draw] = {
            "forecasts": backtests.forecasts,
            "parameters": backtests.parameters,
        }
        if result.options["horizon"] > 1 and "random_walk" not in result.forecasts:
            kinds["paths"] = backtests.paths
        return kinds | ({"breaches": backtests.breaches} if result.options["levels"] else {})
    regimes: dict[str, Draw] = {"regimes": fits.regimes} if getattr(result.model, "regimes", 1) > 1 else {}
    if result._kind == "posterior":
        return {"traces": fits.traces, "volatility": fits.smoothed_volatility, **regimes}
    if result.model.takes == "yields":
        return {"curve": fits.curve, "factors": fits.factors, "residuals": fits.residuals}
    return {"volatility": fits.volatility, **regimes, "residuals": fits.residuals}


def drawable_series(result: Any) -> list[object]:
    if result._kind == "backtest":
        return list(result.forecasts["series"][result.forecasts["variance"].notna()].unique())
    return list(result.status.index[result.status.isin(("converged", "boundary", "max_iterations"))])


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def show(result: Any, kind: str | None, series: object) -> Figure:
    """A figure that pyplot knows, so `plt.show()` and notebooks display it. A portfolio's `series` is weights."""
    from matplotlib import pyplot  # It chooses a window system, which a report must not need.

    kinds = available(result)
    title = "all series"
    kind = kind or next(iter(kinds))
    check_choice("kind", kind, kinds)
    if result._kind != "portfolio":
        names = drawable_series(result)
        if not names or (series is not None and series not in names):
            raise ValueError(
                f"there are no results to plot for {series!r}; the series with some are: {list_some(names)}"
            )
        series = names[0] if series is None and kind in of_one_series(result) else series
        title = title if series is None or kind == "overview" else label(series)
    with _styled():
        figure = pyplot.figure(layout="constrained")
        kinds[kind](figure, result, series)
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
