"""Figures of one series of a fit or a posterior. Each draws on the figure it is given."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from torchvol.data import as_dates
from torchvol.evaluation.descriptive import autocovariances
from torchvol.sampling.mcmc_diagnostics import autocovariance

DATA = "#9aa3ad"
MODEL = "#1f5fa8"
ALERT = "#c8372d"
_LAGS = 30


def timeline(index: pd.Index) -> Any:
    if (dates := as_dates(index)) is not None:
        return dates
    return index if index.dtype.kind in "iuf" else np.arange(len(index))


def _band(figure: Figure, data: pd.Series, spread: pd.Series, names: tuple[str, str]) -> None:
    figure.set_size_inches(9, 3)
    axes = figure.subplots()
    time = timeline(data.index)
    axes.plot(time, data, color=DATA, linewidth=0.5, label=names[0])
    axes.plot(time, 2 * spread, color=MODEL, linewidth=1, label=names[1])
    axes.plot(time, -2 * spread, color=MODEL, linewidth=1)
    figure.legend(loc="outside upper right", ncols=2)


def _by_lag(axes: Any, correlations: np.ndarray) -> None:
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
    _band(figure, fit.residuals[series].dropna(), np.sqrt(variance), ("residual", "± 2 sd, from past data only"))


def smoothed_volatility(figure: Figure, posterior: Any, series: object) -> None:
    """The data within two smoothed standard deviations."""
    spread = posterior.smoothed_volatility[series].dropna()
    data = posterior._panel.frame(posterior._panel.rows.y)[series].dropna()
    observed = (data.diff() if posterior.model.takes == "rates" else data).iloc[-len(spread) :]
    _band(figure, observed, spread, ("observation", "± 2 sd, given all the data"))


def regimes(figure: Figure, result: Any, series: object) -> None:
    """The probability of each regime above the first."""
    kinds = {"smoothed": result.probabilities()}
    if result._kind == "fit":
        kinds = {"predicted": result.probabilities("predicted"), **kinds}
    count = getattr(result.model, "regimes", 1)
    figure.set_size_inches(9, 0.7 + 1.7 * max(1, count - 1))
    lane = result.params.index.get_loc(series)
    for regime, axes in enumerate(figure.subplots(max(1, count - 1), squeeze=False, sharex=True)[:, 0], min(2, count)):
        for name, table in kinds.items():
            chance = table.iloc[:, lane * count + regime - 1].dropna()
            axes.plot(
                timeline(chance.index), chance, color=MODEL if name == "smoothed" else DATA, linewidth=0.8, label=name
            )
        axes.set(ylim=(-0.02, 1.02), ylabel=f"Pr(regime {regime})")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=2)


def residuals(figure: Figure, fit: Any, series: object) -> None:
    """Standardized residuals (for yields, their mean over maturities) against the normal, and their memory."""
    table = fit.standardized_residuals
    z = (table[series] if fit.model.takes != "yields" else of_panel(table, series).mean(axis=1)).dropna().to_numpy()
    figure.set_size_inches(9, 2.7)
    quantiles, *correlations = figure.subplots(1, 3)
    quantiles.plot(special.ndtri((np.arange(len(z)) + 0.5) / len(z)), np.sort(z), ".", color=MODEL, markersize=3)
    quantiles.axline((0, 0), slope=1, color=DATA, linewidth=1)
    quantiles.set(xlabel="normal quantile", ylabel="standardized residual")
    lags = min(_LAGS, len(z) - 1)
    for axes, values, name in zip(correlations, (z, z**2), ("residuals", "squares"), strict=True):
        axes.axhspan(-1.96 / len(z) ** 0.5, 1.96 / len(z) ** 0.5, color=DATA, alpha=0.3, linewidth=0)
        _by_lag(axes, autocovariances(values, lags) / values.var())
        axes.set(xlabel="lag", ylabel=f"autocorrelation of {name}")


def traces(figure: Figure, posterior: Any, series: object) -> None:
    """Each parameter's chains, density and autocorrelation."""
    draws = posterior.draws(series)
    figure.set_size_inches(9, 0.5 + 1.2 * len(draws))
    grid = figure.subplots(len(draws), 3, squeeze=False, width_ratios=(2, 1, 1))
    for (name, chains), (trace, density, memory) in zip(draws.items(), grid, strict=True):
        every = max(1, chains.shape[1] // 1500)
        trace.plot(np.arange(chains.shape[1])[::every], chains[:8, ::every].T, linewidth=0.4, alpha=0.8)
        trace.set_ylabel(name)
        density.hist(chains.ravel(), 40, density=True, color=MODEL, histtype="stepfilled")
        density.set_yticks([])
        covariances = autocovariance(chains).mean(0)[: _LAGS + 1]
        _by_lag(memory, covariances[1:] / (covariances[0] or 1))
        memory.set_ylim(-0.2, 1)
    for axes, title in zip(grid[0], ("draws, one colour for each chain", "density", "autocorrelation"), strict=True):
        axes.set_title(title)


def of_panel(table: pd.DataFrame, panel: object) -> pd.DataFrame:
    return (table[panel] if table.columns.nlevels > 1 else table).dropna(how="all")


def curve(figure: Figure, fit: Any, panel: object) -> None:
    """The last curve with its fit, and the curve a year on with 50%, 80% and 95% intervals."""
    model = fit.model
    lane = fit.params.index.get_loc(panel)
    years = np.linspace(min(model.maturities), max(model.maturities), 60)
    horizon = max(1, min(round(1 / model.dt), 365))
    figure.set_size_inches(9, 3.2)
    axes = figure.subplots()
    ahead = fit.forecast(horizon, maturities=years).query("horizon == @horizon").iloc[lane * len(years) :][: len(years)]
    for coverage in (0.95, 0.8, 0.5):
        margin = special.ndtri(0.5 + coverage / 2) * np.sqrt(ahead["variance"])
        axes.fill_between(years, ahead["mean"] - margin, ahead["mean"] + margin, color=MODEL, alpha=0.13, linewidth=0)
    axes.plot(years, ahead["mean"], "--", color=MODEL, label=f"forecast, {horizon} steps on")
    axes.plot(years, of_panel(fit.curve(years), panel).iloc[-1], color="black", label="fitted, last date")
    axes.plot(
        model.maturities,
        fit._panel.rows.y[fit._panel.lengths[lane] - 1, lane].cpu(),
        "o",
        color=ALERT,
        label="observed",
    )
    axes.set(xlabel="maturity in years", ylabel=f"zero yield ({model.units})")
    figure.legend(loc="outside upper right", ncols=3)


def factors(figure: Figure, fit: Any, panel: object) -> None:
    """The filtered short rate and factors."""
    figure.set_size_inches(9, 3)
    axes = figure.subplots()
    rate = fit.short_rate()[panel].dropna()
    for number, values in of_panel(fit.factors(), panel).items():
        axes.plot(timeline(values.index), values, linewidth=0.8, label=f"factor {number}")
    axes.plot(timeline(rate.index), rate, color="black", linewidth=1, label="short rate")
    axes.set_ylabel(fit.model.units)
    figure.legend(loc="outside upper right", ncols=6)
