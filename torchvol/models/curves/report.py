"""The figures and report sections of a fit to yields."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from torchvol.data import label
from torchvol.data.wording import plural
from torchvol.report.content import Context, Page, Section
from torchvol.report.drawing import ALERT, MODEL, Draw, timeline
from torchvol.report.fit_figures import draw_residuals
from torchvol.report.fit_view import FitView


class YieldView(FitView):
    def series_figures(self) -> dict[str, Draw]:
        return {"curve": curve, "factors": factors, "residuals": residuals}

    def overall_figures(self) -> dict[str, Draw]:
        return {}

    def _findings_of_residuals(self) -> list[str]:
        fit = self.result
        if not fit.converged.any():
            return []
        typical = fit.errors_by_maturity()["rmse"].mean() / fit._curves.grid.per_unit * 1e4
        return [f"Its fitted yields are off by {typical:.3g} basis points (RMSE, averaged over maturities)."]

    def _add_checks(self, section: Section) -> None:
        fit = self.result
        note = f"Observed less fitted yields, in {fit.model.units} units."
        section.table("Errors by maturity", note, fit.errors_by_maturity())
        if hasattr(fit, "feller"):
            holds = fit.feller.add_prefix("factor ").rename_axis("panel")
            section.table("Feller condition", "Whether each factor stays above zero.", holds)

    def _add_pictures(self, section: Section, chosen: list[object]) -> None:
        drawable = self.drawable_series()
        for panel in (name for name in chosen if name in drawable):
            subject = "The panel" if len(self.result.params) == 1 else label(panel)
            for draw in self.series_figures().values():
                section.picture(subject, draw, self.result, panel)

    def _add_data(self, page: Page, context: Context) -> None:
        """The tests of a single series don't suit a panel."""


def residuals(figure: Figure, fit: Any, panel: object) -> None:
    """Standardized residuals, averaged over maturities, against the normal, and their memory."""
    draw_residuals(figure, of_panel(fit.standardized_residuals, panel).mean(axis=1).dropna().to_numpy())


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
    axes.plot(years, ahead["mean"], "--", color=MODEL, label=f"forecast, {plural(horizon, fit._period)} on")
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
