"""Puts results on one self-contained HTML page."""

from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from torchvol import __version__
from torchvol.report.backtest_sections import add_backtest
from torchvol.report.content import Context, Page, Table
from torchvol.report.fit_sections import add_fits, add_posterior
from torchvol.storage.folders import write_atomically


def write_report(results: Mapping[str, Any], path: Path, context: Context | None = None) -> list[Table]:
    """Write the page, and give its tables in full."""
    page, context = Page(), context or Context()
    backtests, fits, posteriors = (
        {k: v for k, v in results.items() if v._kind == kind} for kind in ("backtest", "fit", "posterior")
    )
    for name, backtest in backtests.items():
        add_backtest(page, name if len(backtests) > 1 else None, backtest, context, len(results))
    if fits:
        add_fits(page, fits, context, len(results))
    for name, posterior in posteriors.items():
        add_posterior(page, name, posterior, len(results))

    template = resources.files("torchvol.report").joinpath("page.html").read_text("utf-8")
    title = context.title or ("Backtest" if backtests else "Fitted models" if fits else "Posterior")
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    html = environment.from_string(template).render(title=title, page=page, version=__version__)
    write_atomically(path, lambda partial: partial.write_text(html, "utf-8"))
    return [
        Table(f"{section.title} {part.title}", part.note, part.frame)
        for section in page.sections
        for part in section.parts
        if isinstance(part, Table)
    ]
