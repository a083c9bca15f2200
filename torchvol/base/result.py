"""What every result has: a summary as text and for notebooks, figures, and a report."""

import html
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from torchvol.data import label
from torchvol.data.timeline import period_of
from torchvol.errors import EstimationWarning, list_some, warn
from torchvol.fitting.estimates import GOOD_STATUSES
from torchvol.fitting.panel import Panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchvol.report.view import View

_MOST_ROWS = 200


class Summary(str):
    """Lines and tables. It is a string that shows as itself at a prompt, and as HTML in a notebook."""

    _parts: Sequence[str | pd.DataFrame] = ()

    @classmethod
    def of(cls, *parts: str | pd.DataFrame, digits: int = 6, most_rows: int = _MOST_ROWS) -> "Summary":
        style: dict[str, Any] = {"float_format": f"{{:.{digits}g}}".format, "na_rep": "-", "max_rows": most_rows}
        summary = cls("\n".join(part if isinstance(part, str) else part.to_string(**style) for part in parts))
        vars(summary).update(_parts=parts, _style=style)
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        style = vars(self).get("_style", {})
        shown = (
            f"<p>{html.escape(part)}</p>" if isinstance(part, str) else part.to_html(**style) for part in self._parts
        )
        return f"<div>{''.join(shown)}</div>"


def summarize_fit(
    title: str,
    params: pd.DataFrame,
    errors: pd.DataFrame,
    statistics: pd.DataFrame,
    kind: str,
    notes: list[str],
    period: str,
) -> Summary:
    """One series gets a row for each parameter; several get a row each."""
    notes = [f"Note: {note}." for note in notes]
    totals = statistics.iloc[:, :5].round(3)
    if len(params) > 1:
        heading = f"{title} on {len(params)} series, with {kind} standard errors in brackets"
        cells = params.map("{:.4g}".format).astype(str) + errors.map(lambda error: f" ({error:.2g})").astype(str)
        cells = cells.mask(errors.isna(), params.map("{:.4g} (-)".format)).mask(params.isna(), "-")
        return Summary.of(heading, pd.concat([cells, totals], axis=1), *notes, digits=10, most_rows=60)
    t = params.iloc[0] / errors.iloc[0]
    table = pd.DataFrame({"estimate": params.iloc[0], f"std error ({kind})": errors.iloc[0], "t": t.round(2)})
    table["p"] = (2 * special.ndtr(-np.abs(t))).round(4)
    facts = "   ".join(f"{name} {value}" for name, value in totals.iloc[0].items())
    names = ("persistence", "half-life", "long-run volatility")
    memory = [
        f"{name} {value:.4g}".replace("nan", "-") for name, value in zip(names, statistics.iloc[0, 5:], strict=True)
    ]
    if np.isfinite(statistics["half_life"].iloc[0]):
        memory[1] += f" {period}s"
    heading = f"{title} on {label(params.index[0])}"
    return Summary.of(heading, facts, "", table if len(table) else "no parameters", "", "   ".join(memory), *notes)


class Result(ABC):
    """The report's modules are imported only where they are used, since Matplotlib takes half a second to load."""

    @abstractmethod
    def _overview(self) -> Summary:
        """What a notebook shows."""

    @abstractmethod
    def _view(self) -> "View":
        """The view that draws its figures, and writes its sections of a report."""

    @property
    @abstractmethod
    def _has_estimates(self) -> bool:
        """Whether anything at all could be estimated."""

    @property
    @abstractmethod
    def _period(self) -> str:
        """What one row of its data is called, such as "day"."""

    @property
    def _name(self) -> str:
        return type(getattr(self, "model", self)).__name__

    def _repr_html_(self) -> str:
        """A notebook shows this unasked, so what it would warn of is left to the notes in it."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return self._overview()._repr_html_()

    def plot(self, kind: str | None = None, series: object = None) -> "Figure":
        """A Matplotlib figure.

        Args:
            kind: Which figure. A wrong one lists those there are.
            series: Which series, by default the first.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> fit = tv.GARCH().fit(returns)
            >>> fit.plot("volatility", "JPM").get_suptitle()
            'JPM'
        """
        return self._view().plot(kind, series)

    def report(self, path: str | os.PathLike[str], *, series: object = None) -> Path:
        """Write one self-contained HTML page about this result, and give its path.

        Args:
            path: The file to write.
            series: One to draw, or a list. By default, those most worth a look.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> fit = tv.GARCH().fit(returns)
            >>> fit.report("garch.html").name
            'garch.html'
        """
        return self._report(path, series)

    def _report(self, path: str | os.PathLike[str], series: object, **shown: Any) -> Path:
        from torchvol.report.content import Context
        from torchvol.report.page import write_report

        chosen = None
        if series is not None:
            chosen = list(series) if isinstance(series, list | pd.Index) else [series]
        write_report({self._name: self._view()}, Path(path), Context(series=chosen, **shown))
        return Path(path)


class Estimation(Result):
    """A model's estimates on one set of data: a fit, a posterior or a portfolio fit."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save with the data to `path`, a new or empty folder, for `tv.load`.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> fit = tv.GARCH().fit(returns)
            >>> fit.save("garch")
            >>> tv.load("garch").params.equals(fit.params)
            True
        """
        self._save(Path(path), None)

    @abstractmethod
    def _save(self, folder: Path, identity: dict[str, object] | None) -> None:
        """Save to the folder. `identity` replaces the usual one where the folder was claimed before the work."""

    @abstractmethod
    def _notes(self) -> list[str]:
        """What deserves a warning, in sentences without a full stop."""

    def _warn(self, model: object) -> None:
        """Issue the notes as warnings, under the name of the model that the user called."""
        for note in self._notes():
            warn(f"{model!r}: {note}", EstimationWarning)


class SeriesEstimation(Estimation):
    """Estimates with a row, and a status, for each series of a panel."""

    _panel: Panel

    @property
    @abstractmethod
    def status(self) -> pd.Series:
        """How the estimation of each series ended."""

    @property
    def converged(self) -> pd.Series:
        """Whether the status is converged or boundary."""
        return self.status.isin(GOOD_STATUSES).rename("converged")

    @property
    def _period(self) -> str:
        return period_of(self._panel.index)

    def _unconverged(self, causes: Mapping[str, str]) -> str:
        """A line that names the series that did not converge, or "". `causes` has other words for some statuses."""
        bad = self.status[~self.converged]
        named = [f"{label(series)} ({causes.get(status, status)})" for series, status in bad.items()]
        return f"{len(bad)} of {len(self.status)} series did not converge: {list_some(named)}" if named else ""
