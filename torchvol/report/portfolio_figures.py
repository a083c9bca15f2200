"""Figures of a portfolio fit. Each draws on the figure it is given."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.cluster import hierarchy

from torchvol.data import Data, label
from torchvol.models.correlation.recursion import unit_diagonal
from torchvol.report.fit_figures import ALERT, MODEL, timeline
from torchvol.report.overview_figures import name_some

_MOST_BARS = 25


def correlations(figure: Figure, fit: Any, weights: Data = None) -> None:
    """The next row's correlations, with series that move together side by side."""
    matrix = fit.correlation().dropna(how="all").dropna(axis=1, how="all")
    if len(matrix) > 2:
        distances = 1 - matrix.to_numpy()[np.triu_indices(len(matrix), 1)]
        order = hierarchy.leaves_list(hierarchy.linkage(distances.clip(0), "average"))
        matrix = matrix.iloc[order, order]
    side = min(7.0, 2.5 + 0.2 * len(matrix))
    figure.set_size_inches(side + 1, side)
    axes = figure.subplots()
    figure.colorbar(
        axes.imshow(matrix, "RdBu_r", vmin=-1, vmax=1, interpolation="nearest", aspect="auto"), fraction=0.04
    )
    name_some(axes.xaxis, matrix.columns, 90)
    name_some(axes.yaxis, matrix.index)


def average(figure: Figure, fit: Any, weights: Data = None) -> None:
    """The mean correlation over all pairs, given the data before each row."""
    path = fit._dcc.path
    dates = fit.margins._panel.index[fit._dcc.calendar]
    sums = torch.cat([unit_diagonal(block).sum((1, 2)) for _, block in path.blocks()]).cpu().numpy()
    series = len(path.target)
    figure.set_size_inches(9, 2.6)
    axes = figure.subplots()
    axes.plot(timeline(dates), (sums - series) / max(1, series * (series - 1)), color=MODEL, linewidth=1)
    axes.set_ylabel("mean correlation")


def contributions(figure: Figure, fit: Any, weights: Data = None) -> None:
    """The assets with the largest shares of the next row's risk, beside their shares of the gross weight."""
    table = fit.risk_contributions(weights)
    table = table.loc[table.index[0][0]] if table.index.nlevels > 1 else table
    table = table.assign(weight=table["weight"] / table["weight"].abs().sum())[table["weight"] != 0]
    shown = table.sort_values("share", key=abs, kind="stable").iloc[-_MOST_BARS:]
    figure.set_size_inches(9, 1.1 + 0.2 * len(shown))
    axes = figure.subplots()
    places = np.arange(len(shown))
    axes.barh(places, 100 * shown["share"], color=MODEL, label="share of risk")
    axes.plot(100 * shown["weight"], places, "|", color=ALERT, markersize=10, markeredgewidth=2, label="weight")
    axes.set_yticks(places, [label(name)[:30] for name in shown.index], fontsize=8)
    axes.set_xlabel("percent")
    figure.legend(loc="outside upper right", ncols=2)
