"""Figures of a fit. Each draws on the figure it is given."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, colors
from matplotlib.figure import Figure
from scipy import special

from torchvol.data import label
from torchvol.evaluation.descriptive import autocovariances
from torchvol.report.drawing import ALERT, DATA, MODEL, name_some, timeline

LAGS = 30
_MOST_COLUMNS = 900


def draw_band(figure: Figure, data: pd.Series, spread: pd.Series, names: tuple[str, str]) -> None:
    figure.set_size_inches(9, 3)
    axes = figure.subplots()
    time = timeline(data.index)
    axes.plot(time, data, color=DATA, linewidth=0.5, label=names[0])
    axes.plot(time, 2 * spread, color=MODEL, linewidth=1, label=names[1])
    axes.plot(time, -2 * spread, color=MODEL, linewidth=1)
    figure.legend(loc="outside upper right", ncols=2)


def draw_by_lag(axes: Any, correlations: np.ndarray) -> None:
    """Lines, which draw far faster than bars."""
    axes.vlines(np.arange(len(correlations)) + 1, 0, correlations, color=MODEL, linewidth=2.5)


def unfitted(figure: Figure, result: Any, series: object) -> None:
    """The data, which could not be fitted."""
    values = result._panel.frame(result._panel.rows.y)[series].dropna()
    figure.set_size_inches(9, 2.2)
    figure.subplots().plot(timeline(values.index), values, color=ALERT, linewidth=0.6)


def volatility(figure: Figure, fit: Any, series: object) -> None:
    """Residuals within two conditional standard deviations."""
    variance = fit.variance[series].dropna()
    draw_band(figure, fit.residuals[series].dropna(), np.sqrt(variance), ("residual", "± 2 sd, from past data only"))


def rivals(figure: Figure, fits: dict[str, Any], series: object) -> None:
    """Each model's conditional standard deviation, in sample."""
    figure.set_size_inches(9, 3)
    axes = figure.subplots()
    for name, fit in fits.items():
        spread = np.sqrt(fit.variance[series].dropna())
        axes.plot(timeline(spread.index), spread, linewidth=0.7, label=name)
    axes.set_ylabel("standard deviation")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=4)


def news_impact(figure: Figure, fit: Any, series: object) -> None:
    """The next variance against today's shock, from the long-run variance."""
    curve = fit.news_impact(np.linspace(-5, 5, 101) * np.sqrt(fit.variance[series].mean()))[series]
    figure.set_size_inches(6, 3)
    axes = figure.subplots()
    axes.plot(curve.index, curve, color=MODEL)
    axes.set(xlabel="shock", ylabel="next variance")


def residuals(figure: Figure, fit: Any, series: object) -> None:
    """Standardized residuals against the normal, and their memory."""
    draw_residuals(figure, fit.standardized_residuals[series].dropna().to_numpy())


def draw_residuals(figure: Figure, z: np.ndarray) -> None:
    figure.set_size_inches(9, 2.7)
    quantiles, *correlations = figure.subplots(1, 3)
    quantiles.plot(special.ndtri((np.arange(len(z)) + 0.5) / len(z)), np.sort(z), ".", color=MODEL, markersize=3)
    quantiles.axline((0, 0), slope=1, color=DATA, linewidth=1)
    quantiles.set(xlabel="normal quantile", ylabel="standardized residual")
    lags = min(LAGS, len(z) - 1)
    for axes, values, name in zip(correlations, (z, z**2), ("residuals", "squares"), strict=True):
        axes.axhspan(-1.96 / len(z) ** 0.5, 1.96 / len(z) ** 0.5, color=DATA, alpha=0.3, linewidth=0)
        draw_by_lag(axes, autocovariances(values, lags) / values.var())
        axes.set(xlabel="lag", ylabel=f"autocorrelation of {name}")


def volatilities(figure: Figure, fit: Any, series: object = None) -> None:
    """Each series' volatility as a multiple of its own median, the most volatile on top. Grey has no estimate."""
    draw_volatilities(figure, np.sqrt(fit.variance))


def draw_volatilities(figure: Figure, table: pd.DataFrame) -> None:
    typical = table.median().sort_values(ascending=False, na_position="first", kind="stable")
    table = (table / typical)[typical.index]
    stretch = np.arange(len(table)) // -(-len(table) // _MOST_COLUMNS)
    figure.set_size_inches(9, min(6.5, 1.4 + 0.14 * table.shape[1]))
    axes = figure.subplots()
    shades = colormaps["RdBu_r"].with_extremes(bad=DATA)
    image = axes.imshow(
        table.groupby(stretch).mean().T,
        shades,
        colors.LogNorm(1 / 3, 3),
        extent=(0, len(table), table.shape[1] - 0.5, -0.5),
        aspect="auto",
        interpolation="nearest",
    )
    name_some(axes.yaxis, table.columns)
    rows = np.linspace(0, len(table) - 1, 6).astype(int)
    axes.set_xticks(rows, [label(date) for date in table.index[rows]])
    bar = figure.colorbar(image, ticks=[1 / 3, 1 / 2, 1, 2, 3], format="{x:.2g}×", fraction=0.03)
    bar.minorticks_off()
