"""Forecasts from origins at or after the end of a fit's window. In between, its filter runs on."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchvol.core import Sample, Values
from torchvol.data.regressors import REGRESSORS
from torchvol.engine import tree
from torchvol.engine.backend import batch_multiple
from torchvol.engine.windows import Windows
from torchvol.fitting.likelihood import Likelihood
from torchvol.forecasting.empirical import Residuals
from torchvol.forecasting.forecast import forecast
from torchvol.forecasting.options import ForecastOptions
from torchvol.forecasting.sanity import is_sane

# Origins × rows held at once, where each origin has to be filtered from its window's start.
_CELLS_AT_ONCE = 1 << 21


def joined_over_origins(parts: Sequence[Values]) -> Values:
    """The columns keep their order."""
    return Values({name: torch.cat([part[name] for part in parts], 1) for name in parts[0]})


@dataclass(frozen=True)
class Origins:
    """Origin i lies `beyond[i]` rows after the window `fit[i]` of the likelihood, whose estimates are `params`.

    `end` is the state and constants after each window. With `is_at_ends`, origin i is the end of window i.
    """

    likelihood: Likelihood
    params: Tensor
    end: tuple[Values, Values]
    fit: Tensor
    beyond: Tensor
    is_at_ends: bool = False

    @functools.cached_property
    def _seen(self) -> Sample:
        if self.is_at_ends:
            return self.likelihood.sample
        windows = self.likelihood.sample.windows[self.fit]
        return self.likelihood.sample.over(Windows.of(windows.column, windows.start, windows.length + self.beyond))

    @property
    def running_on(self) -> tuple[Likelihood, Tensor]:
        """The likelihood and the parameters, with a lane for each origin that runs up to it."""
        return self.likelihood[self.fit].running_on(self._seen), self.params[self.fit]

    def states(self) -> tuple[Values, Values]:
        """The state and the constants at each origin."""
        model = self.likelihood.model
        sample = self.likelihood.sample
        state, c = self.end
        if self.is_at_ends:
            return self.end
        if not self.beyond.any():
            return tree.take(self.end, self.fit)
        if model.recursion.is_wide:
            return Likelihood.end(*self.running_on)[:2]

        def step(state: Values, row: Values, c: Values) -> tuple[Values, Values]:
            state, _ = model.recursion.loglik_step(state, row, c)
            return state, state

        windows = sample.windows
        furthest = torch.zeros_like(windows.length).scatter_reduce(0, self.fit, self.beyond, "amax")
        onward = sample.over(Windows.of(windows.column, windows.start + windows.length, furthest))
        _, later = onward.scan(step, state, c, key=(model.key, "states"))
        along = tree.map_leaves(lambda first, rest: torch.cat([first[None], rest]), state, later)
        return tree.take(along, (self.beyond, self.fit)), tree.take(c, self.fit)

    def future(self, horizon: int) -> Sample:
        """Regressors are known one row ahead."""
        seen = self._seen
        windows = seen.windows
        known = Values()
        for name in (name for name in REGRESSORS if name in seen.rows):
            # An asset of a portfolio may have no later row.
            row = (windows.start + windows.length).clamp(max=len(seen.rows.y) - 1)
            known[name] = seen.rows[name][row, windows.column][None]
        return Sample(known, Windows.whole(horizon, len(seen), seen.device), seen.backend)

    def forecast(self, forecast_options: ForecastOptions) -> tuple[Values, Tensor]:
        """The (horizon, origins, ...) columns, and (horizon, origins) which of them are sane."""
        model = self.likelihood.model
        seen = self._seen
        size = max(1, _CELLS_AT_ONCE * batch_multiple(seen.device) // max(1, seen.windows.extent.longest))
        if size < len(seen) and (forecast_options.shocks == "empirical" or model.recursion.is_wide):
            batches = zip(self.fit.split(size), self.beyond.split(size), strict=True)
            parts = (replace(self, fit=fit, beyond=beyond, is_at_ends=False) for fit, beyond in batches)
            columns = joined_over_origins([part._columns(forecast_options) for part in parts])
        else:
            columns = self._columns(forecast_options)
        scale = self.likelihood.summary.scale
        c = self.end[1]
        if not self.is_at_ends:
            scale = scale[self.fit]
            c = tree.take(c, self.fit) if model.guard and model.guard.premium else Values()
        return columns, is_sane(model, columns, c, seen, scale)

    def _columns(self, forecast_options: ForecastOptions) -> Values:
        residuals = None
        if forecast_options.shocks == "empirical":
            residuals = Residuals.of(Likelihood.standardized_residuals(*self.running_on))
        return forecast(
            self.likelihood.model, *self.states(), self.future(forecast_options.horizon), forecast_options, residuals
        )
