"""What a family of models does: `estimate` on windows of data, and `forecast` from origins at or after their ends.

A fit is one window for each series, and one origin. A backtest is many of both. Where a backtest forecasts from older
estimates (given ones, those of a run that it goes on with, or the last good ones), `restore` stands in for `estimate`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Generic, Literal, NamedTuple, Protocol, TypeVar

import numpy as np
from torch import Tensor

from torchvol.core import Dynamics, Values
from torchvol.engine import tree
from torchvol.fitting.estimates import Estimates
from torchvol.fitting.multistart import OptimizerOptions
from torchvol.fitting.panel import Panel
from torchvol.forecasting.options import ForecastOptions

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Origins:
    """The rows that forecasts start from. Origin i lies `beyond[i]` rows after the window of the fit `fit[i]`.

    `future` has the regressors after each origin, (steps, origins, ...). By default they are the data's next row.
    """

    fit: np.ndarray
    beyond: np.ndarray
    future: Values | None = None

    @classmethod
    def at_ends(cls, fits: int, future: Values | None = None) -> "Origins":
        """One origin for each fit, on the last row of its window."""
        return cls(np.arange(fits), np.zeros(fits, int), future)

    def __len__(self) -> int:
        return len(self.fit)

    def __getitem__(self, origins: slice) -> "Origins":
        return Origins(self.fit[origins], self.beyond[origins], tree.take(self.future, (slice(None), origins)))


class SharedWindows(NamedTuple):
    """The windows of the estimates that all series share. They count the rows on which any series has a value.

    Attributes:
        start, stop: (fits,) the first row, and the one after the last.
        anchor: (fits,) the `stop` of the earlier estimates that the search starts from, or else its own.
    """

    start: np.ndarray
    stop: np.ndarray
    anchor: np.ndarray


@dataclass(frozen=True)
class FitWindows:
    """The rows that each fit is estimated on. Each array is (fits,), and counts the series' own observations.

    Attributes:
        column: The series.
        start, stop: The window's first row, and the one after its last.
        anchor: The fit whose optima the search starts from. A fit that is its own anchor gets the full search.
        shared: The window of the estimates that all series share. Only a family that is cut by date reads it.
        furthest: How far beyond the window its last origin lies. No estimate may depend on those rows.
    """

    column: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    anchor: np.ndarray
    shared: SharedWindows | None = None
    furthest: np.ndarray | int = 0

    @classmethod
    def whole(cls, lengths: np.ndarray) -> "FitWindows":
        """One window for each series, with all its observations."""
        columns = np.arange(len(lengths))
        return cls(columns, np.zeros_like(lengths), lengths, columns)

    def __len__(self) -> int:
        return len(self.column)

    def reaching(self, origins: Origins) -> "FitWindows":
        """The same windows, with `furthest` set from their origins."""
        furthest = np.zeros_like(self.stop)
        np.maximum.at(furthest, origins.fit, origins.beyond)
        return replace(self, furthest=furthest)


@dataclass(frozen=True)
class JobOptions:
    """How to estimate and to forecast.

    Attributes:
        forecast: None if the estimates must serve whatever forecast is asked for later.
        start: (series, P) the user's own start values, with NaN for those not given.
    """

    optimizer: OptimizerOptions
    backend: str
    forecast: ForecastOptions | None = None
    start: np.ndarray | None = None


class Fits(Protocol):
    """A family's estimates on some windows, together with whatever it has worked out from their data."""

    @property
    def estimates(self) -> Estimates: ...

    @property
    def table(self) -> Values:
        """A row for each fit: `params`, `status`, `loglik`, which `remarks` apply, and all that `restore` needs.

        Checkpoints hold this table, so a family must keep its keys from one release to the next.
        """


class Forecasts(NamedTuple):
    """What a family forecasts.

    Attributes:
        columns: Each (horizon, origins, ...): `mean`, `variance`, and any for regimes, tails or weights.
        is_sane: (horizon, origins) false for a forecast that must be withheld.
        status: (fits,) the status of each fit's forecasts, if it is not that of the fit.
    """

    columns: Values
    is_sane: Tensor
    status: Tensor | None = None


F = TypeVar("F", bound=Fits)


@dataclass(frozen=True)
class Family(ABC, Generic[F]):
    """How one kind of model is estimated and forecast. It holds no data, and can be sent to a Dask worker."""

    # Which fits must stay together when a backtest is cut into jobs: those of a series, of a date or of a portfolio.
    cut_by: ClassVar[Literal["series", "date", "portfolio"]] = "series"
    # Whether `params` and `status` are all that `restore` needs, so that a backtest's table of fits will do.
    restores_from_params: ClassVar[bool] = False

    model: Dynamics

    @abstractmethod
    def estimate(self, rows: Values, windows: FitWindows, options: JobOptions) -> F:
        """Estimate on every window of the data, which come from `rows_of`. A bad window gets a status."""

    @abstractmethod
    def restore(self, rows: Values, windows: FitWindows, table: Arrays, options: JobOptions) -> F:
        """The fits that an earlier `estimate` on these windows gave, from their `table`."""

    @abstractmethod
    def forecast(self, fits: F, origins: Origins, options: ForecastOptions) -> Forecasts:
        """Run the filter on to each origin, and forecast from there."""

    @abstractmethod
    def reasons(self, panel: Panel, windows: FitWindows, table: Arrays, options: JobOptions) -> list[str]:
        """Why each of these fits is not good, in sentences that name series and dates."""

    def rows_of(self, panel: Panel) -> Values:
        """The data as `estimate` takes them, each (rows, columns, ...)."""
        return panel.rows

    def param_names(self, horizon: int) -> list[str]:
        """The names of the `params` that are estimated for forecasts up to this horizon."""
        return self.model.space.names

    def warn_of_tails(self, name: str, panel: Panel, window: int, options: ForecastOptions) -> None:
        """Warn before a backtest of the model so named, if this family has its own reason to doubt a value at risk."""


@dataclass(frozen=True)
class SharedFamily(Family[F]):
    """A family whose estimates all series share, so that the fits of one date are made together."""

    cut_by = "date"
    # Whether it learns from all rows so far, even where a backtest's windows roll.
    always_expands: ClassVar[bool] = False

    @abstractmethod
    def dates_in_a_job(self, series: int, forecasts_of_a_fit: int, fits_per_anchor: int, multiplier: int) -> int:
        """How many dates' estimates one job can hold, on a device with `multiplier` times the room of a CPU."""

    @abstractmethod
    def anchors(self, stops: np.ndarray, fits_per_anchor: int) -> np.ndarray:
        """The stop of each shared window's anchor, given the rising stops of all the windows so far."""
