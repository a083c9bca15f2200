"""Portfolios' forecasts from many origins, given each window's margins."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchvol.backtesting.origins import Origins, joined_over_origins
from torchvol.engine import tree
from torchvol.fitting.likelihood import Likelihood
from torchvol.forecasting.outlook import Outlook
from torchvol.models.core import Values
from torchvol.portfolios.fitted import on_calendar
from torchvol.portfolios.path import Path
from torchvol.portfolios.risk import complete_rows, forecast_portfolios, unpriced, weighted
from torchvol.portfolios.scenarios import Scenarios
from torchvol.portfolios.window import Window

# Windows × series × rows held at once.
_CELLS_AT_ONCE = 1 << 21


def counts_before(present: Tensor) -> Tensor:
    """(rows + 1, N): how many returns each series has before each row."""
    return torch.nn.functional.pad(present.long().cumsum(0), (0, 0, 1, 0))


@dataclass(frozen=True)
class PortfolioOrigins:
    """Window w has the rows `first[w]` to `stop[w]` of `present`, and origin i runs the window `fit[i]` to `reach[i]`.

    Series n in window w is the lane n W + w of the likelihood and of its `params`, which are NaN where it failed.
    `fit` is in rising order.
    """

    likelihood: Likelihood
    params: Tensor
    present: Tensor
    first: np.ndarray
    stop: np.ndarray
    fit: np.ndarray
    reach: np.ndarray
    weights: Tensor
    outlook: Outlook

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
        found, sane = self._of_margins(self.fit, self.reach).forecast(replace(self.outlook, levels=(), shocks="model"))
        shape = (len(sane), len(self.fit), -1)
        return Values({name: found[name].masked_fill(~sane, torch.nan).reshape(shape) for name in ("mean", "variance")})

    @functools.cached_property
    def _unpriced(self) -> Values:
        return unpriced(weighted(self._assets.variance, self.weights), self.outlook)

    def batches(self) -> Iterator[list[Window]]:
        """Each window's residuals, on to its last origin."""
        series, furthest, numbers = self.present.shape[1], self.stop.copy(), np.arange(len(self.first))
        np.maximum.at(furthest, self.fit, self.reach)
        size = max(1, _CELLS_AT_ONCE // (series * int((furthest - self.first).max())))
        for batch in np.split(numbers, numbers[size::size]):
            present = [self.present[self.first[at] : furthest[at]] > 0 for at in batch]
            padded = torch.nn.utils.rnn.pad_sequence(present).permute(1, 2, 0).flatten(0, 1)
            likelihood, params = self._of_margins(batch, furthest[batch]).running_on
            zs = on_calendar(likelihood, params, padded).unflatten(0, (-1, series))
            usable = params.isfinite().all(-1).view(-1, series) & ~zs.isnan().all(-1)
            rows = (self.stop - self.first)[batch].tolist()
            yield [Window.of(z[:, : len(its)], *rest) for z, its, *rest in zip(zs, present, usable, rows, strict=True)]

    def forecast(self, number: int, window: Window, path: Path | None) -> Values:
        """(horizon, origins, K) from the origins of the window of this number. Without a path they are NaN."""
        own = slice(*self.fit.searchsorted([number, number + 1]))
        blank = Values({name: values[:, own] for name, values in self._unpriced.items()})
        if path is None:
            return Values({name: values * torch.nan for name, values in blank.items()})
        rows, members, outlook = self.reach[own] - self.first[number], window.members, self.outlook
        white = path.uncorrelated() if outlook.levels and outlook.shocks == "empirical" else None

        @functools.cache
        def at_origins() -> tuple[tuple[Values, Values], Origins]:
            return (origins := self._of_margins(self.fit[own], self.reach[own])).states(), origins

        def scenarios(inside: np.ndarray, q: Tensor, at: int) -> Scenarios:
            (states, origins), lanes = at_origins(), int(inside[at]) * len(self.weights) + members
            future, (state, c) = origins.future(outlook.horizon).of_lanes(lanes), tree.take(states, lanes)
            pool = None if white is None else complete_rows(white[: rows[inside[at]]])
            return Scenarios(self.likelihood.model, state, c, future, path, q[at], pool)

        parts, assets = [], Values({name: values[:, own][..., members] for name, values in self._assets.items()})
        for first, block in path.blocks(int(rows.min()), int(rows.max()) + 1):
            if len(inside := np.flatnonzero((rows >= first) & (rows < first + len(block)))):
                q, its = block[rows[inside] - first], Values({name: part[:, inside] for name, part in assets.items()})
                drawn = functools.partial(scenarios, inside, q)
                parts.append(forecast_portfolios(path, q, its, self.weights[members], outlook, drawn))
        return Values({name: blank[name] + values for name, values in joined_over_origins(parts).items()})
