"""A correlation model's fit to a whole panel, and the tensors that follow from it in sample."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torchvol.core import LOG_2PI, Values
from torchvol.data.staleness import is_trading
from torchvol.engine.modes import plain_autograd
from torchvol.fitting.standard_errors import Information
from torchvol.forecasting.options import ForecastOptions
from torchvol.jobs.family import FitWindows, Origins
from torchvol.jobs.fitted import Fitted
from torchvol.jobs.series import FiltersAtOrigins
from torchvol.models.dcc.estimation import information_at
from torchvol.models.dcc.family import Correlations
from torchvol.models.dcc.holdings import OriginBatch
from torchvol.models.dcc.margins import Margins
from torchvol.models.dcc.path import CorrelationPath
from torchvol.models.dcc.recursion import CorrelationLaw, DCCSpec
from torchvol.models.dcc.window import ResidualWindow
from torchvol.optim.solution import Status


@dataclass(frozen=True)
class FittedDCC:
    """Correlations in one window, which has all the rows that the margins were fitted to.

    The calendar has the panel's rows on which any series has a return. After an update it runs on beyond the window.
    """

    margins: Fitted
    correlations: Correlations

    @classmethod
    @plain_autograd()
    def estimate(cls, spec: DCCSpec, margins: Fitted) -> "FittedDCC":
        return cls(margins, Correlations.estimate(spec, _in_one_window(margins)))

    @classmethod
    def at(cls, spec: DCCSpec, margins: Fitted, params: Tensor, status: int) -> "FittedDCC":
        """At given (P,) parameters."""
        statuses = margins.panel.lengths.new_tensor([status])
        return cls(margins, Correlations(spec, _in_one_window(margins), params[None], statuses))

    @property
    def model(self) -> DCCSpec:
        return self.correlations.spec

    @property
    def params(self) -> Tensor:
        return self.correlations.params[0]

    @property
    def law(self) -> CorrelationLaw:
        return self.model.law(self.params)

    @functools.cached_property
    def status(self) -> int:
        return int(self.correlations.status[0])

    @functools.cached_property
    def calendar(self) -> np.ndarray:
        """Where each of the calendar's rows stands in the panel."""
        return np.flatnonzero(self.margins.panel.present.any(1))

    @property
    def present(self) -> np.ndarray:
        """(rows, N) which series have a return on each row of the calendar."""
        return self.correlations.margins.present

    @property
    def _batch(self) -> ResidualWindow:
        ((_, batch),) = self.correlations.margins.residuals()
        return batch

    @functools.cached_property
    def window(self) -> ResidualWindow:
        return self._batch[0]

    def last_origin(self, future: Values) -> Origins:
        """The last row as an origin. `future` has the margins' regressors after it."""
        return Origins(np.zeros(1, int), len(self.present) - self.correlations.margins.windows.stop, future)

    def at_last_origin(self, assets: Values, future: Values, options: ForecastOptions) -> OriginBatch:
        """What a usable model knows after the last row, given the assets' (horizon, 1, N) forecasts."""
        return next(self.correlations.at_origins(self.last_origin(future), assets, options))

    @property
    def is_usable(self) -> bool:
        return self.status <= Status.MAX_ITERATIONS

    @functools.cached_property
    def path(self) -> CorrelationPath:
        return self._batch.path(self.model.law(self.correlations.params), self.margins.backend)[0]

    @functools.cached_property
    def trading(self) -> np.ndarray:
        """(rows + 1, N) which series are trading on each row, and on the one after the data."""
        trading = is_trading(self.present)
        return np.concatenate([trading, trading[-1:]])

    @functools.cached_property
    def next_q(self) -> Tensor:
        return self.path.before(len(self.calendar))

    @functools.cached_property
    def loglik(self) -> float:
        """The joint log-likelihood of the distinct series. Under t, the joint density replaces the margins' own."""
        if not self.is_usable:
            return np.nan
        path = self.path.among(self.window.distinct)
        columns = self.window.members[self.window.distinct]
        total = sum(path.terms(*block).sum() for block in path.blocks())
        if self.model.dist == "normal" and self.model.margins.recursion.likelihood_of == "the data":
            return float(total + self.margins.loglik[columns].sum())
        variance = self.margins.filtered.variance[:, columns]
        return float(total - (LOG_2PI + path.z**2).nansum() / 2 - variance[variance > 0].log().sum() / 2)

    @functools.cached_property
    @plain_autograd()
    def information(self) -> Information:
        return information_at(self.model, self.window, self.params, self.margins.backend)

    def variances_from(self, row: int, horizon: int) -> Tensor:
        """(horizon, N) the margins' forecasts, given the data before this row of the calendar."""
        seen = self.present[:row].sum(0).clip(min=self.margins.model.recursion.lags)
        origins = Origins(np.arange(len(seen)), seen - self.present.sum(0), Values())
        return FiltersAtOrigins(self.margins.fits, origins).forecast(ForecastOptions(horizon)).variance


def _in_one_window(margins: Fitted) -> Margins:
    present = margins.panel.present
    present = present[present.any(1)]
    is_fitted = present & (present.cumsum(0) <= margins.fitted_lengths.cpu().numpy())
    stop = np.flatnonzero(is_fitted.any(1)).max(initial=-1) + 1
    window = replace(FitWindows.whole(np.array([stop])), furthest=len(present) - stop)
    return Margins(margins.model.source._family, margins.fits, present.sum(0)[None], present, window)
