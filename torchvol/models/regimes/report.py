"""The figures and report sections of a fit with regimes."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from torchvol.report.content import Section
from torchvol.report.drawing import DATA, MODEL, Draw, timeline
from torchvol.report.fit_view import FitView


class RegimeView(FitView):
    def series_figures(self) -> dict[str, Draw]:
        figures = super().series_figures()
        if self.result.model.regimes == 1:
            return figures
        return {"volatility": figures.pop("volatility"), "regimes": regimes, **figures}

    def _add_checks(self, section: Section) -> None:
        fit = self.result
        if fit.model.regimes > 1:
            columns = [fit.durations.add_prefix("duration "), fit.stationary_probabilities.add_prefix("share ")]
            note = "Expected periods in each regime, and its long-run share of time."
            section.table("Regimes", note, pd.concat(columns, axis=1).rename_axis("series"))
        super()._add_checks(section)


def regimes(figure: Figure, fit: Any, series: object) -> None:
    """The probability of each regime above the first."""
    draw_probabilities(figure, fit, series, {kind: fit.probabilities(kind) for kind in ("predicted", "smoothed")})


def draw_probabilities(figure: Figure, result: Any, series: object, tables: Mapping[str, pd.DataFrame]) -> None:
    """`tables` has each kind of probability, with columns (series, regime)."""
    count = result.model.regimes
    first_column = result.params.index.get_loc(series) * count
    figure.set_size_inches(9, 0.7 + 1.7 * (count - 1))
    for regime, axes in enumerate(figure.subplots(count - 1, squeeze=False, sharex=True)[:, 0], 2):
        for kind, table in tables.items():
            chance = table.iloc[:, first_column + regime - 1].dropna()
            color = MODEL if kind == "smoothed" else DATA
            axes.plot(timeline(chance.index), chance, color=color, linewidth=0.8, label=kind)
        axes.set(ylim=(-0.02, 1.02), ylabel=f"Pr(regime {regime})")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=2)
