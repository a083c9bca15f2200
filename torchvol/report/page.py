"""Puts results on one self-contained HTML page."""

import base64
import hashlib
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from torchvol import __version__
from torchvol.data.labels import chosen_labels
from torchvol.report.backtest_sections import add_backtest
from torchvol.report.content import Context, Page, Table
from torchvol.report.fit_sections import add_fits, add_posterior
from torchvol.report.portfolio_sections import add_portfolio
from torchvol.storage.folders import write_atomically


def _series_of(result: Any) -> list[object]:
    if result._kind == "backtest":
        return [*result.forecasts["series"].unique(), *result.fits["series"].unique()]
    return list(getattr(result, "margins", result).status.index)


_OF_FORECASTS = (
    "The mean and variance are those of the one row at that horizon. A value at risk or shortfall is that of all rows "
    "up to it."
)


def write_report(results: Mapping[str, Any], path: Path, context: Context | None = None) -> list[Table]:
    """Write the page, and give its tables in full."""
    page = Page()
    context = context or Context()
    backtests, portfolios, fits, posteriors = (
        {k: v for k, v in results.items() if v._kind == kind} for kind in ("backtest", "portfolio", "fit", "posterior")
    )
    chosen_labels(context.series or (), [name for result in results.values() for name in _series_of(result)])
    for name, backtest in backtests.items():
        add_backtest(page, name if len(backtests) > 1 else None, backtest, context, len(results))
    for name, portfolio in portfolios.items():
        add_portfolio(page, name, portfolio, context, len(results))
    if fits:
        add_fits(page, fits, context, len(results))
    for name, posterior in posteriors.items():
        add_posterior(page, name, posterior, context, len(results))
    for name, table in context.forecasts.items():
        keys = [column for column in ("panel", "series", "maturity", "origin", "horizon") if column in table]
        page.section(f"Forecasts: {name}").table("By horizon", _OF_FORECASTS, table.set_index(keys) if keys else table)
    page.trim()

    template, script = (
        resources.files("torchvol.report").joinpath(name).read_text("utf-8") for name in ("page.html", "tables.js")
    )
    # The page's policy lets this one script run, and no other.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    title = context.title or (
        "Backtest" if backtests else "Portfolio risk" if portfolios else "Fitted models" if fits else "Posterior"
    )
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    html = environment.from_string(template).render(
        title=title, page=page, version=__version__, script=script, digest=digest
    )
    write_atomically(path, lambda partial: partial.write_text(html, "utf-8"))
    return [
        Table(f"{section.title} {part.title}", part.note, part.frame)
        for section in page.sections
        for part in section.parts
        if isinstance(part, Table)
    ]
