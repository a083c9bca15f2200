"""How one result is shown. Each kind of result has a subclass, beside the result's own class."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import pandas as pd
from matplotlib.figure import Figure

from torchvol.data import Data, label
from torchvol.data.wording import chosen_labels, units_sentence
from torchvol.errors import check_choice, list_some
from torchvol.report.content import Context, Page, Section
from torchvol.report.drawing import Draw, as_pyplot_figure

_MOST_FIGURES = 48
_MOST_DRAWN = 4
_MOST_CHOSEN = 30
_MOST_OF_A_KIND = 5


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

    def units(self) -> str:
        return units_sentence(self.result._period)

    def faults_of_models(self) -> pd.Series:
        """What is wrong with a model as a whole, as sentences by its name."""
        return pd.Series(dtype=object)

    def faults_of_series(self, proxy: Data) -> dict[str, pd.Series]:
        """By the name of each kind of fault, a sentence for each series that has it, the worst first."""
        return {}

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
        """Add a table of what is wrong, if anything is, and a figure of all series, which takes the `arguments`.

        It gives the series to draw. Those with a fault come first.
        """
        faults = {kind: found for kind, found in self.faults_of_series(context.proxy).items() if len(found)}
        note = "The models and series that have a fault. The first few series are drawn below."
        section.table("Worth a look", note, _table_of_faults(self.faults_of_models(), faults))
        everything = list(dict.fromkeys(self.series()))
        overview = self.overall_figures().get("overview")
        if overview is not None and len(everything) > 2 and self.drawable_series():
            section.picture("All series", overview, self.result, None, *arguments)
        if context.series:
            if len(context.series) > _MOST_CHOSEN:
                raise ValueError(f"a report draws at most {_MOST_CHOSEN} series, not {len(context.series)}")
            return chosen_labels(context.series, everything, all_known=False)
        # The worst of each kind leads, so that a hundred red lights don't hide the other faults.
        worst = [found.index[0] for found in faults.values()]
        others = [name for found in faults.values() for name in found.index]
        figures_each = len(self.series_figures() | self.overall_figures())
        affordable = max(1, _MOST_FIGURES // (page.results * figures_each))
        count = min(affordable, 2 if overview is None else _MOST_DRAWN)
        return list(dict.fromkeys([*worst, *others, *everything]))[:count]


def _table_of_faults(of_models: pd.Series, of_series: Mapping[str, pd.Series]) -> pd.DataFrame:
    """A fault that many series have is spelled out for the worst, and the rest share one row."""
    rows = list(of_models.items())
    for kind, found in of_series.items():
        rows += [(label(name), sentence) for name, sentence in found.iloc[:_MOST_OF_A_KIND].items()]
        if rest := [label(name) for name in found.index[_MOST_OF_A_KIND:]]:
            rows.append((f"{len(rest):,} more", f"{kind}: {list_some(rest, 20)}."))
    return pd.DataFrame(rows, columns=["model or series", "what is wrong"]).set_index("model or series")
