"""Puts results on one self-contained HTML page."""

import base64
import hashlib
from collections.abc import Mapping
from importlib import resources
from pathlib import Path

import jinja2

from torchvol.data.wording import chosen_labels
from torchvol.report.content import Context, Page, Table
from torchvol.report.view import View
from torchvol.storage.folders import write_atomically
from torchvol.version import __version__

_OF_FORECASTS = (
    "The mean and variance are those of the one {period} at that horizon. A value at risk or shortfall is that of the "
    "sum of all {period}s up to it."
)


def write_report(views: Mapping[str, View], path: Path, context: Context) -> list[Table]:
    """Write the page, and give its tables in full."""
    leading = min(views.values(), key=lambda view: view.position)
    page = Page(len(views), context.units or leading.units())
    chosen_labels(context.series or (), [name for view in views.values() for name in view.series()])
    if context.verdicts:
        page.findings += ["The paper's findings, on these data:", *context.verdicts]
    if context.tables:
        section = page.section("The study")
        for title, table in context.tables.items():
            section.table(title, "", table.set_index(list(table.select_dtypes(exclude="number"))))
    for position in sorted({view.position for view in views.values()}):
        alike = {name: view for name, view in views.items() if view.position == position}
        type(next(iter(alike.values()))).add_all(page, alike, context)
    for name, table in context.forecasts.items():
        keys = [column for column in ("panel", "series", "maturity", "origin", "horizon") if column in table]
        note = _OF_FORECASTS.format(period=leading.result._period)
        page.section(f"Forecasts: {name}").table("By horizon", note, table.set_index(keys) if keys else table)
    page.trim()

    template, script = (
        resources.files("torchvol.report").joinpath(name).read_text("utf-8") for name in ("page.html", "tables.js")
    )
    # The page's policy lets this one script run, and no other.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    title = context.title or leading.title
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    html = environment.from_string(template).render(
        title=title, page=page, version=__version__, script=script, digest=digest
    )
    write_atomically(path, lambda partial: partial.write_text(html, "utf-8"))
    return [
        Table(f"{section.title} {part.exported_as or part.title}", part.note, part.frame)
        for section in page.sections
        for part in section.parts
        if isinstance(part, Table)
    ]
