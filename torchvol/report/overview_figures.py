"""Figures of all series at once. Each draws on the figure it is given."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, colors
from matplotlib.figure import Figure

from torchvol.data import Data, label
from torchvol.report.attention import gain_over_hindsight
from torchvol.report.fit_figures import ALERT, DATA

_MOST_NAMED = 40
_MOST_COLUMNS = 900


def name_some(axis: Any, names: pd.Index, rotation: int = 0) -> None:
    """Every name where there is room, and else some at even distances."""
    shown = np.unique(np.linspace(0, len(names) - 1, min(len(names), _MOST_NAMED)).round().astype(int))
    axis.set_ticks(shown, [label(name)[:14] for name in names[shown]], fontsize=7, rotation=rotation)


def volatilities(figure: Figure, result: Any, series: object = None) -> None:
    """Each series' volatility as a multiple of its own median, the most volatile on top. Grey has no estimate."""
    table = np.sqrt(result.smoothed_variance if result._kind == "posterior" else result.variance)
    typical = table.median().sort_values(ascending=False, na_position="first", kind="stable")
    table = (table / typical)[typical.index]
    stretch = np.arange(len(table)) // -(-len(table) // _MOST_COLUMNS)
    figure.set_size_inches(9, min(6.5, 1.4 + 0.14 * table.shape[1]))
    axes = figure.subplots()
    shades = colormaps["RdBu_r"].with_extremes(bad=DATA)
    where = {"extent": (0, len(table), table.shape[1] - 0.5, -0.5), "aspect": "auto", "interpolation": "nearest"}
    image = axes.imshow(table.groupby(stretch).mean().T, shades, colors.LogNorm(1 / 3, 3), **where)  # type: ignore[arg-type]
    name_some(axes.yaxis, table.columns)
    rows = np.linspace(0, len(table) - 1, 6).astype(int)
    axes.set_xticks(rows, [label(date) for date in table.index[rows]])
    bar = figure.colorbar(image, ticks=[1 / 3, 1 / 2, 1, 2, 3], format="{x:.2g}×", fraction=0.03)
    bar.minorticks_off()


def gains(figure: Figure, backtest: Any, series: object = None, proxy: Data = None) -> None:
    """A dot for each series and model: its gain in QLIKE on a constant chosen afterwards, and any VaR's breach rate."""
    gain = gain_over_hindsight(backtest, proxy)
    gain = gain.loc[gain.max(axis=1).sort_values(kind="stable").index]
    tables = {"gain in QLIKE": (gain, 0.0)}
    if levels := backtest.options["levels"]:
        rates = (
            backtest.risk_tests().xs((1, levels[0]), level=("horizon", "level"))["rate"].unstack("model", sort=False)
        )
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
