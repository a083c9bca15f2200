"""What a report is made of."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from torchvol.data import Data, label
from torchvol.report.drawing import Draw, as_png

# So that a page stays small and readable for any number of series. The CSV files have every row.
_MOST_CELLS = 250_000
_MOST_OPEN_ROWS = 25


@dataclass(frozen=True)
class Context:
    """What a report needs beyond the results. `comparison` and `ratios` are tables that compare the fits."""

    title: str = ""
    proxy: Data = None
    periods: Mapping[str, Any] = field(default_factory=dict)
    comparison: pd.DataFrame | None = None
    ratios: pd.DataFrame | None = None
    loss: str | None = None
    # A sentence on what the figures are measured in, from a caller that knows where the data came from.
    units: str = ""
    # The series to draw, and the portfolios to price with the levels of their value at risk.
    series: Sequence[object] | None = None
    weights: Data = None
    levels: Sequence[float] = ()
    shocks: str = "model"
    # The kind of standard errors, and the lags of the tests of the data.
    errors: str = "robust"
    lags: Sequence[int] = (15,)
    # What a study adds: findings to lead with, and tables by their titles.
    verdicts: Sequence[str] = ()
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    # By the results' names, the forecasts that were asked of them.
    forecasts: dict[str, pd.DataFrame] = field(default_factory=dict)


@dataclass(frozen=True)
class Table:
    title: str
    note: str
    frame: pd.DataFrame
    folded: bool = False
    most_rows: int = _MOST_CELLS
    # The name of its CSV file, where that must not follow the title.
    exported_as: str = ""

    @property
    def is_open(self) -> bool:
        return not self.folded and len(self.frame) <= _MOST_OPEN_ROWS

    @property
    def left_out(self) -> int:
        return max(0, len(self.frame) - self.most_rows)

    @property
    def header(self) -> list[str]:
        return [str(name or "") for name in self.frame.index.names] + [label(name) for name in self.frame.columns]

    @property
    def is_left_aligned(self) -> list[bool]:
        """For each heading: those of the index, and of columns of sentences."""
        first = self.frame.iloc[0]
        return [True] * self.frame.index.nlevels + [isinstance(value, str) and len(value) > 30 for value in first]

    @property
    def rows(self) -> list[tuple[list[str], list[str]]]:
        shown = self.frame.iloc[: self.most_rows]
        keys = shown.index if shown.index.nlevels > 1 else [(key,) for key in shown.index]
        return [
            (list(map(cell, key)), list(map(cell, row)))
            for key, row in zip(keys, shown.astype(object).to_numpy(), strict=True)
        ]


def cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return "–" if value is None or value is pd.NaT else label(value)
    if value != value:
        return "–"
    if value.is_integer() and abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:,.2f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


@dataclass(frozen=True)
class Picture:
    caption: str
    png: str


@dataclass
class Section:
    title: str
    lead: str = ""
    parts: list[Table | Picture] = field(default_factory=list)

    def table(self, title: str, note: str, frame: pd.DataFrame, *, folded: bool = False, exported_as: str = "") -> None:
        if not frame.empty:
            self.parts.append(Table(title, note, frame, folded, exported_as=exported_as))

    def picture(self, subject: str, draw: Draw, *arguments: Any) -> None:
        """The caption is the drawing function's own description."""
        self.parts.append(Picture(f"{subject}. {draw.__doc__}", base64.b64encode(as_png(draw, *arguments)).decode()))


@dataclass
class Page:
    # How many results share the page, and so its limit on figures.
    results: int
    units: str = ""
    # Shown where there is no warning.
    all_clear: str = "Every estimation converged."
    findings: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)

    def section(self, title: str, lead: str = "") -> Section:
        self.sections.append(Section(title, lead))
        return self.sections[-1]

    def trim(self) -> None:
        """The tables share the page's cells. Small ones take what they need, and the largest are cut."""
        places = [
            (s.parts, at, part) for s in self.sections for at, part in enumerate(s.parts) if isinstance(part, Table)
        ]
        left = _MOST_CELLS
        for waiting, (parts, at, table) in enumerate(
            sorted(places, key=lambda place: place[2].frame.size), -len(places)
        ):
            rows = min(len(table.frame), max(1, left // -waiting // len(table.header)))
            parts[at] = replace(table, most_rows=rows)
            left = left - rows * len(table.header)
