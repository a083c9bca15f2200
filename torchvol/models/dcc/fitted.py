"""Fitted margins with the parameters of their correlations, and the tensors that follow from them."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchvol.core import LOG_2PI, Sample, Values
from torchvol.data.weights import is_trading
from torchvol.engine import tree
from torchvol.engine.modes import plain_autograd
from torchvol.engine.windows import Windows
from torchvol.fitting.fitted import Fitted
from torchvol.fitting.likelihood import Likelihood
from torchvol.fitting.standard_errors import Information
from torchvol.forecasting.forecast import forecast
from torchvol.forecasting.options import ForecastOptions
from torchvol.models.dcc.estimation import estimate_windows, information_at
from torchvol.models.dcc.path import CorrelationPath
from torchvol.models.dcc.recursion import DCCSpec
from torchvol.models.dcc.risk import complete_rows
from torchvol.models.dcc.scenarios import Scenarios
from torchvol.models.dcc.window import ResidualWindow
from torchvol.optim.solution import Status


def on_calendar(likelihood: Likelihood, params: Tensor, present: Tensor) -> Tensor:
    """(lanes, rows) standardized residuals. `present` has that shape, and marks the rows of each lane's window."""
    z = likelihood.standardized_residuals(params).T
    lags = likelihood.model.recursion.lags
    if not lags and z.shape == present.shape and present.all():
        return z.contiguous()
    z = torch.nn.functional.pad(z, (lags + 1, 0), value=torch.nan)
    return z.gather(1, present.cumsum(1) * present)


def window_of(margins: Fitted) -> tuple[np.ndarray, np.ndarray, ResidualWindow]:
    """The panel's rows on which any series has a return, (rows, N) which have, and their residuals."""
    panel = margins.panel
    lengths = margins.fitted_lengths.cpu().numpy()
    present = panel.present
    calendar = np.flatnonzero(present.any(1))
    present = present[calendar]
    z = on_calendar(margins.likelihood, margins.estimates.params, torch.from_numpy(present.T).to(panel.lengths.device))
    last = panel.positions[lengths - 1, np.arange(len(lengths))][lengths > 0].max(initial=0)
    usable = margins.estimates.status <= Status.BOUNDARY
    rows, ends = panel.lengths.new_tensor([[calendar.searchsorted(last, "right")], [len(calendar)]])
    _, batch = next(ResidualWindow.batches(z[None], usable[None], rows, ends))
    return calendar, present, batch[0]


@dataclass(frozen=True)
class FittedDCC:
    """`params` is (P,). The other fields are those of `window_of`."""

    model: DCCSpec
    margins: Fitted
    calendar: np.ndarray
    present: np.ndarray
    window: ResidualWindow
    params: Tensor
    status: int

    @classmethod
    @plain_autograd()
    def estimated(cls, model: DCCSpec, margins: Fitted) -> "FittedDCC":
        calendar, present, window = window_of(margins)
        params, status = estimate_windows(model, window[None], margins.backend)
        return cls(model, margins, calendar, present, window, params[0], int(status[0]))

    @property
    def is_usable(self) -> bool:
        return self.status <= Status.MAX_ITERATIONS

    @functools.cached_property
    def path(self) -> CorrelationPath:
        return self.window.path(self.model.space.named(self.params), self.margins.backend)

    @functools.cached_property
    def trading(self) -> np.ndarray:
        """(rows + 1, N), the last row being the one after the data."""
        trading = is_trading(self.present)
        return np.concatenate([trading, trading[-1:]])

    @functools.cached_property
    def next_q(self) -> Tensor:
        return self.path.before(len(self.calendar))

    @functools.cached_property
    def loglik(self) -> float:
        """Of the distinct series. Under t, the joint density takes the place of the margins' own."""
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
        margins = self.margins
        seen = margins.panel.lengths.new_tensor(self.present[:row].sum(0)).clamp(min=margins.model.recursion.lags)
        earlier = margins.in_sample.running_on(Sample(margins.panel.rows, Windows.leading(seen), margins.backend))
        state, c, _ = earlier.end(margins.estimates.params)
        return forecast(margins.model, state, c, margins.future(horizon, Values()), ForecastOptions(horizon)).variance

    def scenarios(self, future: Sample, shocks: str) -> Scenarios:
        members = self.window.members
        pool = None
        if shocks == "empirical" and (pool := complete_rows(self.path.uncorrelated())) is None:
            raise ValueError("shocks='empirical' needs more dates on which every series has a return")
        state, c = tree.take(self.margins.state_and_constants, members)
        return Scenarios(self.model.margins, state, c, future.of_lanes(members), self.path, self.next_q, pool)
