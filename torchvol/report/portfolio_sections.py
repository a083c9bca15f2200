"""The part of a report about a portfolio fit."""

from typing import Any

import pandas as pd

from torchvol.data import label
from torchvol.data.weights import admit_weights
from torchvol.errors import collected_warnings
from torchvol.report import portfolio_figures
from torchvol.report.content import Context, Page, Section, and_list, plural
from torchvol.report.fit_sections import add_fit

_MOST_DRAWN = 4


def add_portfolio(page: Page, name: str, fit: Any, context: Context, results_on_page: int) -> None:
    page.warnings += [f"{name}: {note}." for note in fit._notes()]
    lead = f"{fit.model!r} on {plural(len(fit.reasons), 'series')}, by the {fit.method} likelihood: {fit.status}."
    section = page.section(f"Portfolio: {name}", lead)
    # With regressors, the next row can't be forecast from the fit alone.
    if fit._dcc.is_usable and not fit.margins._panel.rows.keys() - {"y", "realized"}:
        with collected_warnings() as said:
            _add_risk(page, section, fit, context)
        page.warnings += [f"{name}: {message}." for message in dict.fromkeys(message for message, _ in said)]
    else:
        page.findings.append(f"The correlations of {name} have the status {fit.status}.")
    table = pd.concat([fit.params, fit.std_errors()], axis=1).rename_axis("parameter")
    section.table("Estimates", " ".join(f"{text[0].upper()}{text[1:]}." for text in fit._explanations.remarks), table)
    section.table("Series left out", "", fit.reasons[fit.reasons != ""].rename_axis("series").to_frame())
    if fit._dcc.is_usable and fit.correlation().notna().any(axis=None):
        for draw in (portfolio_figures.correlations, portfolio_figures.average)[: 1 + bool(fit.params["a"])]:
            section.picture("All series", draw, fit)
    add_fit(page, f"the margins of {name}", fit.margins, context, results_on_page)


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
            f"For the row after {label(forecast['origin'].iloc[0])}, the portfolio {label(portfolio)!r} has a "
            f"{100 * levels[0]:g}% value at risk of {var:.3g} and a shortfall of {es:.3g}. The largest shares of its "
            f"risk are those of {shares}."
        )
    section.table("Risk of the next row", "In the data's units.", forecast.drop(columns=["horizon", "variance"]))
    for portfolio in priced[:_MOST_DRAWN]:
        section.picture(f"The portfolio {label(portfolio)!r}", portfolio_figures.contributions, fit, weights[portfolio])
    parts = parts[parts["weight"] != 0].groupby(level=0, sort=False, group_keys=False)
    ordered = parts.apply(lambda part: part.sort_values("share", ascending=False, kind="stable"))
    section.table("Risk contributions", "Each column adds up to the portfolio's own, and the shares to 1.", ordered)
