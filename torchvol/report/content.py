"""What a report is made of."""

import base64
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from torchvol.data import Data, label
from torchvol.report import figures

# So that a page stays small and readable for any number of series. The CSV files have every row.
_MOST_ROWS, _MOST_OPEN_ROWS = 600, 25
_MOST_FIGURES = 48


@dataclass(frozen=True)
class Context:
    """What a report needs beyond the results. `comparison` and `ratios` are tables that compare the fits."""

    title: str = ""
    proxy: Data = None
    periods: dict[str, tuple[Any, Any]] = field(default_factory=dict)
    comparison: pd.DataFrame | None = None
    ratios: pd.DataFrame | None = None
    loss: str | None = None


@dataclass(frozen=True)
class Table:
    title: str
    note: str
    frame: pd.DataFrame
    folded: bool = False

    @property
    def is_open(self) -> bool:
        return not self.folded and len(self.frame) <= _MOST_OPEN_ROWS

    @property
    def left_out(self) -> int:
        return max(0, len(self.frame) - _MOST_ROWS)

    @property
    def header(self) -> list[str]:
        return [str(name or "") for name in self.frame.index.names] + [label(name) for name in self.frame.columns]

    @property
    def rows(self) -> list[tuple[list[str], list[str]]]:
        shown = self.frame.iloc[:_MOST_ROWS]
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

    def table(self, title: str, note: str, frame: pd.DataFrame, *, folded: bool = False) -> None:
        if not frame.empty:
            self.parts.append(Table(title, note, frame, folded))

    def picture(self, subject: str, draw: figures.Draw, *arguments: Any) -> None:
        """The caption is the drawing function's own description."""
        self.parts.append(
            Picture(f"{subject}. {draw.__doc__}", base64.b64encode(figures.as_png(draw, *arguments)).decode())
        )


@dataclass
class Page:
    findings: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)

    def section(self, title: str, lead: str = "") -> Section:
        self.sections.append(Section(title, lead))
        return self.sections[-1]


def series_to_draw(result: Any, results_on_page: int) -> list[object]:
    room = _MOST_FIGURES // (results_on_page * len(figures.available(result)))
    return figures.drawable_series(result)[: min(max(room, 1), 2)]


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1 and not noun.endswith('s'))}"


def and_list(names: list[Any]) -> str:
    *first, last = map(str, names)
    return f"{', '.join(first)} and {last}" if first else last


def p_text(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"
