"""The family of the models that are fitted to each series by itself, through the likelihood of their recursion."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchvol.core import Sample, Values
from torchvol.data.regressors import REGRESSORS
from torchvol.engine import tree
from torchvol.engine.backend import batch_multiple
from torchvol.engine.tree import Tree
from torchvol.engine.windows import Windows
from torchvol.fitting.estimates import Estimates, estimate
from torchvol.fitting.likelihood import Likelihood
from torchvol.fitting.panel import Panel
from torchvol.fitting.reasons import explain
from torchvol.forecasting.forecast import forecast
from torchvol.forecasting.options import ForecastOptions
from torchvol.forecasting.sanity import is_finite, is_sane
from torchvol.forecasting.tails import Residuals
from torchvol.jobs.family import Arrays, Family, FitWindows, Forecasts, JobOptions, Origins

# Origins × rows held at once, where each origin has to be filtered from its window's start.
_CELLS_AT_ONCE = 1 << 21


class WindowEnds(NamedTuple):
    """For each window: the state after its last row, the recursion's constants, and the log-likelihood."""

    state: Values
    constants: Values
    loglik: Tensor


@dataclass(frozen=True)
class SeriesFits:
    """A likelihood with a lane for each fit, and the estimates.

    `is_guarded` says whether a forecast that is absurd beside the data is withheld. One from `fix` is not.
    """

    likelihood: Likelihood
    estimates: Estimates
    is_guarded: bool = True

    @functools.cached_property
    def end(self) -> WindowEnds:
        return WindowEnds(*self.likelihood.end(self.estimates.params))

    @property
    def table(self) -> Values:
        params = self.estimates.params
        remarks = self.likelihood.remarked(params)
        return Values(status=self.estimates.status, loglik=self.end.loglik, params=params, remarks=remarks)


@dataclass(frozen=True)
class SeriesFamily(Family[SeriesFits]):
    restores_from_params = True

    def estimate(self, rows: Values, windows: FitWindows, options: JobOptions) -> SeriesFits:
        likelihood = self.likelihood_on(rows, windows, options.backend)
        start = None if options.start is None else rows.y.new_tensor(options.start[windows.column])
        return SeriesFits(likelihood, estimate(likelihood, options.optimizer, windows.anchor, start))

    def restore(self, rows: Values, windows: FitWindows, table: Arrays, options: JobOptions) -> SeriesFits:
        return SeriesFits(self.likelihood_on(rows, windows, options.backend), Estimates.of_table(table, rows.y.device))

    def forecast(self, fits: SeriesFits, origins: Origins, options: ForecastOptions) -> Forecasts:
        filters = FiltersAtOrigins(fits, origins)
        longest = max(1, filters.seen.windows.extent.longest)
        size = max(1, _CELLS_AT_ONCE * batch_multiple(filters.seen.device) // longest)
        if size < len(origins) and (options.shocks == "empirical" or self.model.recursion.is_wide):
            batches = (origins[first : first + size] for first in range(0, len(origins), size))
            parts = [FiltersAtOrigins(fits, batch).forecast(options) for batch in batches]
            columns = Values({name: torch.cat([part[name] for part in parts], 1) for name in parts[0]})
        else:
            columns = filters.forecast(options)
        return Forecasts(columns, filters.is_sane(columns) if fits.is_guarded else is_finite(columns))

    def reasons(self, panel: Panel, windows: FitWindows, table: Arrays, options: JobOptions) -> list[str]:
        fits = self.restore(panel.rows, windows, table, options)
        return explain(fits.likelihood, fits.estimates, panel)

    def likelihood_on(self, rows: Values, windows: FitWindows, backend: str) -> Likelihood:
        """The model's likelihood, with a lane for each window."""
        lanes = Windows.from_numpy(windows.column, windows.start, windows.stop - windows.start, rows.y.device)
        # The calendar of `Panel.with_calendar` is no input of the model's step.
        inputs = Values({name: values for name, values in rows.items() if name != "present"})
        return Likelihood.of(self.model, Sample(inputs, lanes, backend))


@dataclass(frozen=True)
class FiltersAtOrigins:
    """Each fit's filter, run on from the end of its window to its origins. Every result has a lane for each origin."""

    fits: SeriesFits
    origins: Origins

    @functools.cached_property
    def _is_at_ends(self) -> bool:
        """Whether origin i is the end of window i, where the filter stands already."""
        is_one_each = np.array_equal(self.origins.fit, np.arange(len(self.fits.likelihood)))
        return is_one_each and not self.origins.beyond.any()

    @functools.cached_property
    def _fit_and_beyond(self) -> Tensor:
        return torch.from_numpy(np.array([self.origins.fit, self.origins.beyond])).to(self.fits.estimates.status.device)

    def _of_each_origin(self, of_fits: Tree) -> Tree:
        return of_fits if self._is_at_ends else tree.take(of_fits, self._fit_and_beyond[0])

    @functools.cached_property
    def seen(self) -> Sample:
        """The rows from the window's start to the origin."""
        sample = self.fits.likelihood.sample
        if self._is_at_ends:
            return sample
        fit, beyond = self._fit_and_beyond
        windows = sample.windows[fit]
        return sample.over(Windows.of(windows.column, windows.start, windows.length + beyond))

    @functools.cached_property
    def _likelihood(self) -> Likelihood:
        """The likelihood of the rows seen, which starts up as that of the window did."""
        if self._is_at_ends:
            return self.fits.likelihood
        return self.fits.likelihood[self._fit_and_beyond[0]].running_on(self.seen)

    def standardized_residuals(self) -> Tensor:
        """(rows, origins) the residuals of the rows seen, with NaN after them."""
        return self._likelihood.standardized_residuals(self._of_each_origin(self.fits.estimates.params))

    def states(self) -> tuple[Values, Values]:
        """The state and the constants at each origin."""
        model = self.fits.likelihood.model
        if not self.origins.beyond.any():
            return self._of_each_origin((self.fits.end.state, self.fits.end.constants))
        if model.recursion.is_wide or (self.origins.beyond < 0).any():
            return self._likelihood.end(self._of_each_origin(self.fits.estimates.params))[:2]

        def step(state: Values, row: Values, c: Values) -> tuple[Values, Values]:
            state, _ = model.recursion.loglik_step(state, row, c)
            return state, state

        state, c, _ = self.fits.end
        fit, beyond = self._fit_and_beyond
        sample = self.fits.likelihood.sample
        windows = sample.windows
        furthest = torch.zeros_like(windows.length).scatter_reduce(0, fit, beyond, "amax")
        onward = sample.over(Windows.of(windows.column, windows.start + windows.length, furthest))
        _, later = onward.scan(step, state, c, key=(model.key, "states"))
        along = tree.map_leaves(lambda first, rest: torch.cat([first[None], rest]), state, later)
        return tree.take(along, (beyond, fit)), tree.take(c, fit)

    def future(self, horizon: int) -> Sample:
        """The rows to forecast, which hold only the regressors. Those of the data are known one row ahead."""
        seen = self.seen
        windows = seen.windows
        known = self.origins.future
        if known is None:
            known = Values()
            for name in (name for name in REGRESSORS if name in seen.rows):
                # An asset of a portfolio may have no later row.
                row = (windows.start + windows.length).clamp(max=len(seen.rows.y) - 1)
                known[name] = seen.rows[name][row, windows.column][None]
        return Sample(known, Windows.whole(horizon, len(seen), seen.device), seen.backend)

    def empirical_shocks(self, shocks: str) -> Residuals | None:
        """The residuals to draw from, or None for the model's own shocks."""
        return Residuals.of(self.standardized_residuals()) if shocks == "empirical" else None

    def forecast(self, options: ForecastOptions) -> Values:
        """The columns, each (horizon, origins, ...)."""
        residuals = self.empirical_shocks(options.shocks)
        return forecast(self.fits.likelihood.model, *self.states(), self.future(options.horizon), options, residuals)

    def is_sane(self, columns: Values) -> Tensor:
        """(horizon, origins) false for a forecast that is not finite, or is absurd beside the rows seen."""
        likelihood = self.fits.likelihood
        model = likelihood.model
        c = self._of_each_origin(self.fits.end.constants) if model.guard and model.guard.premium else Values()
        return is_sane(model, columns, c, self.seen, self._of_each_origin(likelihood.summary.scale))
