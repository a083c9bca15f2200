"""Portfolios' forecasts from many origins, given each window's margins."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchvol.backtesting.origins import Origins
from torchvol.core import Sample, Values
from torchvol.engine import tree
from torchvol.engine.backend import batch_multiple
from torchvol.fitting.likelihood import Likelihood
from torchvol.forecasting.options import ForecastOptions
from torchvol.models.dcc.fitted import on_calendar
from torchvol.models.dcc.holdings import Holdings, OriginBatch
from torchvol.models.dcc.path import CorrelationPath
from torchvol.models.dcc.risk import complete_rows, unpriced, weighted
from torchvol.models.dcc.scenarios import Scenarios
from torchvol.models.dcc.window import ResidualWindow

# Windows × series × rows held at once.
_CELLS_AT_ONCE = 1 << 21


def counts_before(present: Tensor) -> Tensor:
    """(rows + 1, N): how many returns each series has before each row."""
    return torch.nn.functional.pad(present.long().cumsum(0), (0, 0, 1, 0))


@dataclass(frozen=True)
class PortfolioOrigins:
    """Window w has the rows `first[w]` to `stop[w]` of `present`, and origin i runs the window `fit[i]` to `reach[i]`.

    Series n in window w is the lane n W + w of the likelihood and of its `params`, which are NaN where it failed.
    `fit` is in rising order. `weights` (N, K) are the holdings' own, for the portfolios at hand.
    """

    likelihood: Likelihood
    params: Tensor
    present: Tensor
    first: np.ndarray
    stop: np.ndarray
    fit: np.ndarray
    reach: np.ndarray
    holdings: Holdings
    weights: Tensor
    forecast_options: ForecastOptions

    @functools.cached_property
    def _shared(self) -> tuple[tuple[Values, Values], Tensor, Tensor]:
        lanes = torch.arange(len(self.params), device=self.params.device).view(-1, len(self.first)).T
        return self.likelihood.end(self.params)[:2], lanes, counts_before(self.present)

    def _of_margins(self, windows: np.ndarray, reach: np.ndarray) -> Origins:
        """With a lane for each of these origins, and in it for each series."""
        end, lanes, counts = self._shared
        beyond = counts[reach] - counts[self.stop[windows]]
        return Origins(self.likelihood, self.params, end, lanes[windows].flatten(), beyond.flatten())

    @functools.cached_property
    def _assets(self) -> Values:
        """(horizon, origins, N) `mean` and `variance`, NaN where there is no sane forecast."""
        found, sane = self._of_margins(self.fit, self.reach).forecast(
            replace(self.forecast_options, levels=(), shocks="model")
        )
        shape = (len(sane), len(self.fit), -1)
        return Values({name: found[name].masked_fill(~sane, torch.nan).reshape(shape) for name in ("mean", "variance")})

    @functools.cached_property
    def unpriced(self) -> Values:
        """Every column, (horizon, origins, K), as NaN where a portfolio holds an asset with no forecast, else 0."""
        columns = unpriced(weighted(self._assets.variance, self.weights), self.forecast_options)
        return Values(columns | dict.fromkeys(self.holdings.further_columns, columns.variance))

    def margins_at(self, window: int) -> tuple[int, tuple[Values, Values], Sample]:
        """A window's first origin, and at all of its origins, the margins' states, constants and future rows."""
        first, stop = self.fit.searchsorted([window, window + 1])
        margins = self._of_margins(self.fit[first:stop], self.reach[first:stop])
        return first, margins.states(), margins.future(self.forecast_options.horizon)

    def batches(self) -> Iterator[tuple[np.ndarray, ResidualWindow]]:
        """The numbers of windows that are alike, with the batch of their residuals, each on to its last origin."""
        series = self.present.shape[1]
        device = self.present.device
        furthest = self.stop.copy()
        np.maximum.at(furthest, self.fit, self.reach)
        numbers = np.arange(len(self.first))
        size = max(1, _CELLS_AT_ONCE * batch_multiple(device) // (series * int((furthest - self.first).max())))
        for part in np.split(numbers, numbers[size::size]):
            bounds = np.array([self.first, self.stop - self.first, furthest - self.first])[:, part]
            first, rows, ends = torch.from_numpy(bounds).to(device)
            time = torch.arange(int(bounds[2].max()), device=device)
            present = self.present[(first[:, None] + time).clamp(max=len(self.present) - 1)].mT > 0
            present &= time < ends[:, None, None]
            likelihood, params = self._of_margins(part, furthest[part]).running_on
            z = on_calendar(likelihood, params, present.flatten(0, 1)).unflatten(0, (-1, series))
            usable = params.isfinite().all(-1).view(-1, series) & ~z.isnan().all(-1)
            for alike, windows in ResidualWindow.batches(z, usable, rows, ends):
                yield part[alike], windows

    def forecast(
        self, numbers: np.ndarray, windows: ResidualWindow, p: Values, backend: str
    ) -> Iterator[tuple[Tensor, Values]]:
        """For a batch of the windows so numbered: some origins' numbers, each time with their (horizon, origins, K).

        The parameters are each (windows,), and NaN where there are none.
        """
        device = self.present.device
        origins = np.flatnonzero(np.isin(self.fit, numbers))
        window = numbers.searchsorted(self.fit[origins])
        row = self.reach[origins] - self.first[self.fit[origins]]
        first_row = np.full(len(numbers), row.max())
        np.minimum.at(first_row, window, row)
        offset = row - first_row[window]

        # Q is worked out directly at each window's first origin, and runs on from there.
        path = windows.path(p, backend)
        start = torch.from_numpy(first_row).to(device)
        later_rows = (start[:, None] + torch.arange(int(offset.max()) + 1, device=device)).clamp(max=path.rows - 1)
        onward = replace(path, z=path.z.take_along_dim(later_rows[..., None], 1))
        scenarios = _ScenarioMaker(self, windows, path)
        for first, block in onward.blocks(path.before(start)):
            inside = np.flatnonzero((offset >= first) & (offset < first + len(block)))
            if not len(inside):
                continue
            places = np.array([origins, window, offset - first, row])[:, inside]
            its_origins, its_windows, its_offsets, _ = torch.from_numpy(places).to(device)
            q = block[its_offsets, its_windows]
            members, target, its_p = tree.take((windows.members, path.target, p), its_windows)
            assets = tree.take(self._assets, (slice(None), its_origins[:, None], members))
            drawn = functools.partial(scenarios.at, places, q)
            seen = self.reach[origins[inside]]
            batch = OriginBatch(q, target, its_p, assets, members, self.weights[members], seen, drawn, backend)
            found = self.holdings.forecast(batch, self.forecast_options)
            yield its_origins, Values({name: self.unpriced[name][:, its_origins] + found[name] for name in found})


class _ScenarioMaker:
    """Joint paths from the origins of a batch. Each origin's are a large job of their own."""

    def __init__(self, origins: PortfolioOrigins, windows: ResidualWindow, path: CorrelationPath) -> None:
        self._origins = origins
        self._windows = windows
        self._path = path
        self._margins_at = functools.lru_cache(1)(origins.margins_at)
        self._uncorrelated = functools.cache(lambda window: path[window].uncorrelated())

    def at(self, places: np.ndarray, q: Tensor, number: int) -> Scenarios | None:
        """`places` has a column for each Q: its origin, its window, its place in a block, and its row."""
        origin, window, _, row = places[:, number].tolist()
        path = self._path[window]
        if path.p.a.isnan():
            return None
        origins = self._origins
        first_origin, states, future = self._margins_at(int(origins.fit[origin]))
        lanes = (origin - first_origin) * len(origins.weights) + self._windows.members[window]
        state, c = tree.take(states, lanes)
        pool = (
            complete_rows(self._uncorrelated(window)[:row]) if origins.forecast_options.shocks == "empirical" else None
        )
        return Scenarios(origins.likelihood.model, state, c, future.of_lanes(lanes), path, q[number], pool)
