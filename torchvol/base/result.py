"""What every result has: a table for notebooks, figures, and a report."""

import os
import warnings
from abc import ABC, abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from torchvol.base.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchvol.report.view import View


class Result(ABC):
    """The report's modules are imported only where they are used, since Matplotlib takes half a second to load."""

    @abstractmethod
    def _overview(self) -> Summary:
        """What a notebook shows."""

    @abstractmethod
    def _view(self) -> "View":
        """Its figures, and its sections of a report."""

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
