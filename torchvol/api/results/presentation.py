"""The calls that every result has for pictures. Matplotlib is loaded only when one is used."""

import importlib
import os
import warnings
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import pandas as pd

from torchvol.api.results.summary import Summary


def report_module(name: str) -> Any:
    return importlib.import_module(f"torchvol.report.{name}")


class Presentable(ABC):
    _kind: str

    @property
    def _name(self) -> str:
        return type(getattr(self, "model", self)).__name__

    @abstractmethod
    def _overview(self) -> Summary: ...

    def _repr_html_(self) -> str:
        """A notebook shows this unasked, so what it would warn of is left to the notes in it."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return self._overview()._repr_html_()

    def plot(self, kind: str | None = None, series: object = None) -> Any:
        """A Matplotlib figure of one series, by default the first. A wrong `kind` lists those there are."""
        return report_module("figures").show(self, kind, series)

    def report(self, path: str | os.PathLike[str], *, series: object = None) -> Path:
        """Write one self-contained HTML page about this result, and give its path.

        `series` is one to draw, or a list. By default they are those most worth a look.
        """
        return self._report(path, series)

    def _report(self, path: str | os.PathLike[str], series: object, **shown: Any) -> Path:
        chosen = None if series is None else list(series) if isinstance(series, list | pd.Index) else [series]
        context = report_module("content").Context(series=chosen, **shown)
        report_module("page").write_report({self._name: self}, Path(path), context)
        return Path(path)
