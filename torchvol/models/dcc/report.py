"""The figures and report sections of a portfolio fit."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy.cluster import hierarchy

from torchvol.data import Data, label
from torchvol.data.amounts import admit_weights
from torchvol.data.wording import and_list, plural
from torchvol.errors import check_choice, collected_warnings
from torchvol.models.dcc.recursion import unit_diagonal
from torchvol.report.content import Context, Page, Section
from torchvol.report.drawing import ALERT, MODEL, Draw, as_pyplot_figure, name_some, timeline
from torchvol.report.view import View

_MOST_DRAWN = 4
_MOST_BARS = 25


class PortfolioView(View):
    position = 1
    title = "Portfolio risk"

    def overall_figures(self) -> dict[str, Draw]:
        return {"correlations": correlations, "average": average, "contributions": contributions}

    def series(self) -> list[object]:
        return list(self.result.margins.status.index)

    def exported_tables(self) -> dict[str, pd.DataFrame]:
        of_margins = self.result.margins._view().exported_tables()
        return of_margins | {"correlations": self.result.correlation().rename_axis("series")}

    def plot(self, kind: str | None, weights: Data) -> Figure:
        kinds = self.overall_figures()
        kind = kind or next(iter(kinds))
        check_choice("kind", kind, kinds)
        return as_pyplot_figure("all series", kinds[kind], self.result, weights)

    def add_to(self, page: Page, name: str, context: Context) -> None:
        fit = self.result
        page.warnings += [f"{name}: {note}." for note in fit._notes()]
        lead = f"{fit.model!r} on {plural(len(fit.reasons), 'series')}, by the {fit.method} likelihood: {fit.status}."
        section = page.section(f"Portfolio: {name}", lead)
        # With regressors, the next row can't be forecast from the fit alone.
        if fit._dcc.is_usable and not fit._has_regressors:
            with collected_warnings() as issued:
                _add_risk(page, section, fit, context)
            page.warnings += [f"{name}: {message}." for message in dict.fromkeys(message for message, _ in issued)]
        else:
            page.findings.append(f"The correlations of {name} have the status {fit.status}.")

        remarks = " ".join(f"{text[0].upper()}{text[1:]}." for text in fit._explanations.remarks)
        section.table("Estimates", remarks, pd.concat([fit.params, fit.std_errors()], axis=1).rename_axis("parameter"))
        section.table("Series left out", "", fit.reasons[fit.reasons != ""].rename_axis("series").to_frame())
        if fit._dcc.is_usable and fit.correlation().notna().any(axis=None):
            section.picture("All series", correlations, fit)
            if not fit._dcc.law.is_constant:
                section.picture("All series", average, fit)
        fit.margins._view().add_to(page, f"the margins of {name}", context)


def _add_risk(page: Page, section: Section, fit: Any, context: Context) -> None:
    weights = admit_weights(context.weights, fit.reasons.index)
    levels = list(context.levels) or [0.01]
    forecast = (
        fit.forecast(1, levels, weights=weights, shocks=context.shocks).set_index("series").rename_axis("portfolio")
    )
    forecast.insert(4, "volatility", forecast["variance"] ** 0.5)
    parts = fit.risk_contributions(weights, levels)
    priced = forecast.index[forecast["variance"].notna()]
    if priced.empty:
        page.findings.append("No portfolio can be priced, since each holds an asset that has no forecast.")
    for portfolio in priced[:_MOST_DRAWN]:
        row = forecast.loc[portfolio]
        level = f"{levels[0]:g}"
        largest = parts.loc[portfolio, "share"].nlargest(3)
        shares = and_list([f"{label(asset)} ({share:.1%})" for asset, share in largest[largest > 0].items()])
        var, es = (row[f"{name}_{level}"] for name in ("var", "es"))
        page.findings.append(
            f"For the {fit._period} after {label(forecast['origin'].iloc[0])}, the portfolio {label(portfolio)!r} has "
            f"a {100 * levels[0]:g}% value at risk of {var:.3g} and a shortfall of {es:.3g}. The largest shares of its "
            f"risk are those of {shares}."
        )
    shown = forecast.drop(columns=["horizon", "variance"])
    section.table(f"Risk of the next {fit._period}", "In the data's units.", shown, exported_as="Risk of the next row")
    for portfolio in priced[:_MOST_DRAWN]:
        section.picture(f"The portfolio {label(portfolio)!r}", contributions, fit, weights[portfolio])
    parts = parts[parts["weight"] != 0].groupby(level=0, sort=False, group_keys=False)
    ordered = parts.apply(lambda part: part.sort_values("share", ascending=False, kind="stable"))
    section.table("Risk contributions", "Each column adds up to the portfolio's own, and the shares to 1.", ordered)


def correlations(figure: Figure, fit: Any, weights: Data = None) -> None:
    """The latest forecast of the correlations, with series that move together side by side."""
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
    """The mean correlation over all pairs, given the data before each date."""
    path = fit._dcc.path
    dates = fit.margins._panel.index[fit._dcc.calendar]
    sums = torch.cat([unit_diagonal(block).sum((1, 2)) for _, block in path.blocks()]).cpu().numpy()
    series = len(path.target)
    figure.set_size_inches(9, 2.6)
    axes = figure.subplots()
    axes.plot(timeline(dates), (sums - series) / max(1, series * (series - 1)), color=MODEL, linewidth=1)
    axes.set_ylabel("mean correlation")


def contributions(figure: Figure, fit: Any, weights: Data = None) -> None:
    """The assets with the largest shares of the forecast risk, beside their shares of the gross weight."""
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
