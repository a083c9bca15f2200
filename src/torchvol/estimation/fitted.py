"""A model with parameters for each series of a panel, and the tensors that follow from them."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from torchvol.engine.windows import Windows
from torchvol.estimation.estimates import TOO_SHORT, Estimates, estimate, screen
from torchvol.estimation.forecasting import Outlook, forecast, is_sane
from torchvol.estimation.likelihood import Likelihood
from torchvol.estimation.panel import Panel
from torchvol.estimation.search import Effort
from torchvol.estimation.standard_errors import Information
from torchvol.models.contract import Dynamics, Sample
from torchvol.models.parameters import Values
from torchvol.optim.descent import Status

_LANES_AT_ONCE = 8192


@dataclass(frozen=True)
class Fitted:
    """`estimated` is false where the user gave the parameters."""

    model: Dynamics
    panel: Panel
    estimates: Estimates
    backend: str
    estimated: bool = True

    @classmethod
    def at(cls, model: Dynamics, panel: Panel, params: Tensor, backend: str) -> "Fitted":
        status = torch.where(panel.lengths > model.lags, Status.CONVERGED, TOO_SHORT)
        fitted = cls(model, panel, Estimates.given(params, status), backend, estimated=False)
        screened = screen(fitted.likelihood)
        reason = torch.where(screened == Status.CONVERGED, Status.FAILED, screened)
        status.copy_(torch.where(fitted.loglik.isfinite(), status, reason))
        return fitted

    @functools.cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood.of(self.model, self.panel.sample(self.backend))

    @functools.cached_property
    def _end(self) -> tuple[Values, Values, Tensor]:
        return self.likelihood.run(self.estimates.params)

    @property
    def state_and_constants(self) -> tuple[Values, Values]:
        """As they stand after each series' last observation."""
        return self._end[:2]

    @property
    def loglik(self) -> Tensor:
        return torch.where(self.estimates.status < TOO_SHORT, self._end[2], torch.nan)

    @functools.cached_property
    def filtered(self) -> Values:
        """`Likelihood.filter`, with NaN for the series that have no estimates."""
        values = self.likelihood.filter(self.estimates.params)
        for series in values.values():
            series[:, ~self.loglik.isfinite()] = torch.nan
        return values

    @functools.cached_property
    def information(self) -> Information:
        return Information.at(self.likelihood, self.estimates.params)

    def future(self, steps: int, rows: Values) -> Sample:
        return Sample(rows, Windows.whole(steps, len(self.panel.series), self.panel.lengths.device), self.backend)

    def forecast(self, outlook: Outlook, rows: Values) -> tuple[Values, Tensor]:
        """The forecast's columns, NaN where none can be given, and (horizon, N) where one was withheld."""
        columns = forecast(self.model, *self.state_and_constants, self.future(outlook.horizon, rows), outlook)
        given = self.estimates.usable.expand(outlook.horizon, -1)
        sane = (
            is_sane(self.model, columns, self.likelihood.sample, self.likelihood.summary.scale)
            if self.estimated
            else given
        )
        for values in columns.values():
            values[~(given & sane)] = torch.nan
        return columns, given & ~sane


def series_chunks(model: Dynamics, panel: Panel, effort: Effort) -> list[slice]:
    """Groups of series small enough to search at once."""
    size = max(1, _LANES_AT_ONCE // (effort.starts or model.default_starts))
    return [slice(first, first + size) for first in range(0, len(panel.series), size)]


def estimate_panel(model: Dynamics, panel: Panel, effort: Effort, backend: str) -> Estimates:
    return estimate(Likelihood.of(model, panel.sample(backend)), effort)
