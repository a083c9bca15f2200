"""The report's section on the data themselves."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchvol.data import label
from torchvol.evaluation.descriptive import autocovariances, describe
from torchvol.report.content import Context, Page
from torchvol.report.drawing import DATA, MODEL, timeline
from torchvol.report.fit_figures import draw_by_lag

_MOMENTS = ["nobs", "mean", "mean_error", "mean_t", "variance", "variance_error", "skewness", "skewness_error"]
_MOMENTS += ["skewness_z", "kurtosis", "kurtosis_error", "kurtosis_z", "anderson_darling"]
_TESTS = ("ljung_box", "ljung_box_robust", "ljung_box_squares", "arch_lm")
_LAGS = 40
# With more series, the table of a rate's four forms and the figures would drown the page.
_MOST_IN_DETAIL = 3


def _data_of(fit: Any) -> pd.DataFrame:
    return fit._panel.frame(fit._panel.rows.y)


def _moves_of(fit: Any) -> pd.DataFrame:
    data = _data_of(fit)
    return data.ffill().diff().where(data.notna()) if fit.model.takes == "rates" else data


def add_data(page: Page, fit: Any, context: Context) -> None:
    moves = _moves_of(fit)
    columns = [*_MOMENTS, *(f"{test}_{lag}" for test in _TESTS for lag in context.lags)]
    section = page.section("The data")
    note = (
        "Of returns, or of changes in the rate. At 5%, a t or z rejects beyond ±1.96, and Anderson-Darling above 0.75."
    )
    section.table(
        "Moments and tests", note, describe(moves, context.lags).reindex(columns=columns).rename_axis("series")
    )
    if moves.shape[1] > _MOST_IN_DETAIL:
        return
    for series in moves.columns[(moves.count() > 2 * _LAGS) & (moves.std() > 0)]:
        if fit.model.takes == "rates":
            note = "adf is the augmented Dickey-Fuller statistic, which rejects a unit root at 5% below -2.86."
            forms = _forms_of_a_rate(_data_of(fit)[series].dropna(), context)
            section.table(f"{label(series)}: the rate and its changes", note, forms.reindex(columns=[*columns, "adf"]))
            section.picture(label(series), level, fit, series)
        section.picture(label(series), distribution, fit, series)


def _forms_of_a_rate(rate: pd.Series, context: Context) -> pd.DataFrame:
    from arch.unitroot import ADF  # It takes seconds to import.

    square = rate.diff() ** 2
    forms = {"r": rate, "Δr": rate.diff(), "(Δr)²": square, "ln (Δr)²": np.log(square.where(square > 0))}
    table = describe(pd.DataFrame(forms), context.lags)
    return table.assign(adf=pd.Series({"r": ADF(rate.to_numpy(), method="bic").stat}))


def level(figure: Figure, fit: Any, series: object) -> None:
    """The rate itself."""
    rate = _data_of(fit)[series].dropna()
    figure.set_size_inches(9, 2.4)
    figure.subplots().plot(timeline(rate.index), rate, color=MODEL, linewidth=0.8)


def distribution(figure: Figure, fit: Any, series: object) -> None:
    """The returns or changes against the normal, and their autocorrelations within ±2/√T."""
    values = _moves_of(fit)[series].dropna().to_numpy()
    figure.set_size_inches(9, 2.4)
    histogram, *correlations = figure.subplots(1, 4)
    edges = histogram.hist(values, 60, density=True, color=DATA, histtype="stepfilled")[1]
    grid = np.linspace(edges[0], edges[-1], 200)
    z = (grid - values.mean()) / values.std()
    histogram.plot(grid, np.exp(-(z**2) / 2) / values.std() / np.sqrt(2 * np.pi), color=MODEL, linewidth=1)
    histogram.set_title("density")
    lags = min(_LAGS, len(values) - 1)
    band = 2 / np.sqrt(len(values))
    for axes, (name, form) in zip(
        correlations, {"r": values, "r²": values**2, "|r|": abs(values)}.items(), strict=True
    ):
        axes.axhspan(-band, band, color=DATA, alpha=0.3, linewidth=0)
        draw_by_lag(axes, autocovariances(form, lags) / (form.var() or 1))
        axes.set(xlabel="lag", title=f"autocorrelation of {name}")
