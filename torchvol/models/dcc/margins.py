"""The first step of a correlation model: every asset's own fit in each window, and what the second step takes of it."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchvol.core import Values
from torchvol.engine.backend import batch_multiple
from torchvol.fitting.panel import counts_before
from torchvol.forecasting.options import ForecastOptions
from torchvol.jobs.family import FitWindows, Origins
from torchvol.jobs.series import FiltersAtOrigins, SeriesFamily, SeriesFits
from torchvol.models.dcc.window import ResidualWindow
from torchvol.optim.solution import Status

# Windows × series × rows that are filtered at once, and that are kept from the estimation for the forecasts.
_CELLS_AT_ONCE = 1 << 21
_CELLS_KEPT = 1 << 24


@dataclass(frozen=True)
class Margins:
    """The fits of N assets in W windows. Rows are those of the calendar: the rows on which any asset has a return.

    Attributes:
        family, fits: Of the margins' model. Asset n in window w is the fit n W + w.
        fit_stop: (W, N) how many of each asset's returns lie before the end of its fit's window.
        present: (rows, N) which assets have a return on each row.
        windows: Those of the calendar. Their `column` has no meaning.
    """

    family: SeriesFamily
    fits: SeriesFits
    fit_stop: np.ndarray
    present: np.ndarray
    windows: FitWindows

    @property
    def backend(self) -> str:
        return self.fits.likelihood.sample.backend

    def by_window(self, of_fits: Tensor) -> Tensor:
        """(W, N, ...) from values with a row for each fit."""
        return of_fits.unflatten(0, self.fit_stop.T.shape).transpose(0, 1)

    @functools.cached_property
    def is_good(self) -> Tensor:
        """(W, N) whether each fit converged. The others have no part in the correlations."""
        return self.by_window(self.fits.estimates.status <= Status.BOUNDARY)

    @functools.cached_property
    def _counts(self) -> np.ndarray:
        return counts_before(self.present)

    def _of_each_asset(self, origins: Origins) -> Origins:
        """For each of these origins on the calendar in turn, an origin for each asset."""
        fit = origins.fit[:, None] + len(self.windows) * np.arange(self.present.shape[1])
        beyond = self._counts[self.windows.stop[origins.fit] + origins.beyond] - self.fit_stop[origins.fit]
        return Origins(fit.ravel(), beyond.ravel(), origins.future)

    def filters_at(self, origins: Origins) -> FiltersAtOrigins:
        """The assets' filters, with the lane o N + n for asset n at origin o."""
        return FiltersAtOrigins(self.fits, self._of_each_asset(origins))

    def forecast(self, origins: Origins, options: ForecastOptions) -> Values:
        """Each asset's `mean` and `variance`, (horizon, origins, N), with NaN where it has no sane forecast."""
        of_moments = replace(options, levels=(), shocks="model")
        columns, is_sane, _ = self.family.forecast(self.fits, self._of_each_asset(origins), of_moments)
        shape = (options.horizon, len(origins), -1)
        is_out = ~(is_sane.view(shape) & self.is_good[torch.from_numpy(origins.fit).to(is_sane.device)])
        moments = {name: columns[name].reshape(shape).masked_fill(is_out, torch.nan) for name in ("mean", "variance")}
        return Values(moments)

    def residuals(self) -> Iterable[tuple[np.ndarray, ResidualWindow]]:
        """The standardized residuals of every window, on to its last origin.

        Yields:
            numbers: (n,) of some windows that have equally many good assets.
            residuals: Their batch.
        """
        series = self.present.shape[1]
        cells = len(self.windows) * series * (self._most_rows + series)
        return self._kept_residuals if len(self.windows) == 1 or cells <= _CELLS_KEPT else self._residuals()

    @functools.cached_property
    def _kept_residuals(self) -> list[tuple[np.ndarray, ResidualWindow]]:
        return list(self._residuals())

    @functools.cached_property
    def _lengths(self) -> np.ndarray:
        """(W,) the rows from each window's start to its last origin."""
        return self.windows.stop + self.windows.furthest - self.windows.start

    @property
    def _most_rows(self) -> int:
        return max(1, int(self._lengths.max()))

    def _residuals(self) -> Iterator[tuple[np.ndarray, ResidualWindow]]:
        windows = self.windows
        series = self.present.shape[1]
        device = self.is_good.device
        calendar = torch.from_numpy(self.present).to(device)
        fitted_rows = windows.stop - windows.start
        numbers = np.arange(len(windows))
        size = max(1, _CELLS_AT_ONCE * batch_multiple(device) // (series * self._most_rows))
        for part in np.split(numbers, numbers[size::size]):
            bounds = np.array([numbers, windows.start, fitted_rows, self._lengths])[:, part]
            window, start, rows, length = torch.from_numpy(bounds).to(device)
            time = torch.arange(int(self._lengths[part].max()), device=device)
            present = calendar[(start[:, None] + time).clamp(max=len(calendar) - 1)].mT & (time < length[:, None, None])
            filters = self.filters_at(Origins(part, (self._lengths - fitted_rows)[part]))
            z = _on_calendar(filters.standardized_residuals().T, self.family.model.recursion.lags, present)
            usable = self.is_good[window] & ~z.isnan().all(-1)
            for alike, residuals in ResidualWindow.batches(z, usable, rows, length):
                yield part[alike], residuals


def _on_calendar(z: Tensor, lags: int, present: Tensor) -> Tensor:
    """Spread (W N, returns) residuals, which lack the first `lags`, over the rows that `present` (W, N, rows) marks."""
    marks = present.flatten(0, 1)
    if not lags and z.shape == marks.shape and marks.all():
        return z.contiguous().view(present.shape)
    z = torch.nn.functional.pad(z, (lags + 1, 0), value=torch.nan)
    return z.gather(1, marks.cumsum(1) * marks).view(present.shape)
