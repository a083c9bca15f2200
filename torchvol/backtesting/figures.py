"""Figures of a backtest. Each draws on the figure it is given."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchvol.core import is_upper
from torchvol.data import Data, in_time
from torchvol.data.frames import unstacked
from torchvol.evaluation.alignment import TOTAL, Aligned
from torchvol.evaluation.losses import loss_of, terms_of
from torchvol.evaluation.risk import risk_levels
from torchvol.forecasting.tails import tail_probability
from torchvol.report import drawing
from torchvol.report.drawing import ALERT, DATA, MODEL, name_some, timeline

_MOST_PARAMETERS = 15
_MOST_PATHS = 60
# Of the axes, in inches.
_HEIGHT = 2.4
_SMALL_HEIGHT = 1.2
_FIT_LABELS = ("model", "series", "start", "origin", "status", "loglik")


def _of_series(table: pd.DataFrame, series: object) -> pd.DataFrame:
    """One series' rows of a table, without the forecasts that were added as totals."""
    chosen = table[table["series"].isin([series])]
    chosen = chosen[chosen[TOTAL].isna()] if TOTAL in chosen else chosen
    return chosen[chosen["panel"].isin(chosen["panel"][:1])] if "panel" in chosen else chosen


def has_proxy(backtest: Any, proxy: Data) -> bool:
    return proxy is not None or "realized_variance" in backtest.forecasts


def _when(rows: pd.DataFrame, column: str) -> Any:
    return timeline(pd.Index(rows[column]))


def advantage(figure: Figure, backtest: Any, series: object, proxy: Data = None) -> None:
    """Each model's loss less the best model's, summed over time. A rising line is falling behind."""
    aligned = backtest._aligned() if series is None else Aligned.of(_of_series(backtest.forecasts, series))
    losses = terms_of(aligned, loss_of(aligned, None), proxy)
    usable = aligned.shared & np.isfinite(losses).all(0)
    best = int(np.argmin(losses[:, usable].sum(1)))
    excess = pd.DataFrame(
        (losses[:, usable] - losses[best, usable]).T, in_time(aligned.labels("origin"))[usable], aligned.models
    )
    axes = drawing.grid(figure, 1, 1, _HEIGHT, list(aligned.models))[0, 0]
    for model, path in excess.groupby(level=0).mean().cumsum().items():
        axes.plot(timeline(path.index), path, linewidth=1.2, label=str(model))
    axes.set_ylabel(f"cumulative excess {'squared error' if aligned.of_yields else 'QLIKE'}")
    drawing.add_legend(figure, *axes.get_legend_handles_labels())


def forecasts(figure: Figure, backtest: Any, series: object, proxy: Data = None) -> None:
    """The forecasts at horizon 1, against the outcome."""
    aligned = Aligned.of(_of_series(backtest.forecasts, series).query("horizon == 1"))
    predicted, outcome = aligned.forecast_and_outcome(proxy)
    shown = (lambda values: values) if aligned.of_yields else np.sqrt
    name = "yield" if aligned.of_yields else "realized volatility" if has_proxy(backtest, proxy) else "|residual|"
    axes = drawing.grid(figure, 1, 1, _HEIGHT, [name, *aligned.models])[0, 0]
    axes.set_ylabel("yield" if aligned.of_yields else "standard deviation")
    time = timeline(aligned.labels("target"))
    axes.plot(time, shown(outcome[0]), ".", color=DATA, markersize=2.5, label=name)
    for model, values in zip(aligned.models, predicted, strict=True):
        axes.plot(time, shown(values), linewidth=0.9, label=str(model))
    drawing.add_legend(figure, *axes.get_legend_handles_labels())


def paths(figure: Figure, backtest: Any, series: object, proxy: Data = None) -> None:
    """Variance forecasts running on from their origins, and the stationary variance where a model has one."""
    rows = _of_series(backtest.forecasts, series)
    fits = _of_series(backtest.fits, series)
    axes = drawing.grid(figure, 1, 1, _HEIGHT, list(rows["model"].unique()))[0, 0]
    for number, (model, own) in enumerate(rows.groupby("model", sort=False)):
        origins = own["origin"].unique()
        for count, (_, path) in enumerate(
            own[own["origin"].isin(origins[:: 1 + len(origins) // _MOST_PATHS])].groupby("origin")
        ):
            axes.plot(
                _when(path, "target"),
                path["variance"],
                color=f"C{number}",
                linewidth=1,
                label=None if count else str(model),
            )
        its_fits = fits[fits["model"] == model]
        if (stationary := backtest._stationary_variances(model, its_fits)) is not None:
            axes.plot(_when(its_fits, "origin"), stationary, ":", color=f"C{number}", linewidth=1)
    axes.set(yscale="log", ylabel="variance (dotted: stationary)")
    drawing.add_legend(figure, *axes.get_legend_handles_labels())


def parameters(figure: Figure, backtest: Any, series: object, proxy: Data = None) -> None:
    """Each estimate along the backtest."""
    fits = backtest._fits_with_persistence()
    fits = _of_series(fits, fits["series"].iloc[0] if "random_walk" in backtest.forecasts else series)
    names = [name for name in fits.columns if name not in _FIT_LABELS][:_MOST_PARAMETERS]
    by_model = [(model, _when(of_model, "origin"), of_model) for model, of_model in fits.groupby("model", sort=False)]
    grid = drawing.grid(
        figure, max(1, -(-len(names) // 3)), 3, _SMALL_HEIGHT, [model for model, *_ in by_model]
    ).ravel()
    handles = {}
    for name, axes in zip(names, grid, strict=False):
        for number, (model, time, of_model) in enumerate(by_model):
            values = of_model[name].to_numpy()
            if not np.isnan(values).all():
                style = "o" if len(of_model) == 1 else "-"
                (handles[model],) = axes.plot(time, values, style, color=f"C{number}", linewidth=0.9)
        axes.set_title(name)
        axes.tick_params(labelsize=7)
        drawing.with_few_ticks(axes)
    for axes in grid[len(names) :]:
        axes.remove()
    for axes in grid[: len(names)][-3:]:
        axes.tick_params(labelbottom=True)
    drawing.add_legend(figure, list(handles.values()), list(handles))


def breaches(figure: Figure, backtest: Any, series: object, proxy: Data = None) -> None:
    """Outcomes against the value at risk at horizon 1, with breaches marked."""
    levels = risk_levels(backtest.forecasts)
    one_step = _of_series(backtest.forecasts, series).query("horizon == 1")
    by_model = list(one_step[one_step["model"].isin(backtest.fits["model"].unique())].groupby("model", sort=False))
    for (model, rows), axes in zip(by_model, drawing.grid(figure, len(by_model), 1, _SMALL_HEIGHT)[:, 0], strict=True):
        axes.yaxis.set_major_locator(MaxNLocator(3))
        limit = rows[f"var_{levels[0]}"]
        time = _when(rows, "target")
        level = float(levels[0])
        breached = (rows["realized"] > limit if is_upper(level) else rows["realized"] < limit).to_numpy()
        axes.plot(time, rows["realized"], color=DATA, linewidth=0.5)
        axes.plot(time, limit, color=MODEL, linewidth=1)
        axes.plot(time[breached], rows["realized"][breached], "o", color=ALERT, markersize=3)
        expected = f"{limit.count() * tail_probability(level):.1f} expected"
        axes.set_title(f"{model}: {breached.sum()} breaches of the {level * 100:g}% VaR, {expected}")


def gains(figure: Figure, backtest: Any, series: object = None, proxy: Data = None) -> None:
    """A dot for each series and model: its gain in QLIKE on a constant chosen afterwards, and any VaR's breach rate."""
    gain = gain_over_hindsight(backtest, proxy)
    gain = gain.loc[gain.max(axis=1).sort_values(kind="stable").index]
    tables = {"gain in QLIKE": (gain, 0.0)}
    if levels := backtest.options["levels"]:
        rates = unstacked(backtest.risk_tests().xs((1, levels[0]), level=("horizon", "level"))["rate"], "model")
        tables["breach rate"] = (rates.reindex(gain.index, columns=gain.columns), min(levels[0], 1 - levels[0]))
    figure.set_size_inches(9, 1.2 + 2.2 * len(tables))
    grid = figure.subplots(len(tables), squeeze=False, sharex=True)[:, 0]
    for (title, (table, expected)), axes in zip(tables.items(), grid, strict=True):
        axes.axhline(expected, color=ALERT, linewidth=0.8)
        for model, values in table.items():
            axes.plot(values.to_numpy(), "o", markersize=5 if len(table) < 60 else 2, alpha=0.8, label=str(model))
        axes.set_ylabel(title)
    if gain.abs().max(axis=None) > 2:
        grid[0].set_yscale("symlog", linthresh=1)
        grid[0].yaxis.set_major_formatter("{x:g}")
    name_some(grid[-1].xaxis, gain.index, 90)
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper right", ncols=6)


def gain_over_hindsight(backtest: Any, proxy: Data) -> pd.DataFrame:
    """(series, model): how far QLIKE is below that of a constant chosen afterwards. It has no units."""
    aligned = backtest._rivals(None)
    outcome = aligned.forecast_and_outcome(proxy)[1][0]
    usable = aligned.shared & np.isfinite(outcome)
    mean = pd.Series(outcome[usable]).groupby(aligned.series_code[usable]).mean().reindex(range(len(aligned.series)))
    qlike = unstacked(backtest.evaluate(proxy)["qlike"], "model")
    return (-qlike).add((np.log(mean.where(mean > 0)) + 1).set_axis(aligned.series).reindex(qlike.index), axis=0)
