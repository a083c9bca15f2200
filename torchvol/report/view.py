"""How one result is shown. Each kind of result has a subclass, beside the result's own class."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import pandas as pd
from matplotlib.figure import Figure

from torchvol.data import Data, label
from torchvol.data.labels import chosen_labels
from torchvol.errors import check_choice, list_some
from torchvol.report.content import Context, Page, Section
from torchvol.report.drawing import Draw, as_pyplot_figure

_MOST_FIGURES = 48
_MOST_DRAWN = 4
_MOST_CHOSEN = 30


class View(ABC):
    # A page shows its results in the order of their positions, and takes its title from the first.
    position: ClassVar[int]
    title: ClassVar[str]

    def __init__(self, result: Any) -> None:
        self.result = result

    @abstractmethod
    def add_to(self, page: Page, name: str, context: Context) -> None:
        """Add its findings, warnings and sections."""

    @classmethod
    def add_all(cls, page: Page, views: Mapping[str, Self], context: Context) -> None:
        """Add all the results that have this position."""
        for name, view in views.items():
            view.add_to(page, name, context)

    def series_figures(self) -> dict[str, Draw]:
        """The figures of one series, by their names in `plot`. The first is the default."""
        return {}

    def overall_figures(self) -> dict[str, Draw]:
        """The figures of all series. A report leads with the one named "overview"."""
        return {}

    def further_figures(self) -> dict[str, Draw]:
        """Those of one series that `plot` offers, and a report does not draw for each."""
        return {}

    def series(self) -> list[object]:
        return list(self.result.status.index)

    def drawable_series(self) -> list[object]:
        status = self.result.status
        return list(status.index[status.isin(("converged", "boundary", "max_iterations"))])

    def concerns(self, proxy: Data) -> list[pd.Series]:
        """For each kind of trouble, a sentence by series, the worst first. Together they name every series."""
        return []

    def exported_tables(self) -> dict[str, pd.DataFrame]:
        """Those that a command writes as CSV, beside the report's own."""
        return {}

    def plot(self, kind: str | None, series: object) -> Figure:
        kinds = self.series_figures() | self.overall_figures() | self.further_figures()
        kind = kind or next(iter(kinds))
        check_choice("kind", kind, kinds)
        names = self.drawable_series()
        if not names or (series is not None and series not in names):
            raise ValueError(
                f"there are no results to plot for {series!r}; the series with some are: {list_some(names)}"
            )
        if series is None and kind not in self.overall_figures():
            series = names[0]
        title = "all series" if series is None or kind == "overview" else label(series)
        return as_pyplot_figure(title, kinds[kind], self.result, series)

    def add_overview(self, page: Page, section: Section, context: Context, *arguments: Any) -> list[object]:
        """Add a figure of all series, which takes the `arguments`, and a table of those most worth a look.

        It gives the series to draw.
        """
        ranking = self._ranking(context.proxy)
        overview = self.overall_figures().get("overview")
        if overview is not None and len(ranking) > 2 and self.drawable_series():
            section.picture("All series", overview, self.result, None, *arguments)
            note = "Failures, red lights and the worst results. The first few are drawn."
            section.table("Worth a look", note, ranking.iloc[:20])
        if context.series:
            if len(context.series) > _MOST_CHOSEN:
                raise ValueError(f"a report draws at most {_MOST_CHOSEN} series, not {len(context.series)}")
            return chosen_labels(context.series, ranking.index, all_known=False)
        figures_each = len(self.series_figures() | self.overall_figures())
        affordable = max(1, _MOST_FIGURES // (page.results * figures_each))
        return list(ranking.index[: min(affordable, 2 if overview is None else _MOST_DRAWN)])

    def _ranking(self, proxy: Data) -> pd.DataFrame:
        """A row for every series, with `why`. Each kind of trouble has its worst cases near the top."""
        parts = [part[~part.index.duplicated()] for part in self.concerns(proxy) if len(part)]
        # So that a hundred red lights don't hide the worst loss.
        leading = [part.iloc[:count] for part, count in zip(parts, (2, 1, 1), strict=False)]
        why = pd.concat([*leading, *parts])
        return why[~why.index.duplicated()].rename("why").rename_axis("series").to_frame()
