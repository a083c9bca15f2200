"""The first step of a correlation model: every asset's own fit in each window, and the residuals of those.

A window's series stand in an order that comes from the data, so that no result depends on that of the columns.
"""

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
from torchvol.models.dcc.path import CorrelationPath
from torchvol.models.dcc.recursion import CorrelationLaw
from torchvol.models.dcc.target import target_of
from torchvol.optim.solution import Status

# Up to this many pairs are all used. Beyond it each series has this many partners after it, so the work is linear.
_ALL_PAIRS = 500
_PARTNERS = 2
# Residuals whose squared correlation is this close to 1 are those of one series.
_TWINS = 1e-8

# Windows × series × rows that are filtered at once, and that are kept from the estimation for the forecasts.
_CELLS_AT_ONCE = 1 << 21
_CELLS_KEPT = 1 << 24


@dataclass(frozen=True)
class ResidualWindow:
    """One window, or with a leading axis, a batch of windows that have equally many series.

    Attributes:
        z: (..., n, T), with NaN where a series has no return, and 0 beyond the window's last row.
        members: (..., n) the columns of the data that these are.
        distinct: (..., d) the positions of those that don't repeat another.
        rows: (...) how many of the first rows were fitted.
        has_gaps: Whether any z is NaN. Such a window is in a batch of its own.
    """

    z: Tensor
    members: Tensor
    distinct: Tensor
    rows: Tensor
    has_gaps: bool

    @classmethod
    def batches(
        cls, z: Tensor, usable: Tensor, rows: Tensor, ends: Tensor
    ) -> Iterator[tuple[np.ndarray, "ResidualWindow"]]:
        """The numbers of windows that are alike, each time with their batch. Series go by how heavy their tails are.

        Args:
            z: (W, N, T) residuals.
            usable: (W, N) the series to keep.
            rows, ends: (W,) how many rows of each window were fitted, and how many it has in all.
        """
        time = torch.arange(z.shape[-1], device=z.device)
        is_fitted = time < rows[:, None, None]
        sizes = torch.where(is_fitted, z, torch.nan).abs_()
        count = (sizes >= 0).sum(-1)
        lightness = sizes.nan_to_num_().sum(-1) ** 2 / (count * sizes.square_().sum(-1))
        order = torch.where(usable, lightness.nan_to_num(2.0), 3.0).argsort(stable=True)
        usable = usable.gather(1, order)
        z = z[torch.arange(len(z), device=z.device)[:, None], order].masked_fill_(time >= ends[:, None, None], 0.0)

        # Twins have the same tails, so they are neighbours.
        fitted = torch.where(is_fitted, z, 0.0).nan_to_num_()
        squares = torch.linalg.vecdot(fitted, fitted)
        cross = torch.linalg.vecdot(fitted[:, 1:], fitted[:, :-1])
        is_twin = torch.nn.functional.pad(cross**2 > (1 - _TWINS) * squares[:, 1:] * squares[:, :-1], (1, 0))
        is_distinct = usable & ~is_twin
        distinct = (~is_distinct).long().argsort(stable=True)

        has_gaps = (z.sum(-1).isnan() & usable).any(-1)
        number_if_alone = has_gaps * torch.arange(1, len(z) + 1, device=z.device)
        kinds = torch.stack([usable.sum(-1), is_distinct.sum(-1), number_if_alone], -1).cpu().numpy()
        kinds, which = np.unique(kinds, axis=0, return_inverse=True)
        for number, (series, distinct_series, is_alone) in enumerate(kinds.tolist()):
            numbers = np.flatnonzero(which == number)
            alike = slice(None) if len(kinds) == 1 else torch.from_numpy(numbers).to(z.device)
            members = order[alike, :series]
            yield numbers, cls(z[alike, :series], members, distinct[alike, :distinct_series], rows[alike], is_alone > 0)

    def __getitem__(self, index: int | None) -> "ResidualWindow":
        """One window of a batch, or for None, a batch of this one window."""
        return ResidualWindow(self.z[index], self.members[index], self.distinct[index], self.rows[index], self.has_gaps)

    @property
    def is_twin(self) -> Tensor:
        """(..., n) whether a series repeats the one before it."""
        return torch.ones_like(self.members, dtype=torch.bool).scatter_(-1, self.distinct, False)

    @property
    def fitted_z(self) -> Tensor:
        """(..., n, T) with 0 beyond the rows that were fitted."""
        return torch.where(
            torch.arange(self.z.shape[-1], device=self.z.device) < self.rows[..., None, None], self.z, 0.0
        )

    @functools.cached_property
    def target(self) -> Tensor:
        """S, (..., n, n)."""
        return target_of(self.fitted_z.mT, self.rows, has_gaps=self.has_gaps)

    def path(self, law: CorrelationLaw, backend: str) -> CorrelationPath:
        return CorrelationPath(self.z.mT, self.target, law, self.has_gaps, backend)

    def pairs(self) -> Tensor:
        """(..., pairs, 2) distinct series. Partners lie at even distances round the order."""
        count = self.distinct.shape[-1]
        device = self.z.device
        if count * (count - 1) // 2 <= _ALL_PAIRS:
            return self.distinct[..., torch.triu_indices(count, count, 1, device=device).T]
        partners = max(_PARTNERS, _ALL_PAIRS // count)
        distance = 1 + torch.arange(partners, device=device)[:, None] * ((count - 1) // 2) // partners
        first = torch.arange(count, device=device).expand(partners, -1)
        return self.distinct[..., torch.stack([first, (first + distance) % count], -1).flatten(0, 1).sort().values]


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
        """The margins' origins: for each of these on the calendar in turn, one for each asset."""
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
